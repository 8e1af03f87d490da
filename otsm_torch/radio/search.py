"""Looking for the frames anywhere in a recording's band, either way round, and under tones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.fft

from otsm_torch._compute import Array
from otsm_torch.formats import Recording
from otsm_torch.formats.views import InMemory, Signal
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.cutting import Burst
from otsm_torch.radio.sync import Synchroniser
from otsm_torch.settings import FrameFormat

_CHUNK = 2**14  # symbols
_NEWEST = _CHUNK - 4 * PREAMBLE  # what one chunk covers
_STEP = 1 / 3  # symbol rates between the centres that are tried
_TONE_OVER_MEDIAN = 5  # A bin of noise, or of data, is this large once in 30 million.
_MOST_PLACES = 3  # in a chunk, which holds nearly four frames of the default size
_MOST_ANNOUNCED = 8


@dataclass(frozen=True)
class Sighting:
    """A preamble. Its carrier is in symbol rates, once a mirrored spectrum is corrected."""

    start: int  # in the recording's samples
    carrier: float
    mirrored: bool


def announced_hz(recording: Recording) -> list[float]:
    """The middles of the bands that SigMF's annotations name, from the recording's centre."""

    def number(entry: dict[str, object], key: str) -> float | None:
        value = entry.get(key)
        return float(value) if isinstance(value, int | float) and abs(value) < 1e15 else None

    found, captures = [], recording.metadata.get("captures", [])
    for note in recording.metadata.get("annotations", [])[:1000]:
        lower, upper = (number(note, f"core:freq_{side}_edge") for side in ("lower", "upper"))
        earlier = [c for c in captures if c["core:sample_start"] <= note["core:sample_start"]] or [{}]
        if lower is not None and upper is not None:
            found.append((lower + upper) / 2 - (number(earlier[-1], "core:frequency") or 0))
    return list(dict.fromkeys(found))[:_MOST_ANNOUNCED]


def _around(spectrum: Array, middle: int, bins: int) -> Array:
    """One symbol rate of a spectrum as symbols, without its tones."""
    band = np.take(spectrum, middle + np.fft.fftfreq(bins, 1 / bins).round().astype(int), mode="wrap")
    sizes = abs(band)
    return scipy.fft.ifft(band * (sizes <= _TONE_OVER_MEDIAN * np.median(sizes)))


def _preamble_in(symbols: Array, frame: FrameFormat) -> tuple[Burst, bool] | None:
    """The first that matches where the symbols repeat best, and whether it is mirrored."""
    plain, mirror = (Synchroniser(InMemory(each), frame, 1, 0.6 * _STEP) for each in (symbols, symbols.conj()))
    for place, _ in sorted(plain.repetitions(), key=lambda found: -found[1])[:_MOST_PLACES]:
        for synchroniser in (plain, mirror):
            if burst := synchroniser.match(place):
                return burst, synchroniser is mirror
    return None


def _scan(
    signals: Sequence[Signal], rate: float, frame: FrameFormat, centres: Sequence[float], since: int = 0
) -> Iterator[Sighting]:
    length = scipy.fft.next_fast_len(round(_CHUNK * rate))
    bins, overlap = round(length / rate), round(3 * PREAMBLE * rate)
    firsts = range(since - overlap, len(signals[0]) - overlap, length - overlap) if centres else ()
    for first, signal in product(firsts, signals):
        spectrum = scipy.fft.fft(signal.read(first, length))
        for middle in (round(centre * bins) for centre in centres):
            if found := _preamble_in(_around(spectrum, middle, bins), frame):
                burst, mirrored = found
                carrier = burst.carrier + (-middle if mirrored else middle) / bins
                if (start := first + round(burst.start * length / bins)) < len(signal) - PREAMBLE * rate:
                    yield Sighting(start, (carrier + rate / 2) % rate - rate / 2, mirrored)


def sightings(
    signals: Sequence[Signal],
    rate: float,
    frame: FrameFormat,
    announced: Sequence[float] = (),
    *,
    hurried: bool = False,
) -> Iterator[Sighting]:
    """At any antenna, for `rate` samples a symbol: first where it is announced, then in the middle, then outwards.

    In a hurry, it looks outwards only in the newest samples.
    """
    likely = [*(sign * centre for centre in announced if abs(centre) < rate / 2 for sign in (1, -1)), 0.0]
    yield from _scan(signals, rate, frame, list(dict.fromkeys(likely)))
    others = [sign * k * _STEP for k in range(1, math.floor(rate / 2 / _STEP) + 1) for sign in (1, -1)]
    yield from _scan(signals, rate, frame, others, max(0, len(signals[0]) - round(_NEWEST * rate)) if hurried else 0)
