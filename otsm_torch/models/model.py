"""What training and evaluation need of a learned model."""

from dataclasses import dataclass

from torch import Tensor, nn

from otsm_torch.coding.source import Frames, FrameSource
from otsm_torch.receivers.receiver import Receiver
from otsm_torch.settings import FrameFormat

# The Es/N0 of a frame at which a rate-1/2 code starts to work on this channel. Training stays mostly near it.
THRESHOLD_DB = {4: 2.0, 16: 8.0, 64: 13.0, 256: 18.0}


@dataclass(frozen=True)
class Batch:
    frames: Frames
    source: FrameSource


class Model(nn.Module):
    """Subclass this, and name the subclass in the config key `model._target_`, to train a model of your own."""

    def receiver(self, frame: FrameFormat) -> Receiver:
        """A receiver for this frame format that uses the model's current weights."""
        raise NotImplementedError

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Named scalar losses. Training logs each one and minimises their weighted sum."""
        raise NotImplementedError

    def loss_weight(self, name: str) -> float:
        return 1.0
