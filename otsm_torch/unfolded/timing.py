"""The step that estimates the timing offset of the paper's link."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import power
from otsm_torch.estimators.timing import timing_grid
from otsm_torch.frames import Framer
from otsm_torch.impairments.timing_offset import lagrange_response
from otsm_torch.unfolded.networks import Networks
from otsm_torch.unfolded.powers import spectra
from otsm_torch.unfolded.state import State, level

_OUTER_TAP_WEIGHTS = (1, 1, 0.25, 1)  # The amplifier's memory feeds the third too.
# The classical weights of the costs: of the outer taps, the noise's colour, the step, and the offset itself.
_COST_WEIGHTS = (10, 10, 10, 5)
_SURE = 100.0  # Past this the colour's cost grows only slowly, so that it cannot overrule the others.


def _outer_tap_costs(state: State, change: Tensor) -> Tensor:
    """With the right offset undone, the taps outside the channel are empty. This tells early from late."""
    measured = state.channel.measured
    lags = torch.arange(measured.shape[1], device=measured.device)
    rows = torch.fft.ifft(1 / change).real[..., torch.cat([lags[:2], lags[-2:]])[:, None] - lags]
    covariance = (measured @ measured.mH).real
    return ((rows @ covariance[:, None]) * rows).sum(-1).clamp_min(0) / rows.square().sum(-1)


def _colour_cost(state: State, change: Tensor, found: Tensor, response: Tensor) -> Tensor:
    """With the right offset undone, the noise is white. This is Whittle's likelihood of the error's spectrum."""
    data = response * (state.belief.variance * state.data_power.mean(1))[:, None]
    noise = torch.maximum((found - data).mean(1), 0.1 * found.mean(1))
    colour = power(change)
    expected = data[:, None] + colour * (noise[:, None, None] / colour.mean(2, keepdim=True))
    return (found[:, None] / expected + expected.log()).mean(2) * state.error.shape[1]


class TimingStep(nn.Module):
    """The mean offset over a grid, under costs whose weights a network sets.

    On the analogue link an offset leaves the noise white, and the outer taps hold it. The network must then keep 0.
    """

    grid: Tensor
    weights: Tensor

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        weights = torch.tensor(_OUTER_TAP_WEIGHTS + _COST_WEIGHTS, dtype=torch.float32)
        self.control = networks.control(8, len(weights))
        self.register_buffer("grid", timing_grid(), persistent=False)
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, state: State, framer: Framer) -> State:
        with torch.no_grad():
            grid, timing = self.grid, state.front_end.timing[:, None]
            found, response = spectra(state.error, state.channel.taps)
            bins = found.shape[1]
            change = lagrange_response(grid, bins) / lagrange_response(timing, bins)  # [batch, grid, bins]
            outer, colour = _outer_tap_costs(state, change), _colour_cost(state, change, found, response)
            colour = ((colour - colour.amin(1, keepdim=True)) / _SURE).asinh()
            (least, by_taps), by_colour = outer.sum(2).min(1), colour.argmin(1)
            choices = grid[by_taps].abs(), grid[by_colour].abs(), grid[by_taps] * timing[:, 0].sign()
            contrasts = level(least / 100), (outer.sum(2).mean(1) / (least + 1)).log(), colour.mean(1)
            ends = outer.amin(1).unflatten(1, (2, 2)).sum(2)
            seen = *(4 * choice for choice in choices), *contrasts, level(ends / 100)
        weights = self.weights * torch.stack(self.control(state.summary(), *seen), 1)
        of_taps, of_costs = weights[..., None].split(len(_OUTER_TAP_WEIGHTS), 1)
        # As a logarithm, since model errors may leave the outer taps with more than noise.
        leftover = (outer @ of_taps)[..., 0].log1p()
        costs = torch.stack(torch.broadcast_tensors(leftover, colour, (grid - timing).square(), grid.square()), 2)
        timing = (-costs @ of_costs)[..., 0].softmax(1) @ grid
        return state.updated(front_end=replace(state.front_end, timing=timing))
