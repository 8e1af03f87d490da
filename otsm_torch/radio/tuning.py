"""A recording as the receiver needs it: the right way round, centred, at whole samples a symbol, and without tones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
import torch

from otsm_torch._compute import Array
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.formats.views import Resampled, Signal
from otsm_torch.link.pulse import ROLL_OFF

NOTCH_SYMBOLS = (8192, 512)  # A long mean takes little of the signal; a short one follows a tone that wanders.
_MEASURED_SYMBOLS = 2**15
_MOST_TONES = 8
_LEAST_TONE = 0.02  # of the signal's power. Each of the pilots' own lines has a quarter of that.
_OVER_NEIGHBOURS = 4  # A line of the pilots has others like it at their rate.
_REACH = 0.7  # symbol rates from the carrier, past which the matched filter takes a tone
_MAIN_LOBE = 12  # bins, with the window and the padding used here


@dataclass(frozen=True)
class Tuning:
    """What is undone, in this order. Frequencies are in symbol rates.

    Attributes:
        samples_per_symbol: Of the recording.
        oversampling: Of the result.
        mirrored: Whether the spectrum is, as when I and Q are swapped.
        dc: The receiver's. It and the image stand still while the signal is moved, so they go first.
        image: The receiver's.
        shift: Where the signal lies.
        tones: Each one's frequency after the shift, and its power over the signal's.
        notch_symbols: Over how many a tone is measured.
    """

    samples_per_symbol: float
    oversampling: int
    mirrored: bool = False
    dc: complex = 0j
    image: complex = 0j
    shift: float = 0.0
    tones: tuple[tuple[float, float], ...] = ()
    notch_symbols: int = NOTCH_SYMBOLS[0]

    @property
    def resamples(self) -> bool:
        return self.samples_per_symbol != self.oversampling

    def of(self, recording: Signal) -> Signal:
        signal = _Shifted(recording, self) if self.mirrored or self.shift else recording
        if self.resamples:
            narrower = min(self.samples_per_symbol, self.oversampling)
            passed = min(0.94, (1.1 + ROLL_OFF) / narrower)
            signal = Resampled(signal, self.oversampling / self.samples_per_symbol, passed)
        return _Notched(signal, self) if self.tones else signal

    def undone(self, symbol_rate_hz: float) -> dict[str, Any]:
        """For the report."""
        tones = [
            {"frequency_hz": (place + self.shift) * symbol_rate_hz, "power_dbc": 10 * float(np.log10(power))}
            for place, power in self.tones
        ]
        return {
            "mirrored": self.mirrored,
            "shift_hz": self.shift * symbol_rate_hz,
            "resampled_from_hz": self.samples_per_symbol * symbol_rate_hz if self.resamples else None,
            "tones": tones,
        }


@dataclass(frozen=True)
class _Shifted:
    source: Signal
    tuning: Tuning

    def __len__(self) -> int:
        return len(self.source)

    def read(self, start: int, count: int) -> Array:
        tuning, samples, times = self.tuning, self.source.read(start, count), np.arange(start, start + count)
        samples = (samples.conj() if tuning.mirrored else samples) - tuning.dc * ((times >= 0) & (times < len(self)))
        rotation = np.exp(-2j * np.pi * (tuning.shift / tuning.samples_per_symbol) * times)
        return (samples - tuning.image * samples.conj()) * rotation


@dataclass(frozen=True)
class _Notched:
    """Each tone is brought to rest, averaged with a triangular window, and taken off."""

    source: Signal
    tuning: Tuning

    def __len__(self) -> int:
        return len(self.source)

    @cached_property
    def _size(self) -> int:
        return self.tuning.notch_symbols * self.tuning.oversampling + 1

    def _mean(self, values: Array) -> Array:
        return scipy.ndimage.uniform_filter1d(scipy.ndimage.uniform_filter1d(values, self._size), self._size)

    def read(self, start: int, count: int) -> Array:
        times = np.arange(start - self._size, start + count + self._size)
        inside = (times >= 0) & (times < len(self))
        samples, weight = self.source.read(times[0], len(times)), inside / self._mean(1.0 * inside).clip(1e-3)
        for place, _ in self.tuning.tones:
            rotation = np.exp(2j * np.pi * place / self.tuning.oversampling * times)
            samples = samples - self._mean(samples * rotation.conj()) * weight * rotation
        return samples[self._size : self._size + count]


def shifted_to(tuning: Tuning, recording: Signal, start: int, shift: float) -> Tuning:
    """With the receiver's DC and image, measured blindly from a burst's start on."""
    count = min(round(_MEASURED_SYMBOLS * min(tuning.samples_per_symbol, 32)), len(recording) - max(0, start))
    samples = torch.from_numpy(recording.read(max(0, start), count))[None]
    found = blind_front_end(samples.conj() if tuning.mirrored else samples, torch.ones(count, dtype=torch.float64))
    image = complex(found.image)  # A station on the receiver's own frequency may pass for a huge one.
    return replace(tuning, dc=complex(found.dc), image=image * (abs(image) < 0.3), shift=shift)


def tones_in(
    signal: Signal, oversampling: int, start: int, carrier: float, block: int
) -> tuple[tuple[float, float], ...]:
    """The lines near a burst that are not its own. The receiver itself takes the DC, and a carrier leak.

    `carrier` is in symbol rates, and `block` is the symbols from one pilot to the next.
    """
    start = max(0, min(start, len(signal) - _MEASURED_SYMBOLS * oversampling))
    samples = signal.read(start, min(_MEASURED_SYMBOLS * oversampling, len(signal) - start))
    window = np.blackman(len(samples))
    powers = abs(scipy.fft.fft((samples - np.average(samples, weights=window)) * window, 4 * len(samples))) ** 2
    places = np.fft.fftshift(np.fft.fftfreq(len(powers), 1 / oversampling))
    powers = np.fft.fftshift(powers) * (abs(places - carrier) < _REACH)
    spacing, lines = max(4 * _MAIN_LOBE, round(len(powers) / oversampling / block)), []
    for _ in range(2 * _MOST_TONES):
        peak = int(powers.argmax())
        around = np.arange(peak - _MAIN_LOBE, peak + _MAIN_LOBE + 1) % len(powers)
        sides = (np.take(powers, peak + side * np.arange(spacing // 2, 3 * spacing), mode="wrap") for side in (1, -1))
        if powers[peak] <= _OVER_NEIGHBOURS * min(side.max() for side in sides):
            break
        offset = np.average(np.arange(len(around)), weights=powers[around]) - _MAIN_LOBE
        lines.append((float(places[peak] + offset * (places[1] - places[0])), float(powers[around].sum())))
        powers[around] = 0
    tones = [(place, power / (float(powers.sum()) + 1e-300)) for place, power in lines]
    own = 0.25 / block  # how far a burst's carrier may be from where its preamble puts it
    return tuple(t for t in tones if t[1] > (1 if abs(t[0] - carrier) < own else _LEAST_TONE))[:_MOST_TONES]
