# @package _global_
# The classical first guess, with the learned tracker.
model: { learned: [controls, spectrum, noise] }
