# @package _global_
# The learned receiver against the classical one and the oracle, around a block error rate of 1e-2.
receivers: [classical_hwic, mtl_hwic, oracle]
frames: 2048
seed: 1
cases:
  - { label: "4-QAM, scenario 4", ebn0_db: [7, 8, 9] }
  - { label: "16-QAM, scenario 3", qam: 16, scenario: 3, ebn0_db: [11, 12, 13] }
  - { label: "16-QAM, scenario 4", qam: 16, ebn0_db: [11, 13, 15] }
  - { label: "64-QAM, scenario 1", qam: 64, scenario: 1, ebn0_db: [15, 16.5, 18] }
  - { label: "4-QAM, scenario 0", scenario: 0, ebn0_db: [8, 10], receivers: [pilot, mtl_hwic, oracle] }
  - { label: "16-QAM, scenario 0", qam: 16, scenario: 0, ebn0_db: [11.5, 13.5], receivers: [pilot, mtl_hwic, oracle] }
  - { label: "4-QAM, scenario 4, 20 dB", ebn0_db: [20], receivers: [classical_hwic, mtl_hwic] }
