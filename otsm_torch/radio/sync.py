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
from otsm_torch.formats.views import Signal
from otsm_torch.link.front_end import LEAD, SLACK, SymbolSampler
from otsm_torch.link.pulse import PULSE_REACH
from otsm_torch.radio.air import HALF_PREAMBLE, PREAMBLE, preamble
from otsm_torch.settings import QAM_ORDERS

_CHUNK = 2**16  # symbols
_REPEAT_THRESHOLD = 0.3  # Noise alone passes about once in 10^5 tries, and the matched filter then rejects it.
_MATCH_THRESHOLD = 0.25  # the share of the energy that the preamble must explain
_LEAST_EVENNESS = 0.25  # half that of noise. A few strong samples match any sequence at some delay and carrier.
_LEAST_CONTRAST = 2.5  # over the other delays. A narrow signal matches one of the preamble's lines at all of them.
_CONTROL_LAG = HALF_PREAMBLE - 20  # A tone repeats at any lag, a preamble only at its own.
_SEARCH = 64  # symbols on either side of a candidate
_BINS = 1024
_MAX_GAP = 16  # frames without a preamble that are still taken to be part of one burst
_MAX_CARRIER = 0.025  # of the recording's sample rate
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
    burst: Burst
    instant: int  # how many samples later than its preamble says the frame was sampled
    front_end: FrontEnd | None  # If there is one, the burst's carrier went too.
    window: torch.Tensor  # the samples that it came from

    def frame(self, shift: int) -> Array:
        return self.symbols[SLACK + shift : shift - SLACK]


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
    """`reach` is the largest carrier offset that is looked for, in symbol rates."""

    def __init__(self, recording: Signal, cells: Cells, oversampling: int, reach: float | None = None) -> None:
        self._reach = _MAX_CARRIER * oversampling + 0.003 if reach is None else reach
        self.recording, self.cells, self.oversampling = recording, cells, oversampling
        self._sampler = SymbolSampler(cells.frame, oversampling)
        self.period = (cells.frame.samples + PREAMBLE) * oversampling  # from one frame to the next
        self._orders = [cells.frame.qam] if cells.frame.constellation else list(QAM_ORDERS)

    def _read(self, start: int, symbols: int, margin: int) -> torch.Tensor:
        step = self.oversampling
        return torch.from_numpy(self.recording.read(start - margin * step, (symbols + 2 * margin) * step))[None]

    def _symbols(self, start: int, count: int) -> Array:
        filtered = self._sampler.pulse.matched(self._read(start, count, PULSE_REACH))
        return filtered[0, :: self.oversampling][PULSE_REACH:-PULSE_REACH].numpy()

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
            if burst := self.match(burst.start + direction * self.period):
                yield burst

    def repetitions(self) -> Iterator[tuple[int, float]]:
        """The places where the samples repeat as a preamble's do, whatever their carrier and sense, and how well."""
        step, margin = self.oversampling, 2 * PREAMBLE
        for first in range(-_SEARCH * step, len(self.recording), _CHUNK * step):
            count = min(_CHUNK, (len(self.recording) - first) // step + 1)
            symbols = self._symbols(first - margin * step, count + 3 * margin)
            symbols = symbols - symbols.mean()
            metric = _repetition(symbols, HALF_PREAMBLE)
            metric -= (_repetition(symbols, _CONTROL_LAG)[: len(metric)] - 0.15).clip(0)
            peaks = scipy.signal.find_peaks(metric, _REPEAT_THRESHOLD, distance=PREAMBLE)[0] - margin
            yield from ((first + int(peak) * step, metric[peak + margin]) for peak in peaks if 0 <= peak < count)

    def _detected(self) -> Iterator[Burst]:
        last = -np.inf
        for place, _ in self.repetitions():
            if place > last + self.cells.frame.samples * self.oversampling and (burst := self.match(place)):
                last = burst.start
                yield burst

    def match(self, place: int) -> Burst | None:
        """Search delay and carrier offset together, adding up the energy of the channel's taps."""
        step, size = self.oversampling, 2 * HALF_PREAMBLE
        symbols = self._symbols(place - _SEARCH * step, 2 * _SEARCH + size)
        symbols = symbols - symbols.mean()
        windows = np.lib.stride_tricks.sliding_window_view(symbols / (abs(symbols).max() + 1e-300), size).astype(
            np.complex64
        )
        frequencies = np.fft.fftfreq(_BINS)
        near = abs(frequencies) <= self._reach
        lags = self.cells.frame.max_delay + 1
        for qam in self._orders:
            energy = abs(scipy.fft.fft(windows * preamble(qam)[:size].conj().astype(np.complex64), _BINS)[:, near]) ** 2
            together = sum(energy[lag : len(energy) - lags + 1 + lag] for lag in range(lags))
            delay, carrier = np.unravel_index(together.argmax(), together.shape)
            powers = abs(windows[delay]) ** 2
            even = powers.sum() ** 2 > _LEAST_EVENNESS * size * (powers**2).sum()
            sharp = together.max() > _LEAST_CONTRAST * np.median(together.max(1))
            if even and sharp and together.max() > (_MATCH_THRESHOLD * size + lags) * powers.sum():
                self._orders.sort(key=lambda order: order != qam)
                return Burst(place + (int(delay) - _SEARCH) * step, float(frequencies[near][carrier]), qam)
        return None

    def window(self, burst: Burst) -> torch.Tensor:
        """A frame's samples with the margins that the front end needs, [1, time]."""
        return self._read(burst.start + PREAMBLE * self.oversampling, self.cells.frame.samples, LEAD)

    def _stilled(self, samples: torch.Tensor, burst: Burst) -> tuple[torch.Tensor, FrontEnd | None]:
        """Without a carrier offset that is too large for the receiver."""
        step = self.oversampling
        if abs(burst.carrier) * self.cells.frame.delay_bins <= _TRACKABLE_CARRIER:
            return samples, None
        # The Rx DC and image stand still while the signal turns, so they must go before the carrier does.
        is_data = self.cells.to_samples(self.cells.data_only).repeat_interleave(step).double()
        front_end = blind_front_end(samples[:, LEAD * step : -LEAD * step].to(torch.complex128), is_data)
        turn = torch.from_numpy(np.exp(-2j * np.pi * burst.carrier / step * np.arange(samples.shape[1])))
        return (front_end.unmix(samples) * front_end.scale * turn).to(samples.dtype), front_end

    def cut(self, burst: Burst, window: torch.Tensor) -> Cut:
        """Through the front end that simulated frames pass too."""
        samples, front_end = self._stilled(window, burst)
        filtered = self._sampler.pulse.matched(samples)
        instant = self._sampler.instant(filtered)
        return Cut(self._sampler.symbols(filtered, instant, SLACK)[0].numpy(), burst, int(instant), front_end, window)

    def turned(self, cut: Cut, late: int, carrier: float, moved: float) -> Array:
        """A frame's samples, their image and a DC of 1, without this carrier, as symbols `[3, frame.samples]`.

        `moved` is the frequency that has been taken off the whole recording before.
        """
        samples, step = cut.window[0].numpy(), self.oversampling
        symbols = (cut.burst.start + np.arange(len(samples))) / step + PREAMBLE - LEAD
        dc = np.exp(-2j * np.pi * moved * symbols)
        turned = np.stack([samples, samples.conj() * dc * dc, dc]) * np.exp(-2j * np.pi * carrier * symbols)
        filtered = self._sampler.pulse.matched(torch.from_numpy(turned))
        return self._sampler.symbols(filtered, torch.full((3,), cut.instant + late * step)).numpy()

    def sampled(self, windows: torch.Tensor, bursts: list[Burst], instants: torch.Tensor) -> torch.Tensor:
        """The same for a batch, at given instants."""
        samples = torch.cat([self._stilled(window[None], burst)[0] for window, burst in zip(windows, bursts)])
        return self._sampler.symbols(self._sampler.pulse.matched(samples), instants)
