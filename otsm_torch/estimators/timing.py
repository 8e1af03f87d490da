"""The timing offset: from the pilot's surroundings at first, and then from the data."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import pinned, power
from otsm_torch._compute.hermitian import pivots
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.tap_evidence import OUTER_LAGS, TapEvidence
from otsm_torch.impairments.timing_offset import lagrange_response

MAX_TIMING = 0.48  # samples. At half a sample the interpolator has a null, and cannot be undone.
TIMING_GRID = 17
ROWS_BEFORE, ROWS_AFTER = 8, 14  # of context around the pilot's echoes, for the tails of the inverse interpolator
_LEAST_VARIANCE = 0.03**2  # samples^2: half the grid's spacing, squared
_MAX_STEP = 0.08  # samples: about as far as the linearisation holds
_NUDGE = 0.01  # samples, for the derivative of the interpolator


def timing_grid() -> Tensor:
    return torch.linspace(-MAX_TIMING, MAX_TIMING, TIMING_GRID, dtype=torch.float32)


class TimingSearch(nn.Module):
    """With the right offset undone, the rows beside the pilot's echoes say nothing about them.

    The cost of each offset on a grid is the Gaussian mutual information between the two sets of rows.
    """

    grid: Tensor
    inverses: Tensor

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        self.blocks = cells.count - 1
        grid = timing_grid()
        impulse = torch.fft.ifft(1 / lagrange_response(grid, 512)).real
        # The amplifier's memory reaches two rows past the last echo, so the rows after those are the first free ones.
        start, stop = ROWS_BEFORE, ROWS_BEFORE + cells.frame.max_delay + 1
        rows = torch.tensor([*range(start, stop), start - 2, start - 1, stop + 2, stop + 3])
        inverses = impulse[:, rows[:, None] - torch.arange(stop + ROWS_AFTER)]
        self.register_buffer("grid", grid, persistent=False)
        self.register_buffer("inverses", inverses, persistent=False)

    def forward(self, covariance: Tensor) -> Tensor:
        """From the covariance of the rows around the pilot, [batch, rows, rows], to costs [batch, TIMING_GRID]."""
        # The last four pivots are the variances of the rows beside the echoes, each given all rows before it.
        alone = pivots(covariance, self.inverses[:, -4:], 1e-4).clamp_min(1e-12)
        given_echoes = pivots(covariance, self.inverses, 1e-4)[..., -4:].clamp_min(1e-12)
        return (alone / given_echoes).log().sum(-1)

    def posterior(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """The offset's mean and variance, each [batch], under a likelihood of exp(-N cost / 2)."""
        likelihood = (-0.5 * self.blocks * costs).softmax(1)
        timing = likelihood @ self.grid
        return timing, (likelihood * (self.grid - timing[:, None]) ** 2).sum(1) + _LEAST_VARIANCE


@pinned
class TimingEstimator(nn.Module):
    """A Gauss-Newton step on the offset t: (g - (t - t_0) / P) / (J + 1 / P), for the first guess t_0 of variance P.

    A timing error spreads the taps past the channel's ends. With d the derivative of those outer taps by t, the
    score is g = 2 Re sum conj(d) g_outer and the Fisher information J = 2 sum |d|^2 J_data.
    """

    def forward(self, fit: Fit, taps: Tensor, evidence: TapEvidence, controls: Controls) -> tuple[Tensor, Tensor]:
        """For taps `[batch, lags, N + 1]`: the new offset in samples, and the part of them that the step explains."""
        timing, lags = fit.front_end.timing, taps.shape[1]
        with torch.no_grad():
            later, earlier = lagrange_response(torch.stack([timing + _NUDGE, timing - _NUDGE]), 8 * lags)
            slope = torch.fft.ifft((later - earlier) / (_NUDGE * (later + earlier)))
            places = torch.arange(-OUTER_LAGS, lags + OUTER_LAGS, device=taps.device)
            derivative = slope[:, places[:, None] - places[OUTER_LAGS:-OUTER_LAGS]] @ taps
            outer = torch.cat([derivative[:, :OUTER_LAGS], derivative[:, -OUTER_LAGS:]], 1)
        precision = 1 / fit.start.timing_variance.detach()
        score = 2 * (outer.conj() * evidence.outer_score).real.sum((1, 2)) - precision * (timing - fit.start.timing)
        information = 2 * (power(outer) * evidence.outer_information).sum((1, 2)) + precision
        step = controls.timing_step * score / information
        updated = (timing + step.clamp(-_MAX_STEP, _MAX_STEP)).clamp(-MAX_TIMING, MAX_TIMING)
        return updated, (updated - timing)[:, None, None] * derivative[:, OUTER_LAGS:-OUTER_LAGS]
