# @package _global_
# Waveforms and pilots at equal rate and energy: each frame is one 5G codeword that carries 3,360 bits.
defaults:
  - override /scenario: "0"
link:
  code: 5g
  codeword_bits: frame
receivers: [pilot, oracle]
total_ebn0_db: [4, 6, 8, 10, 12, 14, 16]
loss:
  target: 0.1
cases:
  - { label: OTSM, link.code_rate: 3360/7040 }
  - { label: "OTSM, unique word", link.layout: unique_word, link.code_rate: 3360/7040 }
  - { label: "OTSM, superimposed", link.layout: superimposed, link.code_rate: 3360/8192 }
  - { label: AFDM, waveform: afdm, link.code_rate: 3360/7294 }
  - { label: CP-OFDM, waveform: cp_ofdm, link.layout: dmrs, link.code_rate: 3360/5884 }
  - { label: DFT-s-OFDM, waveform: dft_s_ofdm, link.code_rate: 3360/4784 }
