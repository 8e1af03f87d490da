"""Putting a file together from its packets."""

from collections import Counter
from typing import IO

import numpy as np

from otsm_torch.radio.demodulate import Arrival, Demodulator

_MAX_CLOCK_ERROR = 1e-3  # A frame further than this from its place belongs to another burst.
_LEAST_TIMED = 16  # frames


class _Clock:
    """A running regression of where frames arrive against where they should."""

    def __init__(self) -> None:
        self._sums = np.zeros(5)

    def add(self, first: Arrival, arrival: Arrival) -> None:
        due = arrival.packet.sequence - first.packet.sequence
        late = arrival.place - first.place - due
        if abs(late) <= _MAX_CLOCK_ERROR * (abs(due) + 4):
            self._sums += np.array([1, due, late, due * due, due * late], float)

    def error_ppm(self) -> float | None:
        count, due, late, due_squared, product = self._sums
        covariance, variance = count * product - due * late, count * due_squared - due * due
        return float(1e6 * covariance / variance) if count >= _LEAST_TIMED and variance > 0 else None


class Assembly:
    """The first file whose packets arrive, written as they do. The clock is read from the attempt that brings it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.first: Arrival | None = None
        self._file, self.missing, self.clock = file, np.ones(0, bool), _Clock()
        self._timed: Demodulator | None = None
        self._foreign = Counter[Demodulator]()

    @property
    def whole(self) -> bool:
        return self.first is not None and not self.missing.any()

    @property
    def foreign(self) -> int:
        """The frames of other files, in the attempt that saw most."""
        return max(self._foreign.values(), default=0)

    def take(self, frames: Demodulator, self_calibrate: bool) -> None:
        for arrival in frames.arrivals(self_calibrate=self_calibrate):
            packet = arrival.packet
            if self.first is None:
                self._file.truncate(packet.file_bytes)
                self.missing = np.ones(-(-packet.file_bytes // arrival.payload_bytes), bool)
                self.first, self._timed = arrival, frames
            if arrival.file != self.first.file:
                self._foreign[frames] += 1
                continue
            self._file.seek(packet.sequence * arrival.payload_bytes)
            self._file.write(packet.payload)
            self.missing[packet.sequence] = False
            if frames is self._timed:
                self.clock.add(self.first, arrival)

    def is_cut_off(self) -> bool:
        """Whether the samples end before the file's last frame is due."""
        if self.first is None or self._timed is None or not self.missing[-1]:
            return False
        return self.first.place + len(self.missing) - self.first.packet.sequence - 0.5 > self._timed.frames_long

    def gaps(self) -> list[tuple[int, int]]:
        """The first and the last byte of each."""
        assert self.first is not None
        edges = np.flatnonzero(np.diff(np.r_[False, self.missing, False])).reshape(-1, 2) * self.first.payload_bytes
        return [(int(start), min(self.first.packet.file_bytes, int(stop)) - 1) for start, stop in edges]
