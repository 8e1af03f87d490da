# @package _global_
# The recipe of link=learned. With link=eva_delays, that of link=learned_eva_delays.
defaults:
  - override /scenario: "4"
  - override /model: end_to_end
  - override /trainer: end_to_end
init: shipped
link: { layout: superimposed }
ranges: { qams: ["${qam}"] }
trainer: { batch_size: 8, learning_rate: 1.0e-3 }
receivers: []
