defaults:
  - recording
  - stages: none
  - _self_

esn0_db: null # no noise
seed: 0
