# @package _global_
# Where one symbol, its conjugate and the two DC offsets fall in the received grid.
task: interference
link: { delay_bins: 16, sequency_bins: 16, max_delay: 1, code_rate: none, sample_rate_hz: 2.5e+6 }
cases:
  - label: static
    link.speed_kmh: 0
    scenario: { cfo_hz: 0, tx_phase_noise_deg2: 0, rx_phase_noise_deg2: 0 }
  - label: scenario 4
