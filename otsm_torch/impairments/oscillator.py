"""Phase noise of any spectrum: a data sheet's mask, or a 3GPP model."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, phasor, pinned
from otsm_torch._compute.spectral import stretched
from otsm_torch.errors import InputError, check_number
from otsm_torch.settings.masks import PHASE_MODELS, Mask, checked_mask

Density = Callable[[Tensor], Tensor]  # from offsets in Hz, [..., points], to the two-sided density in rad^2/Hz
# A DFT cannot resolve a steep spectrum in its first bins, and has no drift. Tones stand in for these bins.
_SLOW_BINS = 8
_SLOW_DECADES = 4  # What is slower still is a constant phase.
_SLOW_TONES = 32
_RUNNING_TONES = 1024  # A long track resolves single tones, so it needs more.
_SLOW_POINTS = 256  # The tones are computed at this many points of a window, and joined by lines.


def mask_density(mask: Mask, offsets_hz: Tensor, carrier_hz: float) -> Tensor:
    """A mask runs straight between its points on logarithmic axes, and stays level outside them."""
    hz = offsets_hz.double()
    if isinstance(mask, str):
        model = PHASE_MODELS[mask]
        rise, fall = (math.prod(1 + (hz / corner) ** slope for corner, slope in c) for c in (model.zeros, model.poles))
        level = 10 ** (model.level_db / 10) * (carrier_hz / model.carrier_hz) ** 2
        return torch.as_tensor(level * rise / fall).to(offsets_hz)
    offsets, levels = zip(*mask)
    return (10 ** (torch.from_numpy(np.interp(np.log(hz.numpy(force=True)), np.log(offsets), levels)) / 10)).to(
        offsets_hz
    )


def check_mask_power(name: str, mask: Mask | None, band_hz: float, carrier_hz: float) -> None:
    """Refuse a mask that is no oscillator's: a level in dBc/Hz only describes a phase that is small."""
    if mask is not None and (variance := _far_variance(mask, band_hz, carrier_hz)) > 1:
        raise InputError(
            f"{name} puts {variance:.3g} rad^2 of phase noise beyond {band_hz / 100:g} Hz from the carrier, which "
            "leaves no carrier. Its levels are in dBc/Hz, and the last one holds for all larger offsets: add a floor."
        )


@lru_cache
def _far_variance(mask: Mask, band_hz: float, carrier_hz: float) -> float:
    hz = band_hz * torch.logspace(-2, 0, 256, dtype=torch.float64)
    return 2 * float(torch.trapezoid(mask_density(mask, hz, carrier_hz), hz))


def _fast_part(density: Density, rate_hz: float, random: FrameRandom, length: int, like: Tensor) -> Tensor:
    hz = torch.arange(length // 2 + 1).to(like).clamp_min(1) * (rate_hz / length)
    spectrum = random.normal("bins", len(hz)).to(like.device, like.dtype.to_complex())
    spectrum[:, : _SLOW_BINS + 1] = 0
    return torch.fft.irfft(spectrum.mul_(_root(density(hz[None]) * (rate_hz / length))), length, norm="forward")


def _slow_part(density: Density, top_hz: float, random: FrameRandom, tones: int, times_s: Tensor) -> Tensor:
    """One tone at a random place in each of some bands, with the band's power. The sum is 0 at the time 0."""
    place, angle = random.uniform("tones", 2 * tones).to(times_s).chunk(2, 1)
    width = _SLOW_DECADES * math.log(10) / tones
    hz = top_hz * (-width * (torch.arange(tones).to(place) + place)).exp()
    start, half = 2 * math.pi * angle[..., None], math.pi * hz[..., None] * times_s
    # cos(start + 2 half) - cos(start) as a product, which stays exact for a slow tone that is very strong
    return (-2 * _root(4 * density(hz) * hz * width)[:, None] @ ((start + half).sin() * half.sin()))[:, 0]


def _root(variance: Tensor) -> Tensor:
    return (variance + 1e-30).sqrt()  # The slope of sqrt is infinite at 0.


def phase_track(density: Density, rate_hz: float, random: FrameRandom, length: int, like: Tensor) -> Tensor:
    """For each frame, `[batch, length]` in radians, in the precision and on the device of the real `like`."""
    step = -(-length // _SLOW_POINTS)
    times = torch.arange(0, length + step, step).to(like) / rate_hz
    slow = _slow_part(density, min(_SLOW_BINS + 0.5, length / 2) * rate_hz / length, random, _SLOW_TONES, times)
    return _fast_part(density, rate_hz, random, length, like).add_(stretched(slow, step)[:, :length])


def running_track(density: Density, rate_hz: float, random: FrameRandom, start: int, count: int, hop: int) -> Tensor:
    """Any part of one endless track, `[1, count]`. Windows of two hops fade into each other, at constant power."""
    pieces, like, step = [], torch.zeros((), dtype=torch.float64), 2 * hop // _SLOW_POINTS
    fade = (torch.arange(0.5, 2 * hop, dtype=torch.float64) * (math.pi / (2 * hop))).sin()
    numbers = range(start // hop, (start + count - 1) // hop + 2)
    windows = fade * _fast_part(density, rate_hz, random.at([k % 2**63 for k in numbers]), 2 * hop, like)
    for number, earlier, later in zip(numbers, windows, windows[1:]):
        times = (number * hop + torch.arange(0, hop + step, step)).to(like) / rate_hz
        slow = _slow_part(density, (_SLOW_BINS + 0.5) * rate_hz / (2 * hop), random.at([0]), _RUNNING_TONES, times)
        pieces.append(earlier[hop:] + later[:hop] + stretched(slow, step)[0, :hop])
    return torch.cat(pieces)[None, start % hop :][:, :count]


@pinned
class Oscillator(nn.Module):
    """s exp(-j theta), where the two-sided density of theta is a mask's single-sideband level L(f).

    Args:
        mask: Pairs of an offset in Hz and a level in dBc/Hz. It runs straight between them on a logarithmic axis, and
            stays level outside them. Or a 3GPP model: "tr38803_30ghz", "tr38803_45ghz", "tr38803_70ghz",
            "r1_163984_a" or "r1_163984_b". None is an ideal oscillator.
        sample_rate_hz: Of the samples.
        carrier_hz: A model rises by 20 dB a decade from the carrier that it was measured at. A mask does not.

    Example:
        >>> oscillator = Oscillator([[1e3, -100]], sample_rate_hz=1e6)
        >>> round(oscillator(torch.ones(1, 100_000, dtype=torch.complex64)).angle().var().item() * 1e4, 1)
        1.0
    """

    def __init__(
        self,
        mask: str | Sequence[Sequence[float]] | None = None,
        sample_rate_hz: float = 40e6,
        carrier_hz: float = 40e9,
    ) -> None:
        super().__init__()
        check_number("sample_rate_hz", sample_rate_hz, 1, 1e14)
        check_number("carrier_hz", carrier_hz, 0, 1e13)
        self.mask = None if mask is None else checked_mask("mask", mask)
        self.sample_rate_hz, self.carrier_hz = sample_rate_hz, carrier_hz
        check_mask_power("The mask", self.mask, sample_rate_hz / 2, carrier_hz)

    def density(self, offsets_hz: Tensor) -> Tensor:
        """L(f) as a ratio for each Hz."""
        return 0 * offsets_hz if self.mask is None else mask_density(self.mask, offsets_hz, self.carrier_hz)

    def forward(self, samples: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """`[batch, time]` to the same, with a new phase for each frame."""
        seed = torch.randint(2**62, (), generator=generator, device=None if generator is None else generator.device)
        random = FrameRandom(int(seed), "oscillator", 0, math.prod(samples.shape[:-1]))
        track = phase_track(self.density, self.sample_rate_hz, random, samples.shape[-1], samples.real)
        return samples * phasor(-track).view(samples.shape)
