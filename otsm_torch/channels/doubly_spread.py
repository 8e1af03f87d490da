"""The doubly-spread channel, equations (3) and (13)."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from otsm_torch._compute import filtered, fused, mean_power, mixture, padded, phasor, pinned
from otsm_torch.channels.paths import Paths
from otsm_torch.settings import FrameFormat

_ROW = 64  # samples


def apply_taps(taps: Tensor, samples: Tensor, first_lag: int = 0) -> Tensor:
    """out[q] = sum_l taps[l, q] samples[q - first_lag - l], for taps [batch, lags, time]."""
    if samples.ndim > 2:
        return torch.stack([apply_taps(taps, part, first_lag) for part in samples])
    return filtered(torch.atleast_2d(samples), taps, first_lag)


class Factors(NamedTuple):
    """Taps on a grid of rows: the `mixture` of each path's variation, which is `slow` times `fast`."""

    weights: Tensor  # [batch, lags, paths, 1, 1]
    slow: Tensor  # [batch, paths, rows, 1]
    fast: Tensor  # [batch, paths, 1 or rows, time]

    def mean_gain(self) -> Tensor:
        """The taps' summed power, as a mean over the first instant of each row, [batch]."""
        return mean_power(mixture(self.weights, self.slow * self.fast[..., :1])) * self.weights.shape[1]

    def on_grid(self, samples: Tensor) -> Tensor:
        """[batch, time] as [batch, rows, time], with zeros after the end."""
        rows, size = self.slow.shape[2], self.fast.shape[3]
        return padded(samples, 0, rows * size - samples.shape[-1]).unflatten(-1, (rows, size))


@fused(1)
def _phasors(rate: Tensor, time: Tensor) -> Tensor:
    return phasor(rate * time)


@fused(2)
def expanded(weights: Tensor, slow: Tensor, fast: Tensor) -> Tensor:
    return mixture(weights, slow * fast)


@fused(2)
def _through(samples: Tensor, first_lag: int, *factors: Tensor) -> Tensor:
    return filtered(samples, expanded(*factors), first_lag)


@pinned
class DoublySpreadChannel(nn.Module):
    """g[l, q] = sum_i h_i exp(2j pi k_i (q - l)/(M N)) sinc(l - l_i), on the taps 0..l_max and `spill_taps` more.

    Example:
        >>> late = Paths(torch.tensor([[1j]]), delays=torch.tensor([[2.0]]), dopplers=torch.zeros(1, 1))
        >>> DoublySpreadChannel(FrameFormat())(torch.eye(1, 4, dtype=torch.complex64), late).abs().round()
        tensor([[0., 0., 1., 0.]])
    """

    def __init__(self, frame: FrameFormat, spill_taps: int = 0) -> None:
        super().__init__()
        self.frame = frame
        self.first_lag = -spill_taps

    def forward(self, samples: Tensor, paths: Paths) -> Tensor:
        """[batch, time] to the same."""
        if samples.ndim != 2:
            return apply_taps(self.taps(paths, samples.shape[-1]), samples, self.first_lag)
        factors = self.factors(paths, length := samples.shape[-1])
        return _through(factors.on_grid(samples), self.first_lag, *factors).flatten(1)[:, :length].contiguous()

    def taps(self, paths: Paths, length: int) -> Tensor:
        """g, as [batch, lags, length]."""
        return expanded(*self.factors(paths, length)).flatten(2)[..., :length]

    def factors(self, paths: Paths, length: int) -> Factors:
        """The same before they are multiplied out. With q = coarse + fine, a phasor is the product of two tables."""
        frame, steps = self.frame, partial(torch.arange, dtype=paths.delays.dtype, device=paths.delays.device)
        lags = steps(self.first_lag, frame.max_delay + 1 - self.first_lag)
        weights = (paths.gains[:, None] * torch.sinc(lags[:, None] - paths.delays[:, None]))[..., None, None]
        coarse = steps(-frame.prefix_samples, length - frame.prefix_samples, _ROW)
        if paths.fading is not None:
            fading = nn.functional.pad(paths.fading, (0, -paths.fading.shape[-1] % _ROW)).unflatten(-1, (-1, _ROW))
            return Factors(weights, torch.ones_like(fading[..., :1]), fading)
        rate = (2 * math.pi / (frame.delay_bins * frame.sequency_bins)) * paths.dopplers[..., None]
        rotations = _phasors(rate, torch.cat([-lags, coarse, steps(_ROW)]))
        late, slow, fast = rotations.split([len(lags), len(coarse), _ROW], 2)
        return Factors(weights * late.mT[..., None, None], slow[..., None], fast[:, :, None])
