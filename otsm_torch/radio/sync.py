"""Finding frames in a recording, and cutting them out at one sample a symbol.

Every frame has its own preamble, so a recording can start anywhere and a clock error never builds up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.signal
import torch

from otsm_torch._compute.kernels import Array
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import FrontEnd
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.formats.reading import Recording
from otsm_torch.radio.air import HALF_PREAMBLE, PREAMBLE, preamble, pulse

_CHUNK = 2**16  # symbols
_REPEAT_THRESHOLD = 0.3  # Noise alone passes about once in 10^5 tries, and the matched filter then rejects it.
_MATCH_THRESHOLD = 0.25  # the share of the energy that the preamble must explain
_CONTROL_LAG = HALF_PREAMBLE - 20  # A tone repeats at any lag, a preamble only at its own.
_SEARCH = 64  # symbols on either side of a candidate
_BINS = 1024
_MAX_GAP = 16  # frames without a preamble that are still taken to be part of one burst
_MAX_CARRIER = 0.025  # of the recording's sample rate
_SLACK = 8  # symbols that the pilots may move a frame's start by
# In cycles a block. Under this the receiver follows the carrier itself, and so can also refine the Rx DC and image.
_TRACKABLE_CARRIER = 0.25


@dataclass(frozen=True)
class Burst:
    start: int  # of the preamble, in the recording's samples
    carrier: float  # in cycles a symbol
    qam: int


@dataclass(frozen=True)
class Cut:
    """A frame with some slack on both sides, and what was taken off it before the receiver sees it."""

    symbols: Array
    start: int  # of the frame, in the recording's samples
    front_end: FrontEnd | None
    carrier: float

    def frame(self, shift: int) -> Array:
        return self.symbols[2 * _SLACK + shift : shift - 2 * _SLACK]


def _window_sums(values: Array, size: int) -> Array:
    totals = np.r_[0, np.cumsum(values)]
    return totals[size:] - totals[:-size]


def _repetition(symbols: Array, lag: int) -> Array:
    """The correlation coefficient of each half-preamble's worth of symbols with the one `lag` later."""
    means, energy = _window_sums(symbols, HALF_PREAMBLE), _window_sums(abs(symbols) ** 2, HALF_PREAMBLE)
    spread = energy - abs(means) ** 2 / HALF_PREAMBLE
    product = (
        _window_sums(symbols[:-lag].conj() * symbols[lag:], HALF_PREAMBLE)
        - means[:-lag].conj() * means[lag:] / HALF_PREAMBLE
    )
    return 2 * abs(product) / (spread[:-lag] + spread[lag:] + 1e-10 * energy.max() + 1e-300)


class Synchroniser:
    def __init__(self, recording: Recording, cells: Cells, oversampling: int) -> None:
        self.recording, self.cells, self.oversampling = recording, cells, oversampling
        self._taps = pulse(oversampling)
        self.period = (cells.frame.samples + PREAMBLE) * oversampling  # from one frame to the next
        self._orders = [4, 16, 64, 256]

    def _raw(self, start: int, symbols: int) -> Array:
        return self.recording.read(start - len(self._taps) // 2, symbols * self.oversampling + len(self._taps) - 1)

    def _filter(self, raw: Array) -> Array:
        return scipy.signal.oaconvolve(raw, self._taps, "valid") if self.oversampling > 1 else raw

    def bursts(self) -> Iterator[Burst]:
        """In order. A fade can hide a preamble, so the places next to those that were found are tried as well."""
        last: Burst | None = None
        for burst in self._detected():
            apart = round((burst.start - last.start) / self.period) if last else 0
            if last and 0 < apart <= _MAX_GAP and abs(burst.start - last.start - apart * self.period) < _SEARCH:
                for k in range(1, apart):
                    yield replace(last, start=last.start + (burst.start - last.start) * k // apart)
            else:
                after: list[Burst] = list(self._neighbours(last, 1, burst.start)) if last else []
                reached = [last, *after][-1].start if last else -self.period
                yield from after + list(self._neighbours(burst, -1, reached))[::-1]
            yield (last := burst)
        if last:
            yield from self._neighbours(last, 1, len(self.recording))

    def _neighbours(self, burst: Burst | None, direction: int, limit: int) -> Iterator[Burst]:
        """The unbroken run of frames on one side of a burst, short of `limit`."""
        while burst and direction * (limit - burst.start) > 1.5 * self.period:
            if burst := self._match(burst.start + direction * self.period):
                yield burst

    def _detected(self) -> Iterator[Burst]:
        step, margin, last = self.oversampling, 2 * PREAMBLE, -np.inf
        for first in range(-_SEARCH * step, len(self.recording), _CHUNK * step):
            symbols = self._filter(self._raw(first - margin * step, _CHUNK + 3 * margin))[::step]
            symbols = symbols - symbols.mean()
            metric = _repetition(symbols, HALF_PREAMBLE)
            metric -= (_repetition(symbols, _CONTROL_LAG)[: len(metric)] - 0.15).clip(0)
            for peak in scipy.signal.find_peaks(metric, _REPEAT_THRESHOLD, distance=PREAMBLE)[0] - margin:
                place = first + int(peak) * step
                if (
                    0 <= peak < _CHUNK
                    and place > last + self.cells.frame.samples * step
                    and (burst := self._match(place))
                ):
                    last = burst.start
                    yield burst

    def _match(self, place: int) -> Burst | None:
        """Search delay and carrier offset together, adding up the energy of the channel's taps."""
        step, size = self.oversampling, 2 * HALF_PREAMBLE
        symbols = self._filter(self._raw(place - _SEARCH * step, 2 * _SEARCH + size))[::step]
        symbols = symbols - symbols.mean()
        windows = np.lib.stride_tricks.sliding_window_view(symbols / (abs(symbols).max() + 1e-300), size).astype(
            np.complex64
        )
        frequencies = np.fft.fftfreq(_BINS)
        near = abs(frequencies) <= _MAX_CARRIER * step + 0.003
        lags = self.cells.frame.max_delay + 1
        for qam in self._orders:
            energy = abs(scipy.fft.fft(windows * preamble(qam)[:size].conj().astype(np.complex64), _BINS)[:, near]) ** 2
            together = scipy.signal.convolve(energy, np.ones((lags, 1)), "valid")
            delay, carrier = np.unravel_index(together.argmax(), together.shape)
            if together.max() > (_MATCH_THRESHOLD * size + lags) * (abs(windows[delay]) ** 2).sum():
                self._orders.sort(key=lambda order: order != qam)
                return Burst(place + (int(delay) - _SEARCH) * step, float(frequencies[near][carrier]), qam)
        return None

    def cut(self, burst: Burst) -> Cut:
        """Choose the sampling instant that gathers most of the pilots' energy on the taps that the receiver models."""
        frame, step, margin = self.cells.frame, self.oversampling, 3 * _SLACK
        start = burst.start + PREAMBLE * step
        raw, front_end, carrier = self._raw(start - margin * step, frame.samples + 2 * margin), None, 0.0
        if abs(burst.carrier) * frame.delay_bins > _TRACKABLE_CARRIER:
            # The Rx DC and image stand still while the signal turns, so they must go before the carrier does.
            is_data = self.cells.to_samples(self.cells.data_only).repeat_interleave(step).double()
            samples = torch.from_numpy(raw)[None]
            front_end = blind_front_end(samples[:, len(self._taps) // 2 + margin * step :][:, : len(is_data)], is_data)
            carrier = burst.carrier
            raw = (front_end.unmix(samples) * front_end.scale)[0].numpy() * np.exp(
                -2j * np.pi * carrier / step * np.arange(len(raw))
            )
        filtered = self._filter(raw)
        offsets = np.arange(-_SLACK * step, _SLACK * step + 1)
        lags = np.arange(frame.max_delay + 1)
        pilots = frame.prefix_samples + frame.pilot_row + frame.delay_bins * np.arange(frame.sequency_bins)
        rows = (filtered - filtered.mean())[offsets[:, None, None] + step * (margin + pilots[:, None] + lags)]
        # A compressed pilot is no stronger than the data, but only its echoes carry over from block to block.
        echoes = abs((rows[:, 1:] * rows[:, :-1].conj()).sum(1))
        # A slight bow in the weights centres a channel that is shorter than the window.
        best = int(offsets[(echoes @ (1 - 0.1 * (2 * lags / max(1, lags[-1]) - 1) ** 2)).argmax()])
        symbols = filtered[(margin - 2 * _SLACK) * step + best :: step][: frame.samples + 4 * _SLACK]
        return Cut(symbols, start + best, front_end, carrier)
