"""Raw samples that come in order, from a pipe or a socket. A thread reads ahead, as a radio cannot wait."""

import math
import os
import stat
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import Self

import numpy as np

from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats.archives import is_archive
from otsm_torch.formats.guessing import is_absurd, likeliest_datatype
from otsm_torch.formats.pipes import IDLE_SECONDS, STANDARD, check_not_terminal, is_pipe, read_pipe
from otsm_torch.formats.recording import MAX_CHANNELS, RAW_TYPES, SampleType
from otsm_torch.formats.wav import is_wav
from otsm_torch.formats.zeromq import Connection, is_address

MOST_SECONDS, _MOST_BYTES = 5.0, 2**28  # that wait. Past either, a live source loses all but the newest third.
_FILE_BYTES = 2**26  # that are read ahead of a source that can wait
_PACE_SECONDS, _PACE_TOLERANCE = 0.4, 0.12


def is_stream(source: str | Path) -> bool:
    return is_address(source) or is_pipe(source)


class _Pace:
    """Whether bytes come at the stated rate, twice in a row. A file comes as fast as it is read."""

    def __init__(self, bytes_a_second: float) -> None:
        self._rate, self.steady = bytes_a_second, False
        self.restart()

    def restart(self) -> None:
        self._since, self._count, self._agreed = math.nan, 0, False

    def note(self, count: int) -> None:
        now, self._count = time.monotonic(), self._count + count
        if not now - self._since < _PACE_SECONDS:
            agrees = abs(self._count / (now - self._since) / self._rate - 1) < _PACE_TOLERANCE
            self.steady |= agrees and self._agreed
            self._since, self._count, self._agreed = now, 0, agrees


class Stream:
    """Raw samples as they arrive, from `open_stream`. Close it, or use it in a `with` block.

    Attributes:
        name: For messages.
        sample_type: How they are stored.
        sample_rate_hz: As it was stated.
        channels: How many are interleaved.
        files: Those that it reads, which no output may replace.
    """

    def __init__(
        self, source: str | Path, sample_type: SampleType, sample_rate_hz: float, channels: int, live: bool | None
    ) -> None:
        self.name = "standard input" if str(source) == STANDARD else str(source)
        self.sample_type, self.sample_rate_hz, self.channels = sample_type, sample_rate_hz, channels
        self.files = () if is_address(source) else (Path("/dev/stdin" if str(source) == STANDARD else source),)
        self._bytes_a_second = sample_rate_hz * sample_type.size * channels
        self._live, self._pace, self._changed = live, _Pace(self._bytes_a_second), threading.Condition()
        self._blocks, self._held, self._dropped = deque[bytes](), 0, 0
        self._ended = self._closed = False
        self._error: Exception | None = None
        connection = Connection(str(source)) if is_address(source) else None
        blocks = read_pipe(source) if connection is None else connection.blocks()
        arguments = blocks, lambda: connection is not None and connection.cannot_wait
        threading.Thread(target=self._read, args=arguments, name="otsm_torch stream", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop reading."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    @property
    def live(self) -> bool:
        """Whether samples are dropped if they are not taken in time."""
        return self._pace.steady if self._live is None else self._live

    @property
    def seconds_behind(self) -> float:
        """Of samples that have come, and have not been taken."""
        return self._held / self._bytes_a_second

    def take(self, most: int) -> tuple[int, list[bytes]] | None:
        """The number of bytes that were dropped, and about `most` of those after them. None once it has ended.

        It waits only a moment for the first of them.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._blocks or self._ended, IDLE_SECONDS)
            if self._ended and not self._blocks:
                if self._error is not None:
                    raise self._error
                return None
            dropped, self._dropped = self._dropped, 0
            self._changed.notify_all()
            return dropped, self._oldest(most)

    def _oldest(self, count: float) -> list[bytes]:
        blocks, left = [], self._held - count
        while self._blocks and self._held > left:
            blocks.append(self._blocks.popleft())
            self._held -= len(blocks[-1])
        return blocks

    def _read(self, source: Generator[bytes, None, None], cannot_wait: Callable[[], bool]) -> None:
        try:
            with closing(source):
                checked = False
                for block in source:
                    if self._closed:
                        break
                    if block:
                        checked = checked or self._check(block)
                        self._add(block, cannot_wait())
        except Exception as error:
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _add(self, block: bytes, cannot_wait: bool) -> None:
        with self._changed:
            self._blocks.append(block)
            self._held += len(block)
            self._pace.note(len(block))
            self._pace.steady |= cannot_wait and self._held >= _MOST_BYTES  # Its sender would drop them uncounted.
            self._changed.notify_all()
            if self.live and self._held > (limit := min(_MOST_BYTES, MOST_SECONDS * self._bytes_a_second)):
                self._dropped += sum(map(len, self._oldest(self._held - limit / 3 - len(block))))
            while not (self.live or self._closed) and self._held >= (
                _MOST_BYTES if self._live is None else _FILE_BYTES
            ):
                self._pace.restart()
                self._changed.wait()

    def _check(self, head: bytes) -> bool:
        if is_wav(head) or is_archive(head) or head.startswith(b"\x93NUMPY"):
            raise InputError(
                f"{self.name} holds a file with a header, and a stream must be raw samples. Name the file."
            )
        if is_absurd(stored := np.frombuffer(head, np.uint8), self.sample_type):
            raise InputError(
                f"Many values of {self.name} are absurd. They look like datatype={likeliest_datatype(stored)}."
            )
        return True


def open_stream(
    source: str | Path, sample_rate_hz: float, datatype: str | None = None, channels: int = 1, live: bool | None = None
) -> Stream:
    """Begin to read raw samples, for `receive` or `impair`.

    Args:
        source: "-" for standard input, a FIFO, or the address of a ZeroMQ PUB or PUSH sink, as "tcp://127.0.0.1:5555".
        sample_rate_hz: Of the samples.
        datatype: By default what a FIFO's name ends in, or else cf32_le.
        channels: How many antennas are interleaved.
        live: Whether the source cannot wait, so that samples are dropped if they pile up. By default it counts as
            live once its samples have come at `sample_rate_hz` for a second.

    Example:
        >>> open_stream("rx.cf32", 20e6)
        Traceback (most recent call last):
        otsm_torch.errors.InputError: rx.cf32 is not a stream. Give -, a FIFO, or an address such as tcp://127.0.0.1:5555.
    """
    check_number("sample_rate_hz", sample_rate_hz, 1, 1e12)
    check_number("channels", channels, 1, MAX_CHANNELS, whole=True)
    check_choice("live", live, (None, True, False))
    if not is_stream(source):
        raise InputError(f"{source} is not a stream. Give -, a FIFO, or an address such as tcp://127.0.0.1:5555.")
    check_not_terminal(source, 0, "Pipe them in, as in: rtl_sdr - | otsm receive input=- datatype=cu8 ...")
    if str(source) == STANDARD and live is None and stat.S_ISREG(os.fstat(0).st_mode):
        live = False
    named = datatype or RAW_TYPES.get(Path(source).suffix.lower(), "cf32_le")
    return Stream(source, SampleType.named(RAW_TYPES.get(f".{named}", named)), sample_rate_hz, channels, live)
