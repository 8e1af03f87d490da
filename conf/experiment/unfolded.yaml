# @package _global_
# The recipe of the shipped receiver for any frame.
defaults:
  - override /scenario: "4"
  - override /model: unfolded
  - override /trainer: unfolded
ranges:
  qams: [4, 4, 4, 16, 16, 64]
  other_frames: 1.0
  far_frames: 0.1
  plain_channels: 0.1
  analogue_batches: 0.15
  weak_codes: 0.2
trainer: { batch_size: 8, learning_rate: 3.0e-3 }
