# @package _global_
# The learned receiver against the classical one and the oracle, around a block error rate of 1e-2.
receivers: [classical_hwic, mtl_hwic, oracle]
frames: 2048
seed: 1
cases:
  - { label: "4-QAM, scenario 4", ebn0_db: [6, 7, 8] }
  - { label: "16-QAM, scenario 3", qam: 16, scenario: 3, ebn0_db: [9.5, 10.75] }
  - { label: "16-QAM, scenario 4", qam: 16, ebn0_db: [9.5, 10.5, 11.5] }
  - { label: "64-QAM, scenario 1", qam: 64, scenario: 1, ebn0_db: [13, 14.25] }
  - { label: "4-QAM, scenario 0", scenario: 0, ebn0_db: [7, 9], receivers: [pilot, mtl_hwic, oracle] }
  - { label: "16-QAM, scenario 0", qam: 16, scenario: 0, ebn0_db: [10, 11.25, 12.5], receivers: [pilot, mtl_hwic, oracle] }
  - { label: "4-QAM, scenario 4, 20 dB", ebn0_db: [20], receivers: [classical_hwic, mtl_hwic] }
