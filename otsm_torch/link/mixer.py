"""The impairments of a direct-conversion mixer, equations (10) and (14).

Samples are [batch, time] and complex. A parameter is a number, or a tensor [batch] with a value for each frame.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch._batched import phasor


def per_frame(value: Tensor | float, samples: Tensor) -> Tensor:
    """A real parameter as a column that broadcasts against the samples."""
    return torch.as_tensor(value, dtype=samples.real.dtype, device=samples.device)[..., None]


def iq_coefficients(gain_db: Tensor, phase_deg: Tensor) -> tuple[Tensor, Tensor]:
    """alpha = (1 + g exp(-j phi/2))/2 and beta = (1 - g exp(j phi/2))/2."""
    branch = 10 ** (gain_db / 20) * phasor(torch.deg2rad(phase_deg) / 2)
    return (1 + branch.conj()) / 2, (1 - branch) / 2


@dataclass(frozen=True)
class MixerValues:
    """One mixer's parameters, each [batch]."""

    iq_gain_db: Tensor
    iq_phase_deg: Tensor
    dc: Tensor  # complex
    phase_noise_deg2: Tensor

    @property
    def iq(self) -> tuple[Tensor, Tensor]:
        return iq_coefficients(self.iq_gain_db, self.iq_phase_deg)


class IqImbalance(nn.Module):
    """alpha s + beta conj(s).

    >>> IqImbalance()(torch.tensor([[1 + 1j]]), gain_db=20.0, phase_deg=0.0)
    tensor([[1.+10.j]])
    """

    def forward(self, samples: Tensor, gain_db: Tensor | float, phase_deg: Tensor | float) -> Tensor:
        alpha, beta = iq_coefficients(per_frame(gain_db, samples), per_frame(phase_deg, samples))
        return torch.addcmul(alpha * samples, beta, samples.conj())


class DcOffset(nn.Module):
    """Add a constant, real or complex, as carrier leakage does."""

    def forward(self, samples: Tensor, offset: Tensor | complex) -> Tensor:
        return samples + torch.as_tensor(offset, dtype=samples.dtype, device=samples.device)[..., None]


class PhaseNoise(nn.Module):
    """Rotate by exp(-j theta), where theta is a Wiener process with steps of the given variance."""

    def forward(
        self, samples: Tensor, variance_deg2: Tensor | float, generator: torch.Generator | None = None
    ) -> Tensor:
        steps = torch.randn(samples.shape, dtype=samples.real.dtype, device=samples.device, generator=generator)
        return samples * phasor(-self.track(steps, variance_deg2))

    @staticmethod
    def track(steps: Tensor, variance_deg2: Tensor | float) -> Tensor:
        """theta in radians, from steps of unit variance."""
        variance = per_frame(variance_deg2, steps)
        deviation = variance.clamp_min(1e-30).sqrt() * (variance > 0)  # The slope of sqrt is infinite at 0.
        return steps.cumsum(-1) * torch.deg2rad(deviation)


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
