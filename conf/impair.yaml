defaults:
  - recording
  - stages: none
  - _self_

esn0_db: null # no noise
seed: 0
peak: null # scales the output to this largest magnitude, at a full scale of 1
