"""The doubly-spread channel, equations (3) and (13), and imperfect knowledge of it, (48)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import mean_power, padded, phasor
from otsm_torch._compute.filtering import filtered, mixture
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.pinning import pinned
from otsm_torch._compute.randomness import FrameRandom
from otsm_torch.errors import InputError
from otsm_torch.settings import ChannelModel, FrameFormat

_ROW = 64  # samples


@dataclass(frozen=True)
class Paths:
    """The channel of each frame.

    Attributes:
        gains: Complex, `[batch, paths]`.
        delays: In samples, `[batch, paths]`.
        dopplers: In cycles per M N samples, `[batch, paths]`.
        fading: Each path's own variation in place of a Doppler shift, `[batch, paths, time]`, or None.
    """

    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    fading: Tensor | None = None

    def estimated(self, error: Tensor, variance: Tensor) -> "Paths":
        """sqrt(1 - b^2) h + b error, for b^2 = `variance`, [batch]."""
        variance = variance[:, None]
        return replace(self, gains=(1 - variance).sqrt() * self.gains + variance.sqrt() * error)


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
        turns = _phasors(rate, torch.cat([-lags, coarse, steps(_ROW)]))
        late, slow, fast = turns.split([len(lags), len(coarse), _ROW], 2)
        return Factors(weights * late.mT[..., None, None], slow[..., None], fast[:, :, None])


def path_powers(model: ChannelModel) -> Tensor:
    powers = 10 ** (torch.tensor(model.table[0], dtype=torch.float64) / 10)
    return powers / powers.sum()


def check_delays(delays: Tensor, frame: FrameFormat, model: ChannelModel) -> None:
    longest = float(delays.max())
    if longest > frame.max_delay + 1e-6:
        raise InputError(
            f"The delays of the profile '{model.profile}' reach {longest:.1f} samples, past max_delay = "
            f"{frame.max_delay}. Set max_delay={math.ceil(longest)}, or use shorter delays."
        )


def draw_paths(model: ChannelModel, frame: FrameFormat, random: FrameRandom) -> Paths:
    """Rayleigh gains of unit total mean power and Jakes Dopplers, in double precision."""
    powers = path_powers(model)
    count = len(powers)
    if model.profile == "awgn":
        zeros = powers.new_zeros(random.count, 1)
        return Paths(torch.complex(zeros + 1, zeros), zeros, zeros)
    if model.delays == "profile":
        delays = (powers.new_tensor(model.table[1]) * 1e-9 * frame.sample_rate_hz).expand(random.count, -1)
        delays = delays.round() if model.integer_delays else delays
        check_delays(delays, frame, model)
    else:
        uniform = random.uniform("delays", count)
        delays = (uniform * (frame.max_delay + 1)).floor() if model.integer_delays else uniform * frame.max_delay
    largest = model.max_doppler_hz * frame.delay_bins * frame.sequency_bins / frame.sample_rate_hz
    dopplers = largest * torch.cos(2 * math.pi * random.uniform("dopplers", count))
    return Paths(
        random.normal("gains", count) * powers.sqrt(), delays, dopplers.round() if model.integer_dopplers else dopplers
    )
