"""Finding frames in a recording.

Every frame has its own preamble, so a recording can start anywhere and a clock error never builds up.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain

import numpy as np
import scipy.fft
import scipy.signal
import torch

from otsm_torch._compute import Array
from otsm_torch.formats.views import Signal
from otsm_torch.radio.air import HALF_PREAMBLE, PREAMBLE, preamble
from otsm_torch.radio.cutting import Burst, Cutter
from otsm_torch.settings import QAM_ORDERS, FrameFormat

_CHUNK = 2**16  # symbols
_REPEAT_THRESHOLD = 0.3  # Noise alone passes about once in 10^5 tries, and the matched filter then rejects it.
_MATCH_THRESHOLD = 0.25  # the share of the energy that the preamble must explain
_FOLLOWER_THRESHOLD = 0.6  # the same without a wide search. Half a preamble after a pause explains 0.5.
_LEAST_EVENNESS = 0.25  # half that of noise. A few strong samples match any sequence at some delay and carrier.
_LEAST_CONTRAST = 2.5  # over the other delays. A narrow signal matches one of the preamble's lines at all of them.
_CONTROL_LAG = HALF_PREAMBLE - 20  # A tone repeats at any lag, a preamble only at its own.
_SEARCH = 64  # symbols on either side of a candidate
_BINS, _SIZE = 1024, 2 * HALF_PREAMBLE
_NEAR, _NEAR_BINS = 12, 4  # symbols and bins on either side of where a frame is due
_MOST_FOLLOWERS = 256  # at once
MAX_GAP = 16  # frames without a preamble that are still taken to be part of one burst
_MAX_CARRIER = 0.025  # of the recording's sample rate


def _window_sums(values: Array, size: int) -> Array:
    totals = np.r_[0, np.cumsum(values)]
    return totals[size:] - totals[:-size]


def _repetition(symbols: Array, lag: int) -> Array:
    """The correlation coefficient of each half-preamble's worth of symbols with the one `lag` later."""
    sums, energy = _window_sums(symbols, HALF_PREAMBLE), _window_sums(abs(symbols) ** 2, HALF_PREAMBLE)
    variance = energy - abs(sums) ** 2 / HALF_PREAMBLE
    products = _window_sums(symbols[:-lag].conj() * symbols[lag:], HALF_PREAMBLE)
    covariance = products - sums[:-lag].conj() * sums[lag:] / HALF_PREAMBLE
    return 2 * abs(covariance) / (variance[:-lag] + variance[lag:] + 1e-10 * energy.max() + 1e-300)


def _scaled(symbols: Array) -> Array:
    """Each row with a peak of 1, in single precision."""
    return (symbols / (abs(symbols).max(1, keepdims=True) + 1e-300)).astype(np.complex64)


def _windows(symbols: Array) -> Array:
    """A preamble's length of each row at every delay."""
    return np.lib.stride_tricks.sliding_window_view(symbols, _SIZE, 1)


@lru_cache(8)
def _matched_filters(qam: int, bins: range, delays: int) -> Array:
    """For the preamble at each delay and carrier, `[symbols, delays x carriers]`, as a real matrix on pairs."""
    rotations = np.exp(-2j * np.pi / _BINS * np.outer(np.arange(_SIZE), bins)) * preamble(qam)[:_SIZE, None].conj()
    filters = np.hstack([np.pad(rotations, ((delay, delays - 1 - delay), (0, 0))) for delay in range(delays)])
    return np.stack([filters, 1j * filters], 1).astype(np.complex64).view(np.float32).reshape(2 * len(filters), -1)


class Synchroniser:
    """`reach` is the largest carrier offset that is looked for, in symbol rates."""

    def __init__(self, recording: Signal, frame: FrameFormat, oversampling: int, reach: float | None = None) -> None:
        self._reach = _MAX_CARRIER * oversampling + 0.003 if reach is None else reach
        self.recording, self.frame, self.oversampling = recording, frame, oversampling
        self._cutter = Cutter([recording], frame, oversampling)
        self.period = (frame.samples + PREAMBLE) * oversampling  # from one frame to the next
        self._orders = [frame.qam] if frame.constellation else list(QAM_ORDERS)

    def bursts(self, last: Burst | None = None, since: int = 0) -> Iterator[Burst]:
        """In order, after the `last` one. The search has already come as far as the sample `since`.

        A fade can hide a preamble, so the places next to those that were found are tried as well.
        """
        for burst in self._detected(last, since):
            apart = round((burst.start - last.start) / self.period) if last else 0
            if last and 0 < apart <= MAX_GAP and abs(burst.start - last.start - apart * self.period) < _SEARCH:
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
            if burst := self.match(burst.start + direction * self.period):
                yield burst

    def repetitions(
        self, searched: Callable[[], float] = lambda: -np.inf, since: int = 0
    ) -> Iterator[tuple[int, float]]:
        """The places where the samples repeat as a preamble's do, whatever their carrier and sense, and how well.

        Stretches that end before the place that `searched` gives are left out.
        """
        step, margin = self.oversampling, 2 * PREAMBLE
        for first in range(since - _SEARCH * step, len(self.recording), _CHUNK * step):
            count = min(_CHUNK, (len(self.recording) - first) // step + 1)
            if first + count * step < searched():
                continue
            (symbols,) = self._cutter.symbols([first - margin * step], count + 3 * margin)
            metric = _repetition(symbols, HALF_PREAMBLE)
            metric -= (_repetition(symbols, _CONTROL_LAG)[: len(metric)] - 0.15).clip(0)
            peaks = scipy.signal.find_peaks(metric, _REPEAT_THRESHOLD, distance=PREAMBLE)[0] - margin
            yield from ((first + int(peak) * step, metric[peak + margin]) for peak in peaks if 0 <= peak < count)

    def _detected(self, last: Burst | None, since: int) -> Iterator[Burst]:
        def free() -> float:
            """Where the last frame ends."""
            return last.start + self.frame.samples * self.oversampling if last else -np.inf

        for burst in self._followers(last) if last else ():
            yield (last := burst)
        for place, _ in self.repetitions(free, since):
            if place > free() and (first := self.match(place)):
                for burst in chain([first], self._followers(first)):
                    yield (last := burst)

    def _followers(self, last: Burst) -> Iterator[Burst]:
        """The frames that come right after, for as long as each is near where it is due. That needs no wide search."""
        step, count, max_delay = self.oversampling, 1, self.frame.max_delay
        near = _NEAR + max_delay
        while True:
            places = last.start + self.period * np.arange(1, count + 1)
            middle = round(last.carrier * _BINS)
            bins = range(middle - _NEAR_BINS, middle + _NEAR_BINS + 1)
            symbols = _scaled(self._cutter.symbols((places - near * step).tolist(), 2 * near + _SIZE))
            filters = torch.from_numpy(_matched_filters(last.qam, bins, 2 * near + 1))
            spectra = (torch.from_numpy(symbols.view(np.float32)) @ filters).numpy().view(np.complex64)
            energy = abs(spectra.reshape(count, -1, len(bins))) ** 2
            delays, carriers, are_preambles = self._peaks(_windows(symbols), energy, _FOLLOWER_THRESHOLD)
            kept = 0
            for place, delay, carrier, is_preamble in zip(places.tolist(), delays.tolist(), carriers, are_preambles):
                inside = 0 < delay <= 2 * near - max_delay - 1 and 0 < carrier < 2 * _NEAR_BINS
                if not (is_preamble and inside and abs(bins[carrier]) <= self._reach * _BINS):
                    break
                last, kept = Burst(place + (delay - near) * step, bins[carrier] / _BINS, last.qam), kept + 1
                yield last
            if not kept:
                return
            count = min(2 * kept, _MOST_FOLLOWERS)

    def _peaks(self, windows: Array, energy: Array, share: float) -> tuple[Array, Array, Array]:
        """The best delay and carrier in each `[places, delays, carriers]`, and whether a preamble is there.

        The energy of the channel's taps is added up.
        """
        lags, each = self.frame.max_delay + 1, np.arange(len(energy))
        together = np.sum([energy[:, lag : energy.shape[1] - lags + 1 + lag] for lag in range(lags)], 0)
        delay, carrier = np.unravel_index(together.reshape(len(each), -1).argmax(1), together.shape[1:])
        best, powers = together[each, delay, carrier], abs(windows[each, delay]) ** 2
        is_even = powers.sum(1) ** 2 > _LEAST_EVENNESS * _SIZE * (powers**2).sum(1)
        stands_out = best > _LEAST_CONTRAST * np.median(together.max(2), 1)
        explains_enough = best > (share * _SIZE + lags) * powers.sum(1)
        return delay, carrier, is_even & stands_out & explains_enough

    def match(self, place: int) -> Burst | None:
        """Search delay and carrier offset together."""
        windows = _windows(_scaled(self._cutter.symbols([place - _SEARCH * self.oversampling], 2 * _SEARCH + _SIZE)))
        frequencies = np.fft.fftfreq(_BINS)
        near = abs(frequencies) <= self._reach
        for qam in self._orders:
            spectra = scipy.fft.fft(windows * preamble(qam)[:_SIZE].conj().astype(np.complex64), _BINS)
            (delay,), (carrier,), (sure,) = self._peaks(windows, abs(spectra[..., near]) ** 2, _MATCH_THRESHOLD)
            if sure:
                self._orders.sort(key=lambda order: order != qam)
                return Burst(place + (int(delay) - _SEARCH) * self.oversampling, float(frequencies[near][carrier]), qam)
        return None


def bursts_at_any(antennas: Sequence[Synchroniser], last: Burst | None, since: int) -> Iterator[Burst]:
    """In order, and each once."""
    free = -np.inf
    for burst in heapq.merge(*(each.bursts(last, since) for each in antennas), key=lambda burst: burst.start):
        if burst.start > free:
            free = burst.start + _SEARCH * antennas[0].oversampling
            yield burst
