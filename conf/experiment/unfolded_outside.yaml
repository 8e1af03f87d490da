# @package _global_
# Links that the shipped weights of unfolded were not trained on.
receivers: [unfolded, oracle]
link: { layout: superimposed }
qam: 16
total_ebn0_db: [13]
frames: 256
cases:
  - { label: "scenario 4, as trained" }
  - label: 1.5 x scenario 4
    scenario:
      { tx_iq_gain_db: 3, tx_iq_phase_deg: 6, tx_dc_db: 3.52, tx_phase_noise_deg2: 4.5, pa_backoff_db: 7.24,
        rx_iq_gain_db: 3, rx_iq_phase_deg: 6, rx_dc_db: 3.52, rx_phase_noise_deg2: 4.5, cfo_hz: 45000, timing_offset: 0.6 }
  - { label: 3 dB of back-off, scenario.pa_kind: rapp, scenario.pa_backoff_db: 3 }
  - { label: 1000 km/h, link.speed_kmh: 1000 }
  - { label: TDL-C, link.profile: tdl_c }
  - { label: ETU's own delays, link.profile: etu, link.delays: profile, link.max_delay: 51, link.delay_bins: 128, link.sequency_bins: 32 }
  - { label: "M = 16, N = 16", link.delay_bins: 16, link.sequency_bins: 16 }
  - { label: N = 256, link.sequency_bins: 256 }
  - { label: 256-QAM, qam: 256, scenario: 2, total_ebn0_db: [20] }
