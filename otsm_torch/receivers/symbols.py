"""What the equalised symbols themselves say about the model and the belief behind them."""

import torch
from torch import Tensor

from otsm_torch._compute import fused, mean_power, power, real_inner
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.frames import Constellation, Qam

# Above this variance of the belief, the symbols' power is a surer guide to their scale than the fitted gain is.
_UNSURE_GAIN = 0.3
_OFFSETS, _OFFSET_PRIOR = 9, 20.0  # trials within a symbol spacing on either side; the log odds against the outermost
# A belief with less variance than this cannot be checked against one frame of symbols.
_MEASURABLE = 0.05
# A constellation with a smaller fourth moment is too round to show a rotation in it.
_SQUARE = 0.2


def power_scale(symbols: Tensor, variance: Tensor, prior_variance: Tensor) -> Tensor:
    """The factor that gives the symbols their expected power, as far as the data are still unknown."""
    size = ((1 + variance.mean((1, 2))) / mean_power(symbols)).sqrt()
    return (1 + (size - 1) * (prior_variance / _UNSURE_GAIN).clamp_max(1))[:, None, None]


@fused(2)
def _fourth_powers(symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    fourth = (symbols * (1 / (1 + variance))).square().square()
    return fourth.sum(-1), power(fourth).sum(-1)


def fourth_power_rotation(symbols: Tensor, variance: Tensor, prior_variance: Tensor, moment: complex) -> Tensor | float:
    """The phase rotation that squares up the constellation, shrunk towards none by how noisy its estimate is."""
    if abs(moment) < _SQUARE:
        return 1.0
    total, energy = (each.sum(1) for each in _fourth_powers(symbols, variance))
    total = moment.conjugate() / abs(moment) * total
    error_variance = energy / (32 * power(total).clamp_min(1e-20))
    error_variance = error_variance * (1 + 100 * error_variance)  # A noisy angle also wraps around.
    angle = total.angle() / 4 * prior_variance / (prior_variance + error_variance)
    return torch.polar(torch.ones_like(angle), -angle)[:, None, None]


def column_offsets(qam: Qam | Constellation, symbols: Tensor, variance: Tensor) -> Tensor:
    """The offset that the symbols of each sequency share, [batch, N, 1]: its posterior mean on a grid.

    An error of the Tx DC's track shifts them together. Without a code, wrong decisions would then confirm the error.
    """
    spacing, offsets = 2 * qam.unit, torch.zeros_like(symbols[..., :1])
    grid = spacing * torch.linspace(-1, 1, _OFFSETS, dtype=variance.dtype, device=variance.device)
    shows_points = variance.mean((1, 2), keepdim=True) < qam.unit**2
    for axis in (1, 1j):
        trials = (symbols - offsets - axis * shift for shift in grid)
        costs = torch.stack([(power(trial - qam.decide(trial)) / variance).sum(2) for trial in trials], 2)
        weights = (-costs - _OFFSET_PRIOR * grid.abs() / spacing).softmax(2)
        offsets = offsets + axis * shows_points * (weights @ grid)[..., None]
    return offsets


def borne_out(belief: Belief, symbols: Tensor) -> Belief:
    """Shrink a belief that is more confident than the symbols support, as happens while the model is still poor.

    An extrinsic mean is independent of the noise on `symbols`, so its slope against them should be 1.
    """
    mean_energy = mean_power(belief.mean)
    measured = (real_inner(belief.mean, symbols) / (symbols[0].numel() * mean_energy.clamp_min(1e-12))).clamp(0, 1)
    slope = 1 - (1 - measured) * (belief.variance / _MEASURABLE).clamp_max(1)
    # The mean's energy and the variance must add up to about 1, the symbols' own power.
    slope = torch.minimum(slope, ((1 + _MEASURABLE - belief.variance) / mean_energy.clamp_min(1e-12)).sqrt())
    variance = torch.maximum(belief.variance, 1 - _MEASURABLE - slope.square() * mean_energy)
    return Belief(belief.mean * slope[:, None, None], variance)
