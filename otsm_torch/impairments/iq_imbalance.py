"""Gain and phase imbalance between a mixer's branches, as in equations (10) and (14)."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import fused, per_frame, phasor


def iq_coefficients(gain_db: Tensor, phase_deg: Tensor) -> tuple[Tensor, Tensor]:
    """alpha = (1 + g exp(-j phi/2))/2 and beta = (1 - g exp(j phi/2))/2."""
    half = (gain_db * (math.log(10) / 20)).exp() * phasor(phase_deg * (math.pi / 360)) / 2
    return half.conj() + 0.5, 0.5 - half


def iq_from_image(image: Tensor) -> tuple[Tensor, Tensor]:
    """Gain in dB and phase in degrees from beta / conj(alpha)."""
    branch = (1 - image) / (1 + image)
    return 20 * branch.abs().log10(), 2 * torch.rad2deg(branch.angle())


@fused(1)
def with_image(samples: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    return torch.addcmul(alpha * samples, beta, samples.conj())


class IqImbalance(nn.Module):
    """alpha s + beta conj(s), with alpha = (1 + g exp(-j phi/2))/2 and beta = (1 - g exp(j phi/2))/2.

    Args:
        gain_db: g, the gain of the Q branch over the I branch.
        phase_deg: phi, which is twice the quadrature error.

    Example:
        >>> IqImbalance(gain_db=20.0)(torch.tensor([[1 + 1j]]))
        tensor([[1.+10.j]])
    """

    def __init__(self, gain_db: float = 0.0, phase_deg: float = 0.0) -> None:
        super().__init__()
        self.gain_db, self.phase_deg = gain_db, phase_deg

    def forward(
        self, samples: Tensor, gain_db: Tensor | float | None = None, phase_deg: Tensor | float | None = None
    ) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        gain_db, phase_deg = (
            self.gain_db if gain_db is None else gain_db,
            self.phase_deg if phase_deg is None else phase_deg,
        )
        alpha, beta = iq_coefficients(per_frame(gain_db, samples), per_frame(phase_deg, samples))
        return with_image(samples, alpha, beta)
