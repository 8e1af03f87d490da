# @package _global_
# The recipe of the shipped constants: the frames and the rounds of mtl_hwic, with no network.
defaults:
  - override /scenario: "4"
  - override /model: constants
ranges: { far_frames: 0.25, plain_channels: 0.15, analogue_batches: 0.2, weak_codes: 0.3 }
trainer: { max_steps: 1500, batch_size: 16, learning_rate: 2.0e-2 }
