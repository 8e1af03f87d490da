# @package _global_
# Only the tracker's own losses: no head is told the true impairments.
model:
  loss_weights:
    { first_timing: 0, first_amplifier: 0, first_snr: 0, rx_iq: 0, rx_dc: 0, timing: 0, cfo: 0, phase_noise: 0,
      tx_dc: 0, tx_iq: 0, amplifier: 0, snr: 0 }
