"""The frequency error between the two oscillators."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import per_frame, phasor


class CarrierOffset(nn.Module):
    """s[q] exp(-2j pi f q / sample rate), as a mistuned oscillator rotates it.

    Args:
        sample_rate_hz: Of the samples.
        origin: The index of the sample q = 0.
        offset_hz: f.

    Example:
        >>> rotated = CarrierOffset(360.0, offset_hz=10.0)(torch.ones(1, 3, dtype=torch.complex64))
        >>> rotated[:, 1:].angle().rad2deg().round()
        tensor([[-10., -20.]])
    """

    def __init__(self, sample_rate_hz: float, origin: int = 0, offset_hz: float = 0.0) -> None:
        super().__init__()
        self.sample_rate_hz, self.origin, self.offset_hz = sample_rate_hz, origin, offset_hz

    def forward(self, samples: Tensor, offset_hz: Tensor | float | None = None) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        return samples * phasor(-self.track(samples, self.offset_hz if offset_hz is None else offset_hz))

    def track(self, samples: Tensor, offset_hz: Tensor | float) -> Tensor:
        """The phase in radians that each sample loses."""
        time = torch.arange(samples.shape[-1], device=samples.device) - self.origin
        return per_frame(offset_hz, samples) * (2 * math.pi / self.sample_rate_hz) * time.to(samples.real.dtype)
