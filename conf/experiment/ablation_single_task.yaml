# @package _global_
# A trunk for each task, and one more for the tracker, in place of the shared one.
model: { shared_trunk: false }
