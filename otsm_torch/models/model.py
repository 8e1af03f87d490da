"""What training and evaluation need of a learned model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from torch import Tensor, nn

from otsm_torch.csi import true_labels
from otsm_torch.detectors import Detector
from otsm_torch.errors import InputError
from otsm_torch.link import Frames, FrameSource
from otsm_torch.receivers import InformedReceiver, Receiver
from otsm_torch.receivers.known_csi import detector_inputs
from otsm_torch.settings import FrameFormat

__all__ = ["Batch", "Model"]

# The Es/N0 of a frame at which a rate-1/2 code starts to work on this channel. Training stays mostly near it.
THRESHOLD_DB = {2: -1.0, 4: 2.0, 8: 5.5, 16: 8.0, 32: 10.5, 64: 13.0, 128: 15.5, 256: 18.0}


def threshold_db(frame: FrameFormat) -> float:
    """The same at each antenna, which combining lowers."""
    return THRESHOLD_DB[frame.qam] - 10 * math.log10(frame.rx_antennas)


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
        """The true value of each field of `Estimates`, and what the stages drew, as "rx0_level". Each `[batch]`.

        With several antennas they are `[batch, antennas]`.
        """
        return true_labels(self.source.link, self.frames.state)

    def for_detector(self, detector: Detector) -> tuple[Any, ...]:
        """The samples, the channel and the noise variance that evaluation would give this detector.

        `detector(*batch.for_detector(detector))` gives LLRs with a gradient, and runs no decoder.
        """
        if detector.frame != self.source.frame:
            raise InputError(
                f"{type(detector).__name__} was built for another frame format than this batch has. The QAM order "
                "changes from batch to batch: build it for batch.source.frame, or set ranges.qams."
            )
        return detector_inputs(detector, self.source.link, self.frames.received, self.frames.state)


class Model(nn.Module):
    """Subclass this to train a model of your own. Write `losses`, and `receiver` or `estimate_impairments` or both.

    Attributes:
        takes_any_frame: Whether its weights serve other layouts than the one that they were trained on.
        combines_antennas: Whether it takes frames `[batch, antennas, time]`. A subclass does not inherit this.
        learning_rate_factors: For the parameters under these attributes. They get no weight decay.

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
    combines_antennas = False
    learning_rate_factors: Mapping[str, float] = MappingProxyType({})

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Named real scalars. Training logs each one and minimises their weighted sum."""
        raise InputError(f"{type(self).__name__} has no losses. Give it a method losses(batch).")

    def loss_weight(self, name: str) -> float:
        """The weight of one of the `losses`."""
        return 1.0

    def sent_frame(self, frame: FrameFormat) -> FrameFormat:
        """Write this if the model learns the frame too: what it has made of the link's. Validation sends that."""
        return frame

    def receiver(self, frame: FrameFormat) -> Receiver | InformedReceiver:
        """A receiver for this frame format that uses the model's current weights."""
        raise InputError(
            f"{type(self).__name__} has no method receiver(frame), so it has no error rate. "
            "Score its estimates with task=estimation, or with evaluate_estimates."
        )

    def estimate_impairments(self, samples: Tensor, frame: FrameFormat) -> dict[str, Tensor]:
        """From samples `[batch, time]`, any of `Batch.labels`, each `[batch]`. By default, the receiver's."""
        receiver = self.receiver(frame) if has_receiver(self) else None
        return receiver.estimate_impairments(samples) if isinstance(receiver, Receiver) else {}


def has_receiver(model: Model) -> bool:
    return type(model).receiver is not Model.receiver
