"""Using only as many threads as pay. A thread that shares its core keeps all the others waiting at each loop's end."""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

_SAMPLES_A_THREAD = 2**16  # With fewer, waking a thread costs more than it saves.
_WATCH_SECONDS = 0.2  # The system counts in hundredths of a second.
_HARMLESS = 0.25  # of a core, that other processes may take


class _Load:
    """What other processes have lately left of the cores that this one may use. Only Linux tells."""

    def __init__(self) -> None:
        self._looked, self._others_seconds, self._free = -math.inf, 0.0, math.inf

    def free_cores(self) -> float:
        if (passed := time.monotonic() - self._looked) > _WATCH_SECONDS:
            with suppress(OSError, AttributeError, ValueError):
                cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
                rows = (line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu"))
                ticks = sum(sum(map(int, row[1:4])) for row in rows if row[0] in cores)  # user, nice and system
                others_seconds = ticks / os.sysconf("SC_CLK_TCK") - time.process_time()
                self._free = len(cores) - max(0.0, others_seconds - self._others_seconds) / passed
                self._others_seconds = others_seconds
            self._looked = time.monotonic()
        return self._free


_load = _Load()


def in_main_thread() -> bool:
    """Only it may change torch's thread pools or fork. Several threads that do so at once can wait for ever."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def with_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


@contextmanager
def spare_threads(samples: float = math.inf) -> Iterator[None]:
    """For work on so many samples: torch's threads, or fewer if the work is small or other processes are busy."""
    if torch.compiler.is_compiling() or not in_main_thread() or (most := torch.get_num_threads()) == 1:
        yield
        return
    with with_threads(max(1, int(min(most, samples / _SAMPLES_A_THREAD, _load.free_cores() + _HARMLESS)))):
        yield
