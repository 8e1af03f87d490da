"""Choosing the part of a capture that can be trusted."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import Capture, carries_signal
from otsm_torch.amplifiers.breaks import Break
from otsm_torch.amplifiers.changes import changes
from otsm_torch.amplifiers.descent import LEAST_SAMPLES
from otsm_torch.amplifiers.gaps import gaps
from otsm_torch.amplifiers.overloads import as_recorded, overloads
from otsm_torch.amplifiers.search import Match, find
from otsm_torch.errors import InputError
from otsm_torch.formats.samples import MAX_SAMPLES, around_peak, samples_of
from otsm_torch.formats.views import InMemory, Signal

_ENOUGH = 3 * LEAST_SAMPLES  # of a broken capture, for a model and for a predistorter's training
_MOST_CAUSES = 3


@dataclass(frozen=True)
class Inspected:
    """A capture's longest sound part.

    Attributes:
        name: For messages.
        capture: That part.
        causes: Why the rest is left out.
        samples: Of the output, as they were recorded.
        rate_ratio: Their sample rate over the input's.
    """

    name: str
    capture: Capture
    causes: tuple[str, ...]
    samples: Array
    rate_ratio: float


def _located(x: Array | Signal, y: Signal, name: str) -> tuple[Array, int, Match]:
    """The samples of the input that are used, the index of the first, and where the output follows them."""
    if isinstance(x, np.ndarray):
        return x, 0, find(InMemory(x), y)
    indices, since = range(len(x)), 0
    if len(x) > MAX_SAMPLES:
        match = find(x, y)
        indices = around_peak(x, match.overlap(x, y))
        since = max(0, match.offset + indices.start - MAX_SAMPLES)
    samples = samples_of(x, f"The input of {name}", indices)
    return samples, indices.start, find(InMemory(samples), y, since)


def _longest(strong: Array, breaks: list[Break], held: range) -> range:
    """Of the stretches between breaks, the one that carries the most signal."""
    before, stretches, start = np.r_[0, np.cumsum(strong)], [], held.start
    for each in sorted(breaks, key=lambda each: each.start):
        stretches.append(range(start, max(start, min(each.start, held.stop))))
        start = min(max(start, each.stop), held.stop)
    return max([*stretches, range(start, held.stop)], key=lambda part: before[part.stop] - before[part.start])


def _causes(breaks: list[Break], first: int) -> tuple[str, ...]:
    places: dict[str, list[int]] = {}
    for each in breaks:
        places.setdefault(each.cause, []).append(first + max(0, (each.start + each.stop) // 2))
    causes = [
        f"{cause}, near sample {found[0]:,}" + f" and in {len(found) - 1:,} more places" * (len(found) > 1)
        for cause, found in places.items()
    ]
    more = len(causes) - _MOST_CAUSES
    return (*causes[:_MOST_CAUSES], *[f"it has breaks of {more} more sizes or kinds"] * (more > 0))


def inspect(given: Array | Signal, y: Signal, needed: int, name: str) -> Inspected:
    """Warns if a part is left out, and refuses a capture that leaves too little."""
    x, first, match = _located(given, y, name)
    strong, held = carries_signal(x), match.overlap(InMemory(x), y)
    if (overlap := int(strong[held.start : held.stop].sum())) < 0.6 * needed:
        raise InputError(f"Input and output overlap in only {overlap} samples. Measure both over the same time.")
    jumps, offsets = gaps(x, y, match)
    breaks = overloads(x, y, match.offset, held) + jumps
    while True:  # A large change hides smaller ones, so what is left is looked at again.
        used, causes = _longest(strong, breaks, held) if breaks else range(len(x)), _causes(breaks, first)
        if breaks and (left := int(strong[used.start : used.stop].sum())) < max(needed, _ENOUGH):
            raise InputError(
                f"In {name}, {'; '.join(causes)}. The longest sound part has {left:,} samples, and a fit needs "
                f"{max(needed, _ENOUGH):,}. {breaks[0].fix}"
            )
        nearest = min((abs(2 * time - used.start - used.stop), offset) for time, offset in offsets.items())[1]
        capture = Capture(x, y, replace(match, offset=nearest), used, first)
        if not (found := changes(capture)):
            break
        breaks += [replace(each, start=each.start - first, stop=each.stop - first) for each in found]
    if causes:
        start, peak = capture.aligned.first, abs(capture.aligned.x).max() / abs(x).max()
        warnings.warn(
            f"In {name}, {'; '.join(causes)}. Only the input's samples {start:,} to "
            f"{start + len(capture.aligned.x):,} are used, which reach {peak:.0%} of its peak.",
            stacklevel=1,
        )
    return Inspected(name, capture, causes, *as_recorded(y, match.offset, held))
