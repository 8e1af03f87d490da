best:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: null # the run's folder
  filename: best
  monitor: validation/loss # or validation/ber
  mode: min
  enable_version_counter: false
