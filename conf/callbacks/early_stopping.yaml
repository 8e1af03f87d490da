early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation/loss
  mode: min
  patience: 3 # validations
