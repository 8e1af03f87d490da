_target_: otsm_torch.models.ConstantsModel
tracked_frames: 16
rounds: 2
skipped_rounds: 6
