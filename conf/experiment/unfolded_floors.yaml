# @package _global_
# Where the hardware, and not the noise, is the limit. Give checkpoint= to compare other weights.
defaults:
  - override /scenario: "4"
receivers: [unfolded]
qam: 64
total_ebn0_db: [22]
frames: 128
cases:
  - { label: OTSM }
  - { label: "OTSM, learned", link.layout: learned }
  - { label: CP-OFDM, waveform: cp_ofdm, link.layout: dmrs }
  - { label: DFT-s-OFDM, waveform: dft_s_ofdm }
