_target_: otsm_torch.learning.MultiTaskModel
width: 160
shared_trunk: true
learned: [start, controls, spectrum, noise]
tracked_frames: 8
rounds: 3
skipped_rounds: 0
loss_weights: {} # changes to the stated weights, such as +model.loss_weights.fit=2
