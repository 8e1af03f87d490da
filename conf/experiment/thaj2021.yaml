# @package _global_
# The published set-up of Thaj, Viterbo and Hong: uncoded, with perfect CSI, at an Es/N0 of 15 and 17.5 dB.
defaults:
  - override /scenario: "0"
link:
  sample_rate_hz: 960.0e+3
  carrier_hz: 4.0e+9
  speed_kmh: 500
  delays: profile
  integer_delays: true
  max_delay: 2
  guard_rows: 4
  pilot: false
  prefix: 0
  code_rate: none
receivers: [single_tap, lmmse, mfgs, vamp_em]
ebn0_db: [6.99, 9.49, 11.99, 14.49]
frames: 4096
