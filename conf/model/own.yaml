# Set _target_ to your own subclass of otsm_torch.learning.Model.
_target_: null
