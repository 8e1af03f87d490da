"""Pairwise error probabilities, equations (49) to (54), as printed and exact."""

import math

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute import pinned

_NODES = 24  # of the quadratures


def conditional_pep(distance: Tensor, noise_variance: Tensor | float) -> Tensor:
    """(49) with perfect CSI: Q(sqrt(d^2 / (2 N0))), for the squared distance of two noiseless received frames."""
    return torch.special.erfc((distance / (4 * noise_variance)).sqrt()) / 2


def q_approximation(x: Tensor) -> Tensor:
    """The two exponentials of (50). They lie below Q(x) for x < 0.67, so they are no bound."""
    return torch.exp(-x.square() / 2) / 12 + torch.exp(-2 * x.square() / 3) / 4


@pinned
def printed_pep(eigenvalues: Tensor, noise_variance: Tensor | float) -> Tensor:
    """(53), for the eigenvalues [..., paths] of Upsilon Phi. `noise_variance` is b^2 |Omega|^2 + sigma^2."""
    scaled = eigenvalues / torch.as_tensor(noise_variance, dtype=eigenvalues.dtype)[..., None]
    return (1 + scaled / 4).prod(-1) ** -1 / 12 + (1 + scaled / 3).prod(-1) ** -1 / 4


def diversity_order(eigenvalues: Tensor) -> Tensor:
    """kappa of (53): how many of the eigenvalues [..., paths] are not zero."""
    return (eigenvalues > 1e-9 * eigenvalues.amax(-1, keepdim=True)).sum(-1)


@pinned
def high_snr_pep(eigenvalues: Tensor, noise_variance: Tensor | float) -> Tensor:
    """(54). With b^2 |Omega|^2 alone for the variance, it is the paper's floor."""
    order = diversity_order(eigenvalues)
    product = torch.where(eigenvalues > 1e-9 * eigenvalues.amax(-1, keepdim=True), eigenvalues, 1).prod(-1)
    return ((4 * noise_variance) ** order.double() / 12 + (3 * noise_variance) ** order.double() / 4) / product


def _quarter_turn(like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre angles on (0, pi/2), and weights that integrate over them and divide by pi."""
    nodes, weights = (torch.from_numpy(a).to(like) for a in np.polynomial.legendre.leggauss(_NODES))
    return math.pi / 4 * (nodes + 1), weights / 4


def craig_terms(eigenvalues: Tensor, noise_variance: float) -> tuple[Tensor, Tensor]:
    """Q as a sum of exponentials exp(-sharpness d^2): the mean of each, [..., nodes], and their sharpness."""
    angles, weights = _quarter_turn(eigenvalues)
    sharpness = 1 / (4 * noise_variance * angles.sin().square())
    return weights / (1 + eigenvalues[..., None] * sharpness).prod(-2), sharpness


@pinned
def averaged_pep(eigenvalues: Tensor, noise_variance: float) -> Tensor:
    """The exact mean of `conditional_pep` over Rayleigh gains, by Craig's form of Q."""
    return craig_terms(eigenvalues, noise_variance)[0].sum(-1)


def negative_probability(eigenvalues: Tensor) -> Tensor:
    """P(sum_k eigenvalues_k |z_k|^2 < 0) for independent circular normal z, [..., terms] to [...].

    This inverts the moment generating function along a line through its saddle point, where the integrand is
    smooth and nothing cancels, so small probabilities keep their relative accuracy.
    """
    scaled = eigenvalues / (-eigenvalues.amin(-1, keepdim=True)).clamp_min(1e-300)
    scaled = scaled.clamp_max(1e100)
    low, high = torch.zeros_like(scaled[..., :1]), torch.ones_like(scaled[..., :1])
    for _ in range(20):  # The saddle of M(s)/s lies between 0 and the first pole, which is now at 1.
        middle = (low + high) / 2
        rising = (scaled / (1 + middle * scaled)).sum(-1, keepdim=True) + 1 / middle < 0
        low, high = torch.where(rising, low, middle), torch.where(rising, middle, high)
    width = ((scaled / (1 + middle * scaled)).square().sum(-1, keepdim=True) + middle**-2) ** -0.5
    angles, weights = _quarter_turn(scaled)
    s = torch.complex(middle.expand(*middle.shape[:-1], _NODES), 2 * width * angles.tan())
    transform = (1 / (1 + s[..., None, :] * scaled[..., None])).prod(-2)
    return (((transform / s).real * 2 * width / angles.cos().square()) @ weights).clamp(0, 1)
