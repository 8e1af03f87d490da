# @package _global_
# BER against each impairment, at the level that it has in scenarios 0 to 4, with the others as in scenario 4.
receivers: [vamp_em, near_ml]
ebn0_db: [20, 23]
frames: 128
sweep: { values: [0, 1, 2, 3, 4] }
cases:
  - { label: "", panel: Tx IQ imbalance, sweep.key: level.tx_iq }
  - { label: "", panel: Tx DC offset, sweep.key: level.tx_dc }
  - { label: "", panel: Tx phase noise, sweep.key: level.tx_phase_noise }
  - { label: "", panel: Amplifier, sweep.key: level.amplifier }
  - { label: "", panel: Rx IQ imbalance, sweep.key: level.rx_iq }
  - { label: "", panel: Rx DC offset, sweep.key: level.rx_dc }
  - { label: "", panel: Rx phase noise, sweep.key: level.rx_phase_noise }
  - { label: "", panel: Carrier offset, sweep.key: level.cfo }
  - { label: "", panel: Timing offset, sweep.key: level.timing }
