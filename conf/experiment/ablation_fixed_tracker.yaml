# @package _global_
# The learned first guess, with the classical tracker.
model: { learned: [start] }
