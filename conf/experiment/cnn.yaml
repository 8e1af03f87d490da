# @package _global_
# The recipe of the shipped plain network.
defaults:
  - override /scenario: "4"
  - override /model: cnn
trainer: { max_steps: 30000, batch_size: 16, learning_rate: 2.0e-3, validate_every: 4000, checkpoint_every: 1000, log_every: 100 }
ranges: { qams: [4] }
receivers: [pilot]
