"""What training and evaluation need of a learned model."""

from torch import Tensor, nn

from otsm_torch.learning.stream import Batch
from otsm_torch.receivers.receiver import Receiver
from otsm_torch.settings import FrameFormat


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
