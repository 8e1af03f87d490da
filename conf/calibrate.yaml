defaults:
  - recording
  - receiver: mtl_hwic
  - define: none
  - stages: none
  - _self_

checkpoint: null # the shipped weights
oversampling: null # by default the sample rate over link.sample_rate_hz
frames: 32 # that decode; a quarter of them are left out of the fit
esn0_db: 30.0 # without an input, the scenario's frames are simulated at this Es/N0
seed: 0
