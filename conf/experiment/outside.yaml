# @package _global_
# Links that the shipped weights were not trained on.
receivers: [classical_hwic, mtl_hwic]
qam: 16
ebn0_db: [12]
frames: 384
cases:
  - { label: "scenario 4, as trained" }
  - label: 1.5 x scenario 4
    scenario:
      { tx_iq_gain_db: 3, tx_iq_phase_deg: 6, tx_dc_db: 3.52, tx_phase_noise_deg2: 4.5, pa_backoff_db: 7.24,
        rx_iq_gain_db: 3, rx_iq_phase_deg: 6, rx_dc_db: 3.52, rx_phase_noise_deg2: 4.5, cfo_hz: 45000, timing_offset: 0.6 }
  - label: 1.5 x but for timing
    scenario:
      { tx_iq_gain_db: 3, tx_iq_phase_deg: 6, tx_dc_db: 3.52, tx_phase_noise_deg2: 4.5, pa_backoff_db: 7.24,
        rx_iq_gain_db: 3, rx_iq_phase_deg: 6, rx_dc_db: 3.52, rx_phase_noise_deg2: 4.5, cfo_hz: 45000 }
  - { label: 30 km/h, link.speed_kmh: 30 }
  - { label: 1000 km/h, link.speed_kmh: 1000 }
  - { label: ETU powers, link.profile: etu }
  - { label: amplifier of order 5, scenario.pa_order: 5, scenario.pa_depth: 3 }
  - { label: M = 32, link.delay_bins: 32 }
  - { label: M = 128, link.delay_bins: 128 }
  - { label: N = 16, link.sequency_bins: 16 }
  - { label: N = 128, link.sequency_bins: 128 }
