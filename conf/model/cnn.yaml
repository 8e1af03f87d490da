_target_: otsm_torch.models.CnnModel
width: 64
dilations: [1, 2, 1, 4, 1, 2, 1]
max_delay: ${link.max_delay}
