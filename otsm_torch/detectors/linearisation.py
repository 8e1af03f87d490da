"""What a receiver hands to its detector in each round."""

from dataclasses import dataclass

from torch import Tensor

from otsm_torch.detectors.banded import BandedChannel


@dataclass(frozen=True)
class Linearisation:
    """A model of the link around the current belief: what it leaves unexplained, and how the data enter."""

    residual: Tensor  # [batch, N, D + lags - 1]
    channel: BandedChannel
    noise_variance: Tensor
    rotation_variance: Tensor | None = None  # of a phase that all symbols share and the model may have missed
    gain: Tensor | None = None  # the channel's mean power, if much of the noise is model error that has passed it
    rough: bool = False  # whether the model comes from the pilots alone
