# @package _global_
# The variance of the CSI error, with and without impairments. ML is the local search near_ml.
receivers: [near_ml, abep, abep_printed]
ebn0_db: [4, 8, 10, 12, 16, 22, 30]
max_frames: 384
stop_below: 0
loss: { metric: ber, target: 6.0e-4 }
cases:
  - { label: ideal, scenario: 0 }
  - { label: "no impairments, b² = 0.001", scenario: 0, scenario.csi_error_variance: 0.001 }
  - { label: "no impairments, b² = 0.01", scenario: 0, scenario.csi_error_variance: 0.01 }
  - { label: "scenario 4, b² = 0.001" }
  - { label: "scenario 4, b² = 0.01", scenario.csi_error_variance: 0.01 }
