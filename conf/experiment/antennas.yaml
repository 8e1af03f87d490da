# @package _global_
# What a second and a fourth antenna gain around a block error rate of 1e-2, and what a broken one costs.
defaults:
  - override /scenario: "4"
seed: 1
frames: 2000
receivers: [classical_hwic, mtl_hwic, oracle]
ebn0_db: [6.5, 7.75]
cases:
  - { panel: &paper The paper's frame, label: 1 antenna }
  - { panel: *paper, label: 2 antennas, link.rx_antennas: 2, ebn0_db: [1, 1.75, 2.5] }
  - { panel: *paper, label: 4 antennas, link.rx_antennas: 4, ebn0_db: [-3, -2.5, -1.75] }
  - { panel: *paper, label: "2, one with only noise", link.rx_antennas: 2, link.antenna_gains_db: [0, -200] }
  - { panel: *paper, label: "2, one 20 dB weaker", link.rx_antennas: 2, link.antenna_gains_db: [0, -20], ebn0_db: [6.25, 7.75] }
  - <<: &learned { panel: The learned frame, link.layout: learned, receivers: [unfolded, oracle] }
    label: 1 antenna
  - { <<: *learned, label: 2 antennas, link.rx_antennas: 2, ebn0_db: [1, 1.75, 2.5] }
  - { <<: *learned, label: 4 antennas, link.rx_antennas: 4, ebn0_db: [-3, -2.5, -1.75] }
  - { <<: *learned, label: "2, one with only noise", link.rx_antennas: 2, link.antenna_gains_db: [0, -200] }
  - { <<: *learned, label: "2, one 20 dB weaker", link.rx_antennas: 2, link.antenna_gains_db: [0, -20] }
