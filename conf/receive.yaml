defaults:
  - recording
  - receiver: mtl_hwic
  - define: none
  - _self_

checkpoint: null # the shipped weights
oversampling: null # by default the sample rate over link.sample_rate_hz
calibration: null # a file of otsm calibrate
self_calibrate: true # from the frames that decode, if others are lost
live: null # whether a stream loses frames rather than wait; by default, if it comes at its sample rate
