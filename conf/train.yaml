defaults:
  - common
  - model: mtl
  - trainer: default
  - _self_
  - experiment: null

seed: 0
init: null # weights to start from: shipped, latest, a file or a run folder
resume: null # a checkpoint or a run folder to go on from
output_dir: null # by default a new folder under outputs/train
ranges: # how training frames vary around the link and the scenario
  reach: 1.1
  qams: [4, 4, 4, 16, 16, 16, 64, 64, 256]
  speed_factors: [1, 1, 1, 1, 1, 0.05, 0.25, 0.5, 0.75, 1.25]
  other_amplifiers: 0.3
  spilling_channels: 0.12
