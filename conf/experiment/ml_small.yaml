# @package _global_
# Exact ML beside MFGS, VAMP-EM and the union bound, uncoded.
defaults:
  - override /link: small
  - override /scenario: "0"
receivers: [mfgs, vamp_em, near_ml, ml, abep, abep_printed]
ebn0_db: [0, 4, 8, 12, 16, 20, 24]
failed_frames: 200
max_frames: 2000000
stop_below: 0
batch_size: 8192
loss: { metric: ber, target: 1.0e-4 }
