# @package _global_
# Five waveforms on their usual pilots, and the learned frame. Each frame is one 5G codeword of rate 1/2.
defaults:
  - override /scenario: "4"
link: { code: 5g, codeword_bits: frame }
receivers: [unfolded]
total_ebn0_db: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
failed_frames: 30
max_frames: 1024
stop_below: 1.0e-4
net_gain_over: CP-OFDM
cases:
  - { panel: &short Default channel, label: OTSM }
  - { panel: *short, label: OTFS, waveform: otfs }
  - { panel: *short, label: AFDM, waveform: afdm }
  - { panel: *short, label: CP-OFDM, waveform: cp_ofdm, link.layout: dmrs }
  - { panel: *short, label: DFT-s-OFDM, waveform: dft_s_ofdm }
  - { panel: *short, label: "OTSM, learned", link.layout: learned }
  # The long delays need long guards, so these blocks are twice as long, and the embedded pilots have less energy.
  - &impulse
    <<: &blocks
      <<: &long { panel: EVA's own delays, link.max_delay: 26, link.delays: profile }
      link.delay_bins: 128
      link.sequency_bins: 32
    label: OTSM
    link.pilot_excess_db: -6
  - { <<: *impulse, label: OTFS, waveform: otfs }
  - { <<: *long, label: AFDM, waveform: afdm, link.pilot_excess_db: -6 }
  - { <<: *blocks, label: CP-OFDM, waveform: cp_ofdm, link.layout: dmrs, link.guard_rows: 29 }
  - { <<: *blocks, label: DFT-s-OFDM, waveform: dft_s_ofdm, link.guard_rows: 29 }
  - { <<: *long, label: "OTSM, learned", link.layout: learned_eva_delays }
