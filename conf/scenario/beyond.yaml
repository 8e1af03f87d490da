# Scenarios 0 to 4 are otsm_torch.SCENARIOS. This is how to build on one of them.
defaults: ["4", _self_]
name: 1.5 x 4
tx_iq_gain_db: 3.0
tx_iq_phase_deg: 6.0
tx_dc_db: 3.52
tx_phase_noise_deg2: 4.5
rx_iq_gain_db: 3.0
rx_iq_phase_deg: 6.0
rx_dc_db: 3.52
rx_phase_noise_deg2: 4.5
pa_backoff_db: 7.24
cfo_hz: 45000.0
timing_offset: 0.6
