"""What a recording's values show without decoding it: where its bursts are, how strong, and whether they clip."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.formats.clipping import at_full_scale
from otsm_torch.formats.views import Signal

WINDOW = 256  # samples over which a level is measured
CLIPPED = 1e-3  # a share of the samples. The pilots clip first, and so few of them do no harm.
_BLOCK = 2**18
_STEP_DB, _LOWEST_DB, _STEPS = 0.25, -640, 5200
_BURST_DB = 6  # the least by which a burst stands over the floor
_FLAT_DB, _FLAT_SHARE = 2, 0.7  # So many of the gaps' windows lie this near their median. A fade's do not.


@dataclass(frozen=True)
class Level:
    """Of a recording's bursts, or of all that is not silent if it has no gaps.

    Attributes:
        rms: Their RMS amplitude.
        share: Of the recording, that they take.
        gap_power: Under this a window belongs to a gap; 0 if there are none.
    """

    rms: float
    share: float
    gap_power: float


def _blocks(signal: Signal) -> Iterator[Array]:
    for start in range(0, len(signal), _BLOCK):
        yield signal.read(start, -(-min(_BLOCK, len(signal) - start) // WINDOW) * WINDOW).reshape(-1, WINDOW)


def _median(weights: Array, share: float = 0.5) -> int:
    return int(np.searchsorted(np.cumsum(weights), share * weights.sum()))


def _gap_power(signal: Signal) -> float:
    """Half way, in decibels, between a flat floor and the bursts. A DC does not count."""
    counts, powers = np.zeros(_STEPS), 10 ** ((_LOWEST_DB + _STEP_DB * np.arange(_STEPS)) / 10)
    for windows in _blocks(signal):
        spread = windows.var(1)
        counts += np.bincount(np.searchsorted(powers, spread[spread > 0]).clip(0, _STEPS - 1), minlength=_STEPS)
    floor = _median(counts, 0.02)
    strong = counts * powers * (np.arange(_STEPS) > floor + _BURST_DB / _STEP_DB)
    if not strong.any():
        return 0.0
    middle = (floor + _median(strong)) // 2
    gaps = counts[: middle + 1]
    near = abs(np.arange(len(gaps)) - _median(gaps)) <= _FLAT_DB / _STEP_DB
    return float(powers[middle]) if gaps[near].sum() >= _FLAT_SHARE * gaps.sum() else 0.0


def in_bursts(samples: Array, gap_power: float) -> Array:
    """For whole windows of samples."""
    strong = samples.reshape(-1, WINDOW).var(1) >= gap_power
    return np.repeat(strong, WINDOW) & (samples.ravel() != 0)


def level_of(signal: Signal) -> Level:
    """A window at a burst's edge is partly gap, so it counts only if the bursts are too short to have any other."""
    gap_power, sums = _gap_power(signal), np.zeros((2, 2))
    for windows in _blocks(signal):
        strong = np.pad(windows.var(1) >= gap_power, 1, mode="edge")
        for row, chosen in zip(sums, (strong[1:-1], strong[:-2] & strong[1:-1] & strong[2:])):
            row += np.sum(abs(windows[chosen]) ** 2), np.count_nonzero(windows[chosen])
    energy, count = sums[int(sums[1, 1] > sums[0, 1] / 4)]
    return Level(math.sqrt(energy / max(count, 1)), float(sums[0, 1] / max(len(signal), 1)), gap_power)


def strongest(signal: Signal, count: int) -> tuple[int, int]:
    """The start and the length of the stretch of up to `count` samples that has most energy, to a quarter of that."""
    step, best, recent = max(1, count // 4), (-1.0, 0), [0.0] * 4
    for start in range(0, len(signal), step):
        recent = [*recent[1:], float(signal.read(start, min(step, len(signal) - start)).var())]
        best = max(best, (sum(recent), -max(0, start - 3 * step)))
    return -best[1], min(count, len(signal) + best[1])


def clipped_share(samples: Array) -> float:
    return float(at_full_scale(samples).mean())
