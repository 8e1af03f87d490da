"""Finding an amplifier's input in what an analyser recorded of its output."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.stats

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.views import InMemory, Signal

MAX_CLOCK_ERROR = 3e-4
_PIECE = 4096  # samples that are matched at once, so that a clock error cannot smear the match
_PIECES = 4
_CANDIDATES = 6  # places that are tried for each piece
_BLOCK = 2**20  # of the recording, searched at once
_MIN_COHERENCE = 0.5
_MIN_FRACTION = 0.05  # of a sample: a smaller delay is left to the memory terms
_UPSAMPLING, _SPLINE_ORDER = 4, 5
_RINGING = 32  # samples at the recording's ends that interpolation spoils
_IDLE_POWER = 1e-3  # of the strongest stretch


@dataclass(frozen=True)
class Aligned:
    """Input and output at the same instants, and what was taken off the output to get there.

    Attributes:
        x: The input.
        y: The output, over the linear gain.
        delay: In samples, in the middle of the capture.
        gain: Its phase is that in the middle, and its size that at the end, when the amplifier was warmest.
        carrier: The frequency by which the output was too high, in cycles a sample.
        clock_error_ppm: How much faster the analyser's clock ran.
        drift_db: How much the gain rose over the capture.
        inverted: Whether the spectrum was mirrored, as when I and Q are swapped.
        dc: The analyser's, over the gain.
        image: The analyser's.
    """

    x: Array
    y: Array
    delay: float
    gain: complex
    carrier: float = 0.0
    clock_error_ppm: float = 0.0
    drift_db: float = 0.0
    inverted: bool = False
    dc: complex = 0j
    image: complex = 0j


def carries_signal(x: Array) -> Array:
    """False in the idle times between bursts."""
    level = scipy.ndimage.uniform_filter1d(abs(x) ** 2, 128)
    return level > _IDLE_POWER * level.max()


def signal_power(samples: Array) -> float:
    """Over the times that carry signal."""
    return float(np.mean(abs(samples[carries_signal(samples)]) ** 2))


class Capture:
    """The part of a recording that answers an input. `aligned` is the present guess, and `redo` makes a new one."""

    def __init__(self, x: Array, y: Signal) -> None:
        offset, carrier, inverted = _search(x, y)
        slack = _RINGING + 64 + math.ceil(MAX_CLOCK_ERROR * len(x))
        self._first = max(0, offset - slack)
        window = y.read(self._first, min(len(y), offset + len(x) + slack) - self._first)
        window = window.conj() if inverted else window
        stilled = (window - window.mean()) * np.exp(-2j * np.pi * carrier * np.arange(len(window)))
        start, slope = _track(x, stilled, offset - self._first, slack)
        places, edge = start + np.arange(len(x)) * (1 + slope), min(_RINGING, len(window) // 32)
        self._times = np.flatnonzero((places >= edge) & (places <= len(window) - 1 - edge))
        self._spline = scipy.ndimage.spline_filter1d(
            scipy.signal.resample(window, _UPSAMPLING * len(window)), _SPLINE_ORDER, output=complex, mode="grid-wrap"
        )
        self.elapsed = self._times - self._times.mean()  # samples from the middle
        delay = self._first + start + slope * self._times.mean()
        self.aligned = Aligned(x[self._times], window, delay, 1, carrier, 1e6 * slope, inverted=inverted)
        self.redo()
        self._settle()

    def redo(self, **changes: complex) -> None:
        guess = replace(self.aligned, **changes)  # type: ignore[arg-type]
        places = self._times + guess.delay - self._first + 1e-6 * guess.clock_error_ppm * self.elapsed
        self.recorded = scipy.ndimage.map_coordinates(
            self._spline, _UPSAMPLING * places[None], order=_SPLINE_ORDER, mode="grid-wrap", prefilter=False
        )
        drift = 10 ** (guess.drift_db / 20 * (self.elapsed - self.elapsed[-1]) / len(places))
        self.factor = np.exp(-2j * np.pi * guess.carrier * self.elapsed) / (guess.gain * drift)
        cleaned = self.recorded - guess.dc * guess.gain - guess.image * self.recorded.conj()
        self.aligned = replace(guess, y=cleaned * self.factor)

    def _settle(self) -> None:
        """The carrier, the delay and the gain, from the whole capture."""
        x = self.aligned.x
        self.redo(carrier=self.aligned.carrier + _tone(self.aligned.y * (x - x.mean()).conj())[0])
        delay = self.aligned.delay + _peak(x, self.aligned.y, 0, 2)
        self.redo(delay=delay if abs(delay - round(delay)) > _MIN_FRACTION else float(round(delay)))
        self.redo(gain=complex(np.vdot(x, self.aligned.y) / np.vdot(x, x)))


def _tone(product: Array) -> tuple[float, float]:
    """The frequency of the strongest line, and its size."""
    spectrum = abs(scipy.fft.fft(product, scipy.fft.next_fast_len(8 * len(product))))
    return float(np.fft.fftfreq(len(spectrum))[spectrum.argmax()]), float(spectrum.max())


def _peak(x: Array, y: Array, expected: int, reach: int) -> float:
    """Where x starts in y, to a hundredth of a sample."""
    first, fine = expected - reach - 32, np.linspace(-0.5, 0.5, 101)
    stretch = InMemory(y).read(first, len(x) + 2 * (reach + 32))
    correlation = scipy.signal.correlate(stretch, x - x.mean(), "valid")
    peak = 32 + int(abs(correlation[32:-32]).argmax())
    near = np.arange(-32, 33)
    weights = np.sinc(fine[:, None] - near) * np.cos(np.pi * (fine[:, None] - near) / 66) ** 2
    return first + peak + float(fine[abs(weights @ correlation[peak + near]).argmax()])


def _loud_pieces(x: Array, most: int) -> tuple[list[int], int]:
    """The starts of pieces that carry signal, spread evenly, and their length."""
    size = min(_PIECE, len(x))
    starts = np.linspace(0, len(x) - size, -(-len(x) // size)).astype(int)
    energy = np.array([np.linalg.norm(x[start : start + size]) ** 2 for start in starts])
    strong = starts[energy >= energy.max() / 4]
    return strong[np.linspace(0, len(strong) - 1, min(most, len(strong))).astype(int)].tolist(), size


def _track(x: Array, y: Array, offset: int, reach: int) -> tuple[float, float]:
    """The line that the delay follows: its start and its slope."""
    first = max(0, -offset)
    part = x[first : len(y) - offset]
    starts, size = _loud_pieces(part, 64)
    delays = [_peak(part[k : k + size], y, offset + first + k, reach - 64) - first - k for k in starts]
    times = first + np.array(starts) + size / 2
    slope = float(scipy.stats.siegelslopes(delays, times).slope) if len(starts) > 1 else 0.0
    slope *= abs(slope) < 2 * MAX_CLOCK_ERROR
    return float(np.median(delays - slope * times)), slope


def _places(piece: Array, block: Array, envelope: Array) -> list[int]:
    """Where a piece may lie. The envelopes match whatever the carrier, and the samples whatever the envelope."""
    template = abs(piece) - abs(piece).mean()
    match = scipy.signal.oaconvolve(envelope, template[::-1], "valid")
    sums = (
        scipy.ndimage.uniform_filter1d(e, len(piece))[len(piece) // 2 :][: len(match)] for e in (envelope**2, envelope)
    )
    spread = next(sums) - next(sums) ** 2
    match /= np.sqrt(spread.clip(0) + 1e-6 * spread.max() + 1e-300)
    peaks = scipy.signal.find_peaks(match, 0.8 * match.max(), distance=16)[0]
    plain = abs(scipy.signal.oaconvolve(block, piece[::-1].conj(), "valid")).argmax()
    return [*peaks[np.argsort(-match[peaks])[:_CANDIDATES]].tolist(), int(plain)]


def _search(x: Array, y: Signal) -> tuple[int, float, bool]:
    """Where x starts in y, the carrier offset and the sense. Of equal matches, the one that overlaps most."""
    starts, size = _loud_pieces(x, _PIECES)
    for first in range(0, len(y), _BLOCK):
        block = y.read(first, min(len(y) - first, _BLOCK + 2 * len(x)))
        block = np.pad(block - block.mean(), size)
        envelope, found = abs(block), []
        for start in starts:
            piece = x[start : start + size] - x[start : start + size].mean()
            for place in _places(piece, block, envelope):
                received, offset = block[place : place + size], first + place - size - start
                overlap = min(len(x), len(y) - offset) - max(0, -offset)
                for inverted in (False, True):
                    carrier, match = _tone((received.conj() if inverted else received) * piece.conj())
                    coherence = match / (np.linalg.norm(received) * np.linalg.norm(piece) + 1e-300)
                    found.append((coherence, overlap, offset, carrier, inverted))
        best = max(found)[0]
        good = [entry for entry in found if entry[0] >= 0.97 * best]
        most = max(entry[1] for entry in good)
        chosen = max((e for e in good if e[1] >= 0.98 * most), key=lambda e: (round(e[0], 6), not e[4]))
        if best > _MIN_COHERENCE and (chosen[2] < first + _BLOCK or first + _BLOCK >= len(y)):
            return chosen[2:]
    raise InputError(
        "The output does not follow the input at any delay, carrier offset or sense. Check that the files are one "
        "measurement, and that they have the same sample rate or both state theirs."
    )
