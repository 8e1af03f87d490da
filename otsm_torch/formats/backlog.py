"""The part of a stream that is still wanted, read as a recording is."""

from bisect import bisect
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.formats.pipes import BLOCK_BYTES
from otsm_torch.formats.recording import Recording, SampleType
from otsm_torch.formats.streams import Stream

_ENDLESS = 2**60
_SMALL_BYTES = 2**14  # Blocks under this size are joined.


class _Backlog:
    """A file that grows. What it has forgotten, or never got, reads as zeros."""

    def __init__(self) -> None:
        self.size = self._place = 0
        self._starts: list[int] = []
        self._blocks: list[bytes] = []

    def add(self, block: bytes) -> None:
        if (
            self._blocks
            and self._starts[-1] + len(self._blocks[-1]) == self.size
            and len(self._blocks[-1]) < _SMALL_BYTES
        ):
            self._blocks[-1] += block[:BLOCK_BYTES]
            self.size, block = self._starts[-1] + len(self._blocks[-1]), block[BLOCK_BYTES:]
        for first in range(0, len(block), BLOCK_BYTES):
            self._starts.append(self.size)
            self._blocks.append(block[first : first + BLOCK_BYTES])
            self.size += len(self._blocks[-1])

    def keep(self, spans: Iterable[tuple[int, int]]) -> None:
        kept = sorted({index for start, stop in spans for index in self._within(start, stop)})
        self._starts, self._blocks = [self._starts[k] for k in kept], [self._blocks[k] for k in kept]

    def _within(self, start: int, stop: int) -> list[int]:
        near = range(max(0, bisect(self._starts, start) - 1), bisect(self._starts, stop - 1))
        return [index for index in near if self._starts[index] + len(self._blocks[index]) > start]

    def seek(self, place: int) -> None:
        self._place = place

    def readinto(self, target: Any) -> int:
        out, start, done = np.frombuffer(target, np.uint8), self._place, 0
        for index in self._within(start, start + len(out)):
            first = max(0, self._starts[index] - start)
            part = np.frombuffer(self._blocks[index], np.uint8)[start + first - self._starts[index] :][
                : len(out) - first
            ]
            out[done:first], out[first : first + len(part)], done = 0, part, first + len(part)
        out[done:] = 0
        return len(out)


@dataclass(frozen=True)
class Arriving(Recording):
    """A recording that is as long as what has come so far. Its samples keep their numbers."""

    backlog: _Backlog = field(default_factory=_Backlog, compare=False, repr=False)

    @staticmethod
    def named(name: str, kind: SampleType, sample_rate_hz: float | None, channels: int) -> "Arriving":
        return Arriving(Path(name), kind, ((0, _ENDLESS),), sample_rate_hz, channels=channels)

    @staticmethod
    def of(stream: Stream) -> "Arriving":
        return Arriving.named(stream.name, stream.sample_type, stream.sample_rate_hz, stream.channels)

    @property
    def stride(self) -> int:
        """The bytes from one sample to the next."""
        return self.sample_type.size * self.channels

    def __len__(self) -> int:
        offset, count = self.spans[0]
        return min(count, (self.backlog.size - offset) // self.stride)

    def add(self, dropped: int, blocks: Iterable[bytes]) -> None:
        """What `Stream.take` gives."""
        self.backlog.size += dropped
        for block in blocks:
            self.backlog.add(block)

    def keep(self, spans: Iterable[tuple[int, int]], since: int) -> None:
        """Forget all but the samples from `since` on, and those with these starts and lengths."""
        every = (*spans, (since, _ENDLESS))
        self.backlog.keep((start * self.stride, (start + count) * self.stride) for start, count in every)

    def excerpt(self, start: int, count: int) -> "Arriving":
        return replace(self, spans=((start * self.stride, count),))

    def raw_bytes(self) -> Array | None:
        if self.channels > 1 or self.spans[0][1] == _ENDLESS:
            return None
        self.backlog.seek(self.spans[0][0])
        self.backlog.readinto(stored := np.empty(len(self) * self.stride, np.uint8))
        return stored

    def _opened(self) -> AbstractContextManager[Any]:
        return nullcontext(self.backlog)


class Awaited:
    """A stream, read as far as its reader asks. That reader may step back by `look_back` samples."""

    def __init__(self, stream: Stream, look_back: int) -> None:
        self._stream, self._arrived, self._look_back = stream, Arriving.of(stream), look_back

    def extent(self, count: int) -> int:
        """How many of so many first samples it has. It waits for them."""
        while len(self._arrived) < count and (taken := self._stream.take(BLOCK_BYTES)) is not None:
            self._arrived.add(*taken)
        return min(count, len(self._arrived))

    def head(self, count: int) -> Recording:
        """Of up to so many samples. Read it before they are forgotten."""
        return self._arrived.excerpt(0, self.extent(count))

    def read(self, start: int, count: int) -> Array:
        self.extent(start + count)
        self._arrived.keep([], start - self._look_back)
        return self._arrived.read(start, count)
