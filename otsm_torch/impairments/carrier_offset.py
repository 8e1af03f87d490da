"""The frequency error between the two oscillators."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import per_frame, phasor


class CarrierOffset(nn.Module):
    """Rotate sample q by exp(-2j pi f q / sample_rate), as a mistuned oscillator does. q = 0 at index `origin`."""

    def __init__(self, sample_rate_hz: float, origin: int = 0) -> None:
        super().__init__()
        self.sample_rate_hz = sample_rate_hz
        self.origin = origin

    def forward(self, samples: Tensor, offset_hz: Tensor | float) -> Tensor:
        return samples * phasor(-self.track(samples, offset_hz))

    def track(self, samples: Tensor, offset_hz: Tensor | float) -> Tensor:
        """The phase in radians that each sample loses."""
        time = torch.arange(samples.shape[-1], device=samples.device) - self.origin
        return per_frame(offset_hz, samples) * (2 * math.pi / self.sample_rate_hz) * time.to(samples.real.dtype)
