"""The unfolded receiver: a model of the link, whose priors, step sizes and variances come from small networks."""

from otsm_torch.unfolded.receiver import UnfoldedReceiver, UnfoldedSteps

__all__ = ["UnfoldedReceiver", "UnfoldedSteps"]
