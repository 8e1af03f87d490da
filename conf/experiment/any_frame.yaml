# @package _global_
# The unfolded receiver against the oracle on the same frames, around a block error rate of 1e-2.
defaults:
  - override /scenario: "4"
seed: 1
frames: 2000
receivers: [unfolded, oracle]
cases:
  - { label: OTSM, total_ebn0_db: [7, 8, 9] }
  - { label: OTFS, waveform: otfs, total_ebn0_db: [7, 8, 9] }
  - { label: AFDM, waveform: afdm, total_ebn0_db: [7, 8, 9] }
  - { label: CP-OFDM, waveform: cp_ofdm, link.layout: dmrs, total_ebn0_db: [8.5, 9.5, 10.5] }
  - { label: DFT-s-OFDM, waveform: dft_s_ofdm, total_ebn0_db: [8, 9, 10] }
  - { label: "16-QAM, scenario 3", link.layout: unique_word, qam: 16, scenario: 3, total_ebn0_db: [9.5, 10.5, 11.5] }
  - { label: "64-QAM, scenario 2", link.layout: unique_word, qam: 64, scenario: 2, total_ebn0_db: [12.5, 13.5, 14.5] }
  - { label: "16-QAM, cheap", link.layout: unique_word, qam: 16, scenario: cheap, total_ebn0_db: [10.5, 11.5, 12.5] }
