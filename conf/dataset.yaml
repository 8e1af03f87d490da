defaults:
  - common
  - ranges: default
  - stages: none
  - _self_
  - experiment: null

output: null # NAME.npz or NAME.mat
frames: 1024
ebn0_db: null # one value, or [low, high]; by default as in training
seed: 0
split: training # or validation or test; they share no frame
