_target_: otsm_torch.models.UnfoldedModel
width: 32 # with 0, trained constants take the networks' place
rounds: 5
skipped_rounds: 12
