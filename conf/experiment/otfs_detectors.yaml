# @package _global_
# The OTFS literature's usual set-up: 15 kHz subcarriers at 4 GHz, EVA's own delays, uncoded, with perfect CSI.
defaults:
  - override /scenario: "0"
waveform: otfs
link:
  sequency_bins: 14
  subcarrier_spacing_hz: 15.0e+3
  carrier_hz: 4.0e+9
  speed_kmh: 500
  delays: profile
  integer_delays: true
  max_delay: 2
  guard_rows: 4
  pilot: false
  prefix: 0
  code_rate: none
receivers: [lmmse, mrc, mp, uamp, vamp_em]
esn0_db: [10, 14, 18]
frames: 512
cases:
  - { label: OTFS }
  - { label: CP-OFDM, waveform: cp_ofdm, receivers: [single_tap] }
