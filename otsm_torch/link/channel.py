"""The doubly-spread channel, equations (3) and (13), and imperfect knowledge of it, (48)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import delayed, mean_power, phasor
from otsm_torch._compute.filtering import filtered
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import use_kernel
from otsm_torch._compute.pinning import pinned
from otsm_torch._compute.randomness import FrameRandom
from otsm_torch.errors import InputError
from otsm_torch.settings import ChannelModel, FrameFormat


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
    return filtered(samples, taps, first_lag)


@fused(1)
def _turning_taps(weights: Tensor, rate: Tensor, time: Tensor) -> Tensor:
    return (weights * phasor(rate * time)[:, None]).sum(2)


@fused(1)
def _through_paths(samples: Tensor, weights: Tensor, rate: Tensor, time: Tensor, first_lag: int) -> Tensor:
    return filtered(samples, _turning_taps(weights, rate, time), first_lag)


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
        weights, rate, time = self._parts(paths, samples.shape[-1])
        if paths.fading is None and use_kernel(samples, weights, rate):
            return _through_paths(samples, weights[..., None], rate[..., None], time, self.first_lag)
        return apply_taps(self.taps(paths, samples.shape[-1]), samples, self.first_lag)

    def taps(self, paths: Paths, length: int, after: Tensor | None = None) -> Tensor:
        """g, as [batch, lags, length]. With a fixed filter `[batch, lags]` to come `after`, the taps of both."""
        weights, rate, time = self._parts(paths, length)
        if after is not None:
            longer = nn.functional.pad(weights.mT, (0, after.shape[1] - 1))[:, None]
            weights = (
                (torch.cat([delayed(longer, k) for k in range(after.shape[1])], 1) * after[..., None, None]).sum(1).mT
            )
        if paths.fading is not None:
            return weights @ paths.fading
        if use_kernel(weights, rate):
            return _turning_taps(weights[..., None], rate[..., None], time)
        # With q = coarse + fine, the phasors factor into two short tables and the sum over paths is one product.
        step = math.isqrt(length)
        slow = weights[:, :, None] * phasor(rate[:, None] * time[::step, None])[:, None]
        fast = phasor(rate[..., None] * (time[:step] - time[0]))
        return (slow.flatten(1, 2) @ fast).view(len(fast), weights.shape[1], -1)[..., :length]

    def mean_gain(self, paths: Paths) -> Tensor:
        """The taps' summed power, as a mean over one instant in each block, `[batch]`."""
        (weights, rate, time), step = self._parts(paths, self.frame.samples), self.frame.delay_bins
        turns = phasor(rate[..., None] * time[::step]) if paths.fading is None else paths.fading[..., ::step]
        return mean_power(weights @ turns) * weights.shape[1]

    def _parts(self, paths: Paths, length: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each path's taps at q = 0, [batch, lags, paths]; its turn in radians a sample; and q."""
        frame, like = self.frame, {"dtype": paths.delays.dtype, "device": paths.delays.device}
        lags = torch.arange(self.first_lag, frame.max_delay + 1 - self.first_lag, **like)[:, None]
        weights = paths.gains[:, None] * torch.sinc(lags - paths.delays[:, None])
        rate = (2 * math.pi / (frame.delay_bins * frame.sequency_bins)) * paths.dopplers
        time = torch.arange(-frame.prefix_samples, length - frame.prefix_samples, **like)
        return weights if paths.fading is not None else weights * phasor(-rate[:, None] * lags), rate, time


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
