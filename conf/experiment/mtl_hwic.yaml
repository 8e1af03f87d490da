# @package _global_
# The learned receiver's recipe.
defaults:
  - override /scenario: "4"
  - override /model: mtl
ranges: { far_frames: 0.25, plain_channels: 0.15, analogue_batches: 0.2, weak_codes: 0.3 }
model: { rounds: 2, skipped_rounds: 6, tracked_frames: 16 }
