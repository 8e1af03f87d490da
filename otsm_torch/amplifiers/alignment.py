"""Bringing an amplifier's input and its recorded output to the same instants."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.stats

from otsm_torch._compute import Array
from otsm_torch.amplifiers.search import PIECE, Match, strong_pieces, strongest_tone
from otsm_torch.formats.views import InMemory, Signal

MAX_CLOCK_ERROR = 3e-4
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
        first: The index of `x[0]` in the input that was given.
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
    first: int = 0


def carries_signal(x: Array) -> Array:
    """False in the idle times between bursts."""
    level = scipy.ndimage.uniform_filter1d(abs(x) ** 2, 128)
    return level > _IDLE_POWER * level.max()


def signal_power(samples: Array) -> float:
    """Over the times that carry signal."""
    return float(np.mean(abs(samples[carries_signal(samples)]) ** 2))


def recorded_window(y: Signal, match: Match, count: int, slack: int) -> tuple[int, Array, Array]:
    """Around the answer to `count` samples: its first index, its samples, and those without the DC and the carrier."""
    first = max(0, match.offset - slack)
    window = y.read(first, min(len(y), match.offset + count + slack) - first)
    window = window.conj() if match.inverted else window
    return first, window, (window - window.mean()) * np.exp(-2j * np.pi * match.carrier * np.arange(len(window)))


class Capture:
    """The part of a recording that answers an input. `aligned` is the present guess, and `redo` makes a new one.

    Only the indices `used` of the input count. `first` is the index of `x[0]` in the input that was given.
    """

    def __init__(self, x: Array, y: Signal, match: Match, used: range, first: int) -> None:
        slack = _RINGING + 64 + math.ceil(MAX_CLOCK_ERROR * len(x))
        self._first, window, stilled = recorded_window(y, match, len(x), slack)
        start, slope = _track(x, stilled, match.offset - self._first, slack, used)
        places, edge = start + np.arange(len(x)) * (1 + slope), min(_RINGING, len(window) // 32)
        self._held = np.flatnonzero((places >= edge) & (places <= len(window) - 1 - edge))
        self._times = self._held[(self._held >= used.start) & (self._held < used.stop)]
        self._spline = scipy.ndimage.spline_filter1d(
            scipy.signal.resample(window, _UPSAMPLING * len(window)), _SPLINE_ORDER, output=complex, mode="grid-wrap"
        )
        self._x, self._origin = x, first
        self.elapsed = self._times - self._times.mean()  # samples from the middle
        delay = self._first + start + slope * self._times.mean() - first
        found = {"inverted": match.inverted, "first": first + int(self._times[0])}
        self.aligned = Aligned(x[self._times], window, delay, 1, match.carrier, 1e6 * slope, **found)  # type: ignore[arg-type]
        self.redo()
        self._settle()

    def _at(self, times: Array, guess: Aligned) -> tuple[Array, Array, Array]:
        """What was recorded, the factor that takes the carrier and the gain off it, and the amplifier's output."""
        elapsed = times - self._times.mean()
        places = times + self._origin + guess.delay - self._first + 1e-6 * guess.clock_error_ppm * elapsed
        recorded = scipy.ndimage.map_coordinates(
            self._spline, _UPSAMPLING * places[None], order=_SPLINE_ORDER, mode="grid-wrap", prefilter=False
        )
        drift = 10 ** (guess.drift_db / 20 * (elapsed - self.elapsed[-1]) / len(self._times))
        factor = np.exp(-2j * np.pi * guess.carrier * elapsed) / (guess.gain * drift)
        return recorded, factor, (recorded - guess.dc * guess.gain - guess.image * recorded.conj()) * factor

    def redo(self, **changes: complex) -> None:
        guess = replace(self.aligned, **changes)  # type: ignore[arg-type]
        self.recorded, self.factor, output = self._at(self._times, guess)
        self.aligned = replace(guess, y=output)

    def whole(self) -> Aligned:
        """With the samples that are not used, aligned as the others are."""
        output = self._at(self._held, self.aligned)[2]
        return replace(self.aligned, x=self._x[self._held], y=output, first=self._origin + int(self._held[0]))

    def _settle(self) -> None:
        """The carrier, the delay and the gain, from the whole capture."""
        x = self.aligned.x
        self.redo(carrier=self.aligned.carrier + strongest_tone(self.aligned.y * (x - x.mean()).conj())[0])
        delay = self.aligned.delay + _peak(x, self.aligned.y, 0, 2)
        self.redo(delay=delay if abs(delay - round(delay)) > _MIN_FRACTION else float(round(delay)))
        self.redo(gain=complex(np.vdot(x, self.aligned.y) / np.vdot(x, x)))


def _peak(x: Array, y: Array, expected: int, reach: int) -> float:
    """Where x starts in y, to a hundredth of a sample."""
    first, fine = expected - reach - 32, np.linspace(-0.5, 0.5, 101)
    stretch = InMemory(y).read(first, len(x) + 2 * (reach + 32))
    correlation = scipy.signal.correlate(stretch, x - x.mean(), "valid")
    peak = 32 + int(abs(correlation[32:-32]).argmax())
    near = np.arange(-32, 33)
    weights = np.sinc(fine[:, None] - near) * np.cos(np.pi * (fine[:, None] - near) / 66) ** 2
    return first + peak + float(fine[abs(weights @ correlation[peak + near]).argmax()])


def _track(x: Array, y: Array, offset: int, reach: int, used: range) -> tuple[float, float]:
    """The line that the delay follows: its start and its slope."""
    first = max(used.start, -offset)
    part = x[first : min(used.stop, len(y) - offset)]
    size = min(PIECE, len(part))
    starts = strong_pieces(InMemory(part), size, 64)
    delays = [_peak(part[k : k + size], y, offset + first + k, reach - 64) - first - k for k in starts]
    times = first + np.array(starts) + size / 2
    slope = float(scipy.stats.siegelslopes(delays, times).slope) if len(starts) > 1 else 0.0
    slope *= abs(slope) < 2 * MAX_CLOCK_ERROR
    return float(np.median(delays - slope * times)), slope
