"""Affine frequency division multiplexing (Bemani, Ksairi and Kountouris), and its embedded pilot."""

import copy
import math
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from otsm_torch._compute import constant, phasor, pinned
from otsm_torch.errors import InputError
from otsm_torch.frames.layouts import Layout
from otsm_torch.frames.waveforms import Waveform
from otsm_torch.settings import FrameFormat
from otsm_torch.settings.frame import usual_doppler_bins

_MARGIN_BINS = 2  # k, for the leakage of a fractional Doppler. More leaks less, and lengthens the pilot's guard.


def tap_spacing(doppler_bins: int) -> int:
    """2 (a + k) + 1: how many symbols a delay of one sample moves each symbol by."""
    return 2 * (doppler_bins + _MARGIN_BINS) + 1


@constant
def _chirps(size: int, spacing: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """exp(2j pi c n^2) for c1 and for c2. Whole cycles are taken off first, which keeps the precision."""
    squares = torch.arange(size, device="cpu").square()
    first = phasor((spacing * squares % (2 * size)).double() * (math.pi / size))
    return first.to(device, dtype), phasor(squares.double() * (2 / size**2)).to(device, dtype)


class ChirpPilot(Layout):
    """The first symbol is the pilot. It has (l_max + 1)(2 (a + k) + 1) - 1 empty symbols on either side."""

    normalised = True
    reads = ("pilot_excess_db",)

    def _empty_symbols(self, frame: FrameFormat) -> int:
        return (frame.max_delay + 1) * tap_spacing(frame.doppler_bins) - 1

    def _distance(self, frame: FrameFormat) -> np.ndarray:
        """Of each symbol from the pilot, around the circle, `[N, D]`."""
        index = np.arange(size := frame.sequency_bins * frame.data_rows).reshape(frame.sequency_bins, -1)
        return np.minimum(index, size - index)

    def reserved(self, frame: FrameFormat) -> ArrayLike:
        return self._distance(frame) <= self._empty_symbols(frame)

    def pilot_symbols(self, frame: FrameFormat) -> ArrayLike:
        displaced = 2 * self._empty_symbols(frame) + 1
        return (self._distance(frame) == 0) * math.sqrt(10 ** (frame.pilot_excess_db / 10) * displaced)

    def default_guard(self, frame: FrameFormat) -> int:
        return 0

    def check(self, frame: FrameFormat) -> None:
        if frame.pilot and np.all(self.reserved(frame)):
            raise InputError(
                f"AFDM's pilot needs {self._empty_symbols(frame)} empty symbols on either side, which leaves no data. "
                "Lower max_doppler or max_delay, enlarge the frame, or choose the layout superimposed."
            )


@pinned
class Afdm(Waveform):
    """s = L(c1)^H F^H L(c2)^H x over the whole frame of K = M N symbols, with L(c) = diag(exp(-2j pi c n^2)).

    c1 = (2 (a + 2) + 1) / (2 K) for the frame format's `max_doppler` of a bins, and c2 = 1 / (pi K^2).
    """

    layouts: ClassVar = {"embedded": ChirpPilot}
    _doppler_bins: int | None = None

    def fitted_to(self, frame: FrameFormat) -> "Afdm":
        fitted = copy.copy(self)
        fitted._doppler_bins = frame.doppler_bins
        return fitted

    def _chirps(self, values: Tensor) -> tuple[Tensor, Tensor]:
        blocks, rows = values.shape[-2:]
        bins = usual_doppler_bins(blocks) if self._doppler_bins is None else self._doppler_bins
        return _chirps(blocks * rows, tap_spacing(bins), values.dtype.to_complex(), values.device)

    def forward(self, symbols: Tensor) -> Tensor:
        first, second = self._chirps(symbols)
        return (first * torch.fft.ifft(second * symbols.flatten(-2), norm="ortho")).view(symbols.shape)

    def demodulate(self, samples: Tensor) -> Tensor:
        first, second = self._chirps(samples)
        return (second.conj() * torch.fft.fft(first.conj() * samples.flatten(-2), norm="ortho")).view(samples.shape)

    def prefix_sign(self, frame: FrameFormat) -> int:
        """The chirp-periodic prefix has exp(-2j pi c1 (K^2 + 2 K n)). With 2 K c1 odd, that is (-1)^K."""
        return (-1) ** (frame.delay_bins * frame.sequency_bins)

    def check(self, frame: FrameFormat) -> None:
        if frame.zero_rows:
            raise InputError(
                f"AFDM's chirps run through the whole frame, and {frame.zero_rows} guard rows in each block would cut "
                "them. Choose the layout embedded or superimposed, and leave guard_rows unset."
            )
