# @package _global_
# OTSM, OTFS and OFDM in scenario 4 against ideal hardware, for each QAM order.
receivers: [near_ml, mtl_hwic]
failed_frames: 16
max_frames: 512
stop_below: 6.0e-4
loss: { metric: ber, target: 6.0e-4 }
cases:
  - { panel: "OTSM, 4-QAM", waveform: otsm, qam: 4, ebn0_db: [6, 7.5, 9, 10.5, 12, 14, 24], label: ideal, scenario: 0 }
  - { panel: "OTSM, 4-QAM", waveform: otsm, qam: 4, ebn0_db: [6, 7.5, 9, 10.5, 12, 14, 24], label: scenario 4 }
  - { panel: "OTFS, 4-QAM", waveform: otfs, qam: 4, ebn0_db: [6, 7.5, 9, 10.5, 12, 14, 24], label: ideal, scenario: 0 }
  - { panel: "OTFS, 4-QAM", waveform: otfs, qam: 4, ebn0_db: [6, 7.5, 9, 10.5, 12, 14, 24], label: scenario 4 }
  - { panel: "OFDM, 4-QAM", waveform: ofdm, qam: 4, ebn0_db: [6, 7.5, 9, 10.5, 12, 14, 24], label: ideal, scenario: 0 }
  - { panel: "OFDM, 4-QAM", waveform: ofdm, qam: 4, ebn0_db: [6, 7.5, 9, 10.5, 12, 14, 24], label: scenario 4 }
  - { panel: "OTSM, 16-QAM", waveform: otsm, qam: 16, ebn0_db: [8.5, 10, 11.5, 13, 15, 18, 24], label: ideal, scenario: 0 }
  - { panel: "OTSM, 16-QAM", waveform: otsm, qam: 16, ebn0_db: [8.5, 10, 11.5, 13, 15, 18, 24], label: scenario 4 }
  - { panel: "OTFS, 16-QAM", waveform: otfs, qam: 16, ebn0_db: [8.5, 10, 11.5, 13, 15, 18, 24], label: ideal, scenario: 0 }
  - { panel: "OTFS, 16-QAM", waveform: otfs, qam: 16, ebn0_db: [8.5, 10, 11.5, 13, 15, 18, 24], label: scenario 4 }
  - { panel: "OFDM, 16-QAM", waveform: ofdm, qam: 16, ebn0_db: [8.5, 10, 11.5, 13, 15, 18, 24], label: ideal, scenario: 0 }
  - { panel: "OFDM, 16-QAM", waveform: ofdm, qam: 16, ebn0_db: [8.5, 10, 11.5, 13, 15, 18, 24], label: scenario 4 }
  - { panel: "OTSM, 64-QAM", waveform: otsm, qam: 64, ebn0_db: [11.5, 13, 14.5, 16, 18, 27], label: ideal, scenario: 0 }
  - { panel: "OTSM, 64-QAM", waveform: otsm, qam: 64, ebn0_db: [11.5, 13, 14.5, 16, 18, 27], label: scenario 4 }
  - { panel: "OTFS, 64-QAM", waveform: otfs, qam: 64, ebn0_db: [11.5, 13, 14.5, 16, 18, 27], label: ideal, scenario: 0 }
  - { panel: "OTFS, 64-QAM", waveform: otfs, qam: 64, ebn0_db: [11.5, 13, 14.5, 16, 18, 27], label: scenario 4 }
  - { panel: "OFDM, 64-QAM", waveform: ofdm, qam: 64, ebn0_db: [11.5, 13, 14.5, 16, 18, 27], label: ideal, scenario: 0 }
  - { panel: "OFDM, 64-QAM", waveform: ofdm, qam: 64, ebn0_db: [11.5, 13, 14.5, 16, 18, 27], label: scenario 4 }
