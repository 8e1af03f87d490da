# @package _global_
# Detectors in scenario 4. At this size ML is the local search near_ml.
receivers: [mfgs, vamp_em, near_ml, mtl_hwic, abep, abep_printed]
ebn0_db: [0, 4, 6, 8, 10, 12, 16, 20, 28]
max_frames: 512
stop_below: 0
loss: { metric: ber, target: 6.0e-4 }
