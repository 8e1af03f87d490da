"""Finding frames in a recording, and cutting them out at one sample a symbol.

Every frame has its own preamble, so a recording can start anywhere and a clock error never builds up.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy.fft
import scipy.signal
import torch

from otsm_torch._compute.batched import delayed_rows, padded
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import Array, use_kernel
from otsm_torch._compute.pairs import as_floats
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import FrontEnd
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.formats.views import Signal
from otsm_torch.link.front_end import LEAD, SLACK, SymbolSampler
from otsm_torch.link.pulse import PULSE_REACH, pulse
from otsm_torch.radio.air import HALF_PREAMBLE, PREAMBLE, preamble
from otsm_torch.settings import QAM_ORDERS

_CHUNK = 2**16  # symbols
_REPEAT_THRESHOLD = 0.3  # Noise alone passes about once in 10^5 tries, and the matched filter then rejects it.
_MATCH_THRESHOLD = 0.25  # the share of the energy that the preamble must explain
_LEAST_EVENNESS = 0.25  # half that of noise. A few strong samples match any sequence at some delay and carrier.
_LEAST_CONTRAST = 2.5  # over the other delays. A narrow signal matches one of the preamble's lines at all of them.
_CONTROL_LAG = HALF_PREAMBLE - 20  # A tone repeats at any lag, a preamble only at its own.
_SEARCH = 64  # symbols on either side of a candidate
_BINS, _SIZE = 1024, 2 * HALF_PREAMBLE
_NEAR, _NEAR_BINS = 12, 4  # symbols and bins on either side of where a frame is due
_MOST_DIRECT = 4  # samples a symbol. With more, the matched filter is faster by a DFT.
_MOST_FOLLOWERS = 64  # at once
_SINGLE_PRECISION, _SPARSE = (1e-8, 1e8), 37  # the sizes whose powers it holds with room to spare, in every 37th sample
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


@fused(1)
def _convolved(floats: torch.Tensor, taps: torch.Tensor) -> torch.Tensor:
    """With real taps whose middle is at lag 0."""
    return (taps * delayed_rows(floats[:, None], range(1 - taps.shape[1], taps.shape[1], 2))).sum(1)


def _windows(symbols: Array) -> Array:
    """A preamble's length of each row at every delay, with a peak of 1."""
    scaled = (symbols / (abs(symbols).max(1, keepdims=True) + 1e-300)).astype(np.complex64)
    return np.lib.stride_tricks.sliding_window_view(scaled, _SIZE, 1)


class Synchroniser:
    """`reach` is the largest carrier offset that is looked for, in symbol rates."""

    def __init__(self, recording: Signal, cells: Cells, oversampling: int, reach: float | None = None) -> None:
        self._reach = _MAX_CARRIER * oversampling + 0.003 if reach is None else reach
        self.recording, self.cells, self.oversampling = recording, cells, oversampling
        self._sampler = SymbolSampler(cells.frame, oversampling)
        self.period = (cells.frame.samples + PREAMBLE) * oversampling  # from one frame to the next
        self._orders = [cells.frame.qam] if cells.frame.constellation else list(QAM_ORDERS)

    def _read(self, starts: Sequence[int], symbols: int, margin: int) -> torch.Tensor:
        """[starts, time], in single precision unless the samples' size needs more."""
        (low, high), step = _SINGLE_PRECISION, self.oversampling
        for kind in (np.complex64, np.complex128):
            out = np.empty((len(starts), (symbols + 2 * margin) * step), kind)
            for row, start in zip(out, starts):
                row[:] = self.recording.read(start - margin * step, len(row))
            if low < abs(out[:, ::_SPARSE]).max() < high:
                break
        return torch.from_numpy(out)

    def _matched(self, samples: torch.Tensor) -> torch.Tensor:
        """Of samples with margins, so that it does not matter what lies past their ends."""
        length = samples.shape[1]
        if 1 < self.oversampling <= _MOST_DIRECT and use_kernel(samples):
            taps = torch.from_numpy(pulse(self.oversampling)).float()[None, :, None]
            return torch.view_as_complex(_convolved(as_floats(samples), taps).unflatten(1, (-1, 2)))
        spare = scipy.fft.next_fast_len(length, real=True) - length
        return self._sampler.pulse.matched(padded(samples, 0, spare))[:, :length]

    def _symbols(self, starts: Sequence[int], count: int) -> Array:
        filtered = self._matched(self._read(starts, count, PULSE_REACH))
        symbols = filtered[:, :: self.oversampling][:, PULSE_REACH:-PULSE_REACH].numpy().astype(complex)
        return symbols - symbols.mean(1, keepdims=True)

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

    def repetitions(self, searched: Callable[[], float] = lambda: -np.inf) -> Iterator[tuple[int, float]]:
        """The places where the samples repeat as a preamble's do, whatever their carrier and sense, and how well.

        Stretches that end before the place that `searched` gives are left out.
        """
        step, margin = self.oversampling, 2 * PREAMBLE
        for first in range(-_SEARCH * step, len(self.recording), _CHUNK * step):
            count = min(_CHUNK, (len(self.recording) - first) // step + 1)
            if first + count * step < searched():
                continue
            (symbols,) = self._symbols([first - margin * step], count + 3 * margin)
            metric = _repetition(symbols, HALF_PREAMBLE)
            metric -= (_repetition(symbols, _CONTROL_LAG)[: len(metric)] - 0.15).clip(0)
            peaks = scipy.signal.find_peaks(metric, _REPEAT_THRESHOLD, distance=PREAMBLE)[0] - margin
            yield from ((first + int(peak) * step, metric[peak + margin]) for peak in peaks if 0 <= peak < count)

    def _detected(self) -> Iterator[Burst]:
        free = -np.inf  # where the last frame ends
        for place, _ in self.repetitions(lambda: free):  # noqa: B023
            if place > free and (first := self.match(place)):
                for burst in chain([first], self._followers(first)):
                    free = burst.start + self.cells.frame.samples * self.oversampling
                    yield burst

    def _followers(self, last: Burst) -> Iterator[Burst]:
        """The frames that come right after, for as long as each is near where it is due. That needs no wide search."""
        step, count, max_delay = self.oversampling, 1, self.cells.frame.max_delay
        near = _NEAR + max_delay
        while True:
            places = last.start + self.period * np.arange(1, count + 1)
            bins = np.arange(-_NEAR_BINS, _NEAR_BINS + 1) + round(last.carrier * _BINS)
            symbols = self._symbols((places - near * step).tolist(), 2 * near + _SIZE)
            turns = (
                np.exp(-2j * np.pi / _BINS * np.outer(np.arange(_SIZE), bins)) * preamble(last.qam)[:_SIZE, None].conj()
            )
            windows = _windows(symbols)
            spectra = torch.from_numpy(windows.copy()) @ torch.from_numpy(turns).to(torch.complex64)
            found, kept = self._peaks(windows, abs(spectra.numpy()) ** 2), 0
            for place, (delay, carrier, sure) in zip(places, zip(*found)):
                inside = 0 < delay <= 2 * near - max_delay - 1 and 0 < carrier < 2 * _NEAR_BINS
                if not (sure and inside and abs(bins[carrier]) <= self._reach * _BINS):
                    break
                yield (last := Burst(int(place + (delay - near) * step), float(bins[carrier] / _BINS), last.qam))
                kept += 1
            if not kept:
                return
            count = min(2 * kept, _MOST_FOLLOWERS)

    def _peaks(self, windows: Array, energy: Array) -> tuple[Array, Array, Array]:
        """The best delay and carrier in each `[places, delays, carriers]`, and whether a preamble is there.

        The energy of the channel's taps is added up.
        """
        lags, each = self.cells.frame.max_delay + 1, np.arange(len(energy))
        together = np.sum([energy[:, lag : energy.shape[1] - lags + 1 + lag] for lag in range(lags)], 0)
        delay, carrier = np.unravel_index(together.reshape(len(each), -1).argmax(1), together.shape[1:])
        best, powers = together[each, delay, carrier], abs(windows[each, delay]) ** 2
        even = powers.sum(1) ** 2 > _LEAST_EVENNESS * _SIZE * (powers**2).sum(1)
        sharp = best > _LEAST_CONTRAST * np.median(together.max(2), 1)
        return delay, carrier, even & sharp & (best > (_MATCH_THRESHOLD * _SIZE + lags) * powers.sum(1))

    def match(self, place: int) -> Burst | None:
        """Search delay and carrier offset together."""
        windows = _windows(self._symbols([place - _SEARCH * self.oversampling], 2 * _SEARCH + _SIZE))
        frequencies = np.fft.fftfreq(_BINS)
        near = abs(frequencies) <= self._reach
        for qam in self._orders:
            spectra = scipy.fft.fft(windows * preamble(qam)[:_SIZE].conj().astype(np.complex64), _BINS)
            (delay,), (carrier,), (sure,) = self._peaks(windows, abs(spectra[..., near]) ** 2)
            if sure:
                self._orders.sort(key=lambda order: order != qam)
                return Burst(place + (int(delay) - _SEARCH) * self.oversampling, float(frequencies[near][carrier]), qam)
        return None

    def windows(self, bursts: Sequence[Burst]) -> torch.Tensor:
        """The frames' samples with the margins that the front end needs, [frames, time]."""
        return self._read(
            [burst.start + PREAMBLE * self.oversampling for burst in bursts], self.cells.frame.samples, LEAD
        )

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

    def _all_stilled(
        self, windows: torch.Tensor, bursts: Sequence[Burst]
    ) -> tuple[torch.Tensor, Sequence[FrontEnd | None]]:
        samples, front_ends = zip(*map(self._stilled, windows.split(1), bursts))
        return torch.cat(samples) if any(front_ends) else windows, front_ends

    def cuts(self, bursts: Sequence[Burst], windows: torch.Tensor) -> list[Cut]:
        """Through the front end that simulated frames pass too."""
        samples, front_ends = self._all_stilled(windows, bursts)
        filtered = self._matched(samples)
        instants = self._sampler.instant(filtered)
        symbols = self._sampler.symbols(filtered, instants, SLACK).numpy()
        return list(map(Cut, symbols, bursts, instants.tolist(), front_ends, windows.split(1)))

    def turned(self, cut: Cut, late: int, carrier: float, moved: float) -> Array:
        """A frame's samples, their image and a DC of 1, without this carrier, as symbols `[3, frame.samples]`.

        `moved` is the frequency that has been taken off the whole recording before.
        """
        samples, step = cut.window[0].numpy(), self.oversampling
        symbols = (cut.burst.start + np.arange(len(samples))) / step + PREAMBLE - LEAD
        dc = np.exp(-2j * np.pi * moved * symbols)
        turned = np.stack([samples, samples.conj() * dc * dc, dc]) * np.exp(-2j * np.pi * carrier * symbols)
        filtered = self._matched(torch.from_numpy(turned))
        return self._sampler.symbols(filtered, torch.full((3,), cut.instant + late * step)).numpy()

    def sampled(self, windows: torch.Tensor, bursts: list[Burst], instants: torch.Tensor) -> torch.Tensor:
        """The same for a batch, at given instants."""
        return self._sampler.symbols(self._matched(self._all_stilled(windows, bursts)[0]), instants)
