_target_: otsm_torch.models.EndToEndModel
delay_bins: ${link.delay_bins}
constellation: null # the link's qam, to train the points too
papr_weight: 0.0 # for each dB
aclr_weight: 0.0 # likewise
width: 32
rounds: 5
skipped_rounds: 0
