"""Square Gray QAM of unit energy."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import fused, mean_power, pinned, power
from otsm_torch.errors import check_choice
from otsm_torch.settings import QAM_ORDERS

# Far past certainty, and small enough that sums over a codeword stay finite in single precision.
MAX_LLR = 1e4


@fused(2)
def _signs(estimates: Tensor, scale: Tensor) -> Tensor:
    real, imag = ((axis * scale).clamp_min(-MAX_LLR).clamp_max(MAX_LLR) for axis in (estimates.real, estimates.imag))
    return torch.complex(real, imag)


@fused(2)
def _mean_signs(estimates: Tensor, scale: Tensor, *prior_llrs: Tensor) -> Tensor:
    """tanh(LLR / 2) on each axis."""
    llrs = sum(prior_llrs, estimates * scale)
    return torch.complex(*(2 * axis.clamp_min(-18).clamp_max(18).sigmoid() - 1 for axis in (llrs.real, llrs.imag)))


@pinned
class Qam(nn.Module):
    """A symbol takes its first bits for the real axis and the rest for the imaginary axis.

    On each axis the first bit is the sign and each later bit halves what is left. LLR = log P(0)/P(1).

    Example:
        >>> Qam(16)(torch.tensor([[0, 1, 1, 0]])) * 10**0.5
        tensor([[3.-1.j]])
    """

    def __init__(self, order: int = 4) -> None:
        super().__init__()
        check_choice("qam", order, QAM_ORDERS)
        self.axis_bits = (order.bit_length() - 1) // 2
        self.unit = math.sqrt(3 / (2 * (order - 1)))  # half the distance between neighbours
        self.fourth_moment = -0.6 * (order + 1) / (order - 1)  # the mean of the points' fourth powers

    def forward(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """[..., symbols x bits per symbol] of 0 and 1 to [..., symbols]."""
        if self.axis_bits == 1:
            unit = torch.full((1,), self.unit, dtype=dtype.to_real(), device=bits.device)
            levels = torch.add(unit, bits.to(unit.dtype), alpha=-2 * self.unit)
            return torch.view_as_complex(levels.contiguous().unflatten(-1, (-1, 2)))
        signs = bits.to(dtype.to_real(), copy=True).mul_(-2).add_(1).unflatten(-1, (-1, 2, self.axis_bits))
        level = signs[..., -1]
        for bit in reversed(range(self.axis_bits - 1)):
            level = signs[..., bit] * (2 ** (self.axis_bits - 1 - bit) - level)
        return torch.view_as_complex((level * self.unit).contiguous())

    def llrs(self, estimates: Tensor, variance: Tensor) -> Tensor:
        """Max-log LLRs, [batch, bits], of symbols [batch, ...] seen in noise of a variance that broadcasts."""
        scale = self.unit / variance.clamp_min(1e-12)
        if self.axis_bits == 1:
            return torch.view_as_real(_signs(estimates, 4 * scale)).flatten(1)
        # The two axes lie in turn along the last one, as torch is slow over a last axis of two.
        level, llrs = torch.view_as_real(estimates).flatten(-2) / self.unit, []
        scale = 4 * self.unit * scale.expand(*scale.shape[:-1], estimates.shape[-1]).repeat_interleave(2, -1)
        for bit in range(self.axis_bits - 1):
            half = 2 ** (self.axis_bits - 1 - bit)
            size = level.abs()
            passed = (size / 2).floor().clamp_max(half - 1)  # how many levels lie under the nearest
            llrs.append(((passed + 1) * (size - passed) * scale).copysign(level))
            level = half - size
        return torch.stack([*llrs, level * scale], -1).flatten(1).clamp(-MAX_LLR, MAX_LLR)

    def decide(self, estimates: Tensor) -> Tensor:
        """The nearest symbols."""
        half = 2 ** (self.axis_bits - 1)
        index = (torch.view_as_real(estimates) / (2 * self.unit)).floor_().clamp_(-half, half - 1)
        return torch.view_as_complex(index.add_(0.5).mul_(2 * self.unit))

    def moments(self, estimates: Tensor, variance: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The exact posterior mean and variance of each symbol. `prior` holds LLRs from another source."""
        axes = torch.view_as_real(estimates)
        if self.axis_bits == 1:
            half_llr = axes * (2 * self.unit / variance.clamp_min(1e-12))[..., None]
            sign = (half_llr if prior is None else half_llr + prior.view_as(axes) / 2).clamp(-9, 9).tanh()
            mean = torch.view_as_complex(sign * self.unit)
            return mean, (1 - power(mean)).clamp_min(0)
        mean, spread = self._axis_posterior(axes, (1 / variance.clamp_min(1e-12))[..., None], prior)
        return torch.view_as_complex(mean.contiguous()), spread.sum(-1)

    def posterior(self, estimates: Tensor, variance: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each symbol's exact posterior mean, and the frame's mean posterior variance, [batch].

        `prior` holds LLRs [batch, bits] from another source, such as a decoder.
        """
        axes, precision = torch.view_as_real(estimates), 1 / variance.clamp_min(1e-12)
        if self.axis_bits == 1:
            known = () if prior is None else (torch.view_as_complex(prior.reshape(axes.shape).contiguous()),)
            signs = _mean_signs(estimates, 4 * self.unit * precision, *known)
            return signs * self.unit, (1 - mean_power(signs) / 2).clamp_min(0)
        mean, spread = self._axis_posterior(axes, precision[..., None], prior)
        return torch.view_as_complex(mean.contiguous()), 2 * spread.flatten(1).mean(1)

    def _axis_posterior(self, axes: Tensor, precision: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        labels = (torch.arange(2**self.axis_bits)[:, None] >> torch.arange(self.axis_bits)) & 1
        levels = self(labels.repeat(1, 2), axes.dtype.to_complex()).real.to(axes.device).view(-1, *[1] * axes.ndim)
        score = (2 * axes - levels) * levels * precision
        if prior is not None:
            score = score - (labels.to(prior) @ prior.reshape(-1, self.axis_bits).T).view_as(score)
        weights = (score - score.amax(0)).clamp_min(-40).softmax(0)  # The clamp keeps out slow denormal numbers.
        mean = (weights * levels).sum(0)
        return mean, (weights * (levels - mean) ** 2).sum(0)
