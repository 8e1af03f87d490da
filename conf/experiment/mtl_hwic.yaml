# @package _global_
# The recipe of the shipped weights.
defaults:
  - override /scenario: "4"
  - override /model: mtl
