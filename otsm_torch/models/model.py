"""What training and evaluation need of a learned model."""

from dataclasses import dataclass

from torch import Tensor, nn

from otsm_torch.csi import true_labels
from otsm_torch.errors import InputError
from otsm_torch.link import Frames, FrameSource
from otsm_torch.receivers import Receiver
from otsm_torch.settings import FrameFormat

__all__ = ["Batch", "Model"]

# The Es/N0 of a frame at which a rate-1/2 code starts to work on this channel. Training stays mostly near it.
THRESHOLD_DB = {2: -1.0, 4: 2.0, 8: 5.5, 16: 8.0, 32: 10.5, 64: 13.0, 128: 15.5, 256: 18.0}


@dataclass(frozen=True)
class Batch:
    """The frames of one training step.

    Attributes:
        frames: The samples and the truth about them.
        source: What made them. `source.frame` is their format, whose QAM order changes from step to step.
    """

    frames: Frames
    source: FrameSource

    @property
    def labels(self) -> dict[str, Tensor]:
        """The true value of each field of `Estimates`, and what the stages drew, as "rx0_level". Each `[batch]`."""
        return true_labels(self.source.link, self.frames.state)


class Model(nn.Module):
    """Subclass this to train a model of your own. Write `losses`, and `receiver` or `estimate_impairments` or both.

    Attributes:
        takes_any_frame: Whether its weights serve other layouts than the one that they were trained on.

    Example:
        >>> import torch
        >>> class Leak(Model):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.gain = nn.Parameter(torch.ones(()))
        ...
        ...     def estimate_impairments(self, samples, frame):
        ...         return {"rx_dc_real": self.gain * samples.real.mean(1)}
        ...
        ...     def losses(self, batch):
        ...         found = self.estimate_impairments(batch.frames.received, batch.source.frame)
        ...         return {name: (value - batch.labels[name]).square().mean() for name, value in found.items()}
        >>> from otsm_torch.evaluation import evaluate_estimates
        >>> [row["estimator"] for row in evaluate_estimates({"leak": Leak()}, ebn0_db=10, frames=4)]
        ['leak', 'prior_mean']
    """

    takes_any_frame = False

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Named real scalars. Training logs each one and minimises their weighted sum."""
        raise InputError(f"{type(self).__name__} has no losses. Give it a method losses(batch).")

    def loss_weight(self, name: str) -> float:
        """The weight of one of the `losses`."""
        return 1.0

    def receiver(self, frame: FrameFormat) -> Receiver:
        """A receiver for this frame format that uses the model's current weights."""
        raise InputError(
            f"{type(self).__name__} has no method receiver(frame), so it has no error rate. "
            "Score its estimates with task=estimation, or with evaluate_estimates."
        )

    def estimate_impairments(self, samples: Tensor, frame: FrameFormat) -> dict[str, Tensor]:
        """From samples `[batch, time]`, any of `Batch.labels`, each `[batch]`. By default, the receiver's."""
        return self.receiver(frame).estimate_impairments(samples) if has_receiver(self) else {}


def has_receiver(model: Model) -> bool:
    return type(model).receiver is not Model.receiver
