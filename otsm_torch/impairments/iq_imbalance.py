"""Gain and phase imbalance between a mixer's branches, as in equations (10) and (14)."""

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import per_frame, phasor


def iq_coefficients(gain_db: Tensor, phase_deg: Tensor) -> tuple[Tensor, Tensor]:
    """alpha = (1 + g exp(-j phi/2))/2 and beta = (1 - g exp(j phi/2))/2."""
    branch = 10 ** (gain_db / 20) * phasor(torch.deg2rad(phase_deg) / 2)
    return (1 + branch.conj()) / 2, (1 - branch) / 2


class IqImbalance(nn.Module):
    """alpha s + beta conj(s).

    >>> IqImbalance()(torch.tensor([[1 + 1j]]), gain_db=20.0, phase_deg=0.0)
    tensor([[1.+10.j]])
    """

    def forward(self, samples: Tensor, gain_db: Tensor | float, phase_deg: Tensor | float) -> Tensor:
        alpha, beta = iq_coefficients(per_frame(gain_db, samples), per_frame(phase_deg, samples))
        return torch.addcmul(alpha * samples, beta, samples.conj())
