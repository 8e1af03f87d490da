"""What a receiver hands to its detector in each round."""

from dataclasses import dataclass

from torch import Tensor

from otsm_torch._compute.antennas import antenna_mean, antenna_sum
from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.detectors.combining import combined, noise_weights


@dataclass(frozen=True)
class Linearisation:
    """A model of the link around the current belief: what it leaves unexplained, and how the data enter."""

    residual: Tensor  # [batch, N, D + lags - 1]
    channel: BandedChannel
    noise_variance: Tensor
    rotation_variance: Tensor | None = None  # of a phase that all symbols share and the model may have missed
    gain: Tensor | None = None  # the channel's mean power, if much of the noise is model error that has passed it
    rough: bool = False  # whether the model comes from the pilots alone

    def combined(self, antennas: int) -> "Linearisation":
        """From a row for each antenna to a row for each frame."""
        if antennas == 1:
            return self
        residual, channel, noise_variance = combined(antennas, self.residual, self.channel, self.noise_variance)
        gain = rotation = None
        if self.gain is not None:
            gains = self.gain * noise_weights(self.noise_variance, antennas)[1]
            gain = antenna_sum(gains, antennas)
            rotation = None if self.rotation_variance is None else antenna_mean(self.rotation_variance, gains, antennas)
        return Linearisation(residual, channel, noise_variance, rotation, gain, self.rough)
