"""The doubly-spread channel, equations (3) and (13), and imperfect knowledge of it, (48)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import phasor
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
    length = samples.shape[-1]
    reach = abs(first_lag) + taps.shape[1]
    padded = nn.functional.pad(samples, (reach, reach))
    first, *others = taps.unbind(1)
    out = first * padded[..., reach - first_lag :][..., :length]
    for lag, tap in enumerate(others, first_lag + 1):
        out.addcmul_(tap, padded[..., reach - lag : reach - lag + length])
    return out


def apply_adjoint(taps: Tensor, samples: Tensor, first_lag: int = 0) -> Tensor:
    """The matched filter: the conjugate transpose of `apply_taps`."""
    length = samples.shape[-1]
    reach = abs(first_lag) + taps.shape[1]
    conjugate = samples.conj().resolve_conj()
    out = samples.new_zeros(len(samples), length + 2 * reach)
    for lag, tap in enumerate(taps.unbind(1), first_lag):
        out[:, reach - lag : reach - lag + length].addcmul_(tap, conjugate)
    return out[:, reach : reach + length].conj()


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
        return apply_taps(self.taps(paths, samples.shape[-1]), samples, self.first_lag)

    def taps(self, paths: Paths, length: int) -> Tensor:
        """g, as [batch, lags, length]."""
        frame = self.frame
        lags = torch.arange(self.first_lag, frame.max_delay + 1 - self.first_lag).to(paths.delays)[:, None]
        weights = paths.gains[:, None] * torch.sinc(lags - paths.delays[:, None])
        if paths.fading is not None:
            return weights @ paths.fading
        # With q = coarse + fine, the phasors factor into two short tables and the sum over paths is one product.
        step = math.isqrt(length)
        rate = (2 * math.pi / (frame.delay_bins * frame.sequency_bins)) * paths.dopplers[:, None]
        coarse = torch.arange(0, length, step).to(lags)[:, None] - frame.prefix_samples
        slow = (weights * phasor(-rate * lags))[:, :, None] * phasor(rate * coarse)[:, None]
        fast = phasor(rate.mT * torch.arange(step).to(lags))
        return (slow.flatten(1, 2) @ fast).view(len(fast), len(lags), -1)[..., :length]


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
