"""Samples that are read a piece at a time, wherever they come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy  # It loads `signal`, which takes a second, only when that is used.

from otsm_torch._compute import Array
from otsm_torch.formats.backlog import Arriving
from otsm_torch.formats.recording import Recording

_SPLINE_RATE, _SPLINE_REACH = 3, 24
_ATTENUATION_DB = 80


class Signal(Protocol):
    def __len__(self) -> int: ...

    def read(self, start: int, count: int) -> Array:
        """`count` samples of complex128, with zeros for those before the start or past the end."""


def read_rows(signal: Signal, starts: Sequence[int], count: int, dtype: type) -> Array:
    """`count` samples from each start on, in this complex type."""
    out: Array = np.empty((len(starts), count), dtype)
    if type(signal) is Recording or type(signal) is Arriving:
        signal.read_rows(starts, out)
    else:
        for row, start in zip(out, starts):
            row[:] = signal.read(start, count)
    return out


@dataclass(frozen=True)
class InMemory:
    samples: Array

    def __len__(self) -> int:
        return len(self.samples)

    def read(self, start: int, count: int) -> Array:
        inside = self.samples[max(0, start) : max(0, start + count)].astype(complex)
        before = min(count, max(0, -start))
        return np.pad(inside, (before, count - before - len(inside)))


@dataclass(frozen=True)
class Resampled:
    """At `ratio` times the rate, with sample 0 where it was. `passed` of the narrower of the two bands is unchanged.

    A polyphase filter brings the signal to three times that band or more, and a spline to the exact instants.
    """

    source: Signal
    ratio: float
    passed: float = 0.94

    def __len__(self) -> int:
        return int(len(self.source) * self.ratio)

    @cached_property
    def _filter(self) -> tuple[int, int, Array]:
        narrower = min(1.0, self.ratio)
        up, down = math.ceil(_SPLINE_RATE * narrower), max(1, math.floor(1 / (_SPLINE_RATE * narrower)))
        count, beta = scipy.signal.kaiserord(_ATTENUATION_DB, 2 * (1 - self.passed) * narrower / up)
        return up, down, scipy.signal.firwin(count | 1, narrower / up, window=("kaiser", beta))

    def read(self, start: int, count: int) -> Array:
        up, down, taps = self._filter
        margin = (len(taps) // 2 + _SPLINE_REACH * down) // up + 1
        first = (math.floor(start / self.ratio) - margin) // down * down
        given = self.source.read(first, math.ceil((start + count) / self.ratio) + margin - first)
        dense = scipy.signal.resample_poly(given, up, down, window=taps)
        places = (np.arange(start, start + count) / self.ratio - first) * up / down
        return scipy.ndimage.map_coordinates(dense, places[None], order=5, mode="nearest")
