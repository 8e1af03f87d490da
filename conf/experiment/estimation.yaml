# @package _global_
# Each head's error, beside the classical estimator's and that of always guessing the prior's mean.
task: estimation
receivers: [classical_hwic, mtl_hwic]
ebn0_db: [4, 8, 12, 20]
frames: 512
