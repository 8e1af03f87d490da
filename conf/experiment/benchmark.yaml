# @package _global_
# The fixed benchmark. Its counts ship, so run only your own row: receivers=[NAME], and otsm plot 'inputs=[benchmark,DIR]'.
receivers: [pilot, cnn, classical_hwic, tuned_hwic, mtl_hwic, unfolded, oracle]
frames: 640
seed: 2
cases:
  - { panel: "4-QAM, scenario 4", label: "", ebn0_db: [6, 7, 8, 12, 14] }
  - { panel: "64-QAM 3/4, scenario 4", label: "", qam: 64, link.code_rate: 3/4, ebn0_db: [19, 22] }
  - { panel: "16-QAM, scenario 4 at 3 dB", label: "", qam: 16, scenario.pa_backoff_db: 3, ebn0_db: [15, 17] }
  - { panel: "Uncoded 16-QAM, scenario 4", label: "", qam: 16, link.code_rate: none, ebn0_db: [26] }
  - { panel: "256-QAM 13/16, clean", label: "", scenario: clean, qam: 256, link.code_rate: 13/16, ebn0_db: [23, 28] }
  - { panel: "64-QAM 3/4, clean", label: "", scenario: clean, qam: 64, link.code_rate: 3/4, ebn0_db: [15, 17] }
  - { panel: "64-QAM 3/4, cheap", label: "", scenario: cheap, qam: 64, link.code_rate: 3/4, ebn0_db: [19] }
  - { panel: "64-QAM 3/4, cheap, calibrated", label: "", scenario: cheap, qam: 64, link.code_rate: 3/4, calibration: fit, ebn0_db: [17, 19] }
