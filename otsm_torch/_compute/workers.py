"""One forked process a core. Unlike threads, they share no interpreter and never wait for each other."""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import torch

from otsm_torch._compute.cores import in_main_thread, with_threads
from otsm_torch.errors import InputError

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_PROCESS_BYTES = 2**30
_PR_SET_PDEATHSIG = 1


def can_fork() -> bool:
    """Elsewhere, the system's own libraries do not survive a fork. A daemon may have no children."""
    return sys.platform == "linux" and in_main_thread() and not multiprocessing.current_process().daemon


def _memory_bytes() -> int:
    """Of the machine, or what a container or a scheduler's job is held to."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, place = line.split(":", 2)
            root, name = ("memory", "memory.limit_in_bytes") if "memory" in kinds else ("", "memory.max")
            for group in (Path(place), *Path(place).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{root}{group}", name).read_text()))
    return min(limits)


def usual_processes() -> int:
    """One for each of torch's threads, as far as the memory holds them beside this one."""
    return max(1, min(torch.get_num_threads(), _memory_bytes() // _PROCESS_BYTES - 1)) if can_fork() else 1


def _serve(work: Callable[[Any], Any], pipe: Connection) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    for stop in (signal.SIGINT, signal.SIGTERM):  # The parent hears them too, saves, and ends its workers.
        signal.signal(stop, signal.SIG_IGN)
    torch.set_num_threads(1)
    gc.freeze()  # A pass over the inherited objects would copy all their pages.
    while True:
        task = pipe.recv()
        with warnings.catch_warnings(record=True, action="always") as caught, torch.inference_mode():
            try:
                pipe.send((work(task), [(str(each.message), each.category) for each in caught]))
            except Exception:
                pipe.send(None)


class Workers(Generic[_Task, _Result]):
    """Does `work` in up to `count` processes of one thread each, or with a count of 1 in this one.

    The first task is always done here, so that the others inherit the kernels that it loads. A task that fails is
    done here again, so that its error has its own traceback.
    """

    def __init__(self, work: Callable[[_Task], _Result], count: int) -> None:
        self._work, self._count, self.awaits_first = work, count, count > 1
        self._processes: list[Any] = []
        self._idle: list[Connection] = []
        self._busy: dict[Connection, _Task] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            process.join()

    def next_result(self, tasks: Callable[[], _Task | None]) -> tuple[_Task, _Result] | None:
        """Give a task to each idle worker, and wait for one to end. None if there is nothing to wait for."""
        while len(self._busy) < self._count and (task := tasks()) is not None:
            if self.awaits_first or self._count == 1:
                self.awaits_first = False
                return task, self._here(task)
            pipe = self._idle.pop() if self._idle else self._forked()
            self._busy[pipe] = task
            pipe.send(task)
        if not self._busy:
            return None
        ready: Any = wait(list(self._busy))[0]
        self._idle.append(ready)
        return (task := self._busy.pop(ready)), self._answer(ready, task)

    def _here(self, task: _Task) -> _Result:
        with with_threads(torch.get_num_threads() if self._count == 1 else 1):
            return self._work(task)

    def _forked(self) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.get_context("fork").Process(target=_serve, args=(self._work, theirs), daemon=True)
        with theirs:
            process.start()
        self._processes.append(process)
        return ours

    def _answer(self, pipe: Connection, task: _Task) -> _Result:
        try:
            answer = pipe.recv()
        except (EOFError, ConnectionError):
            raise InputError(
                "A worker process was killed, as happens when the memory runs out. Lower processes or batch_size."
            ) from None
        if answer is None:
            return self._here(task)
        for text, category in answer[1]:
            warnings.warn(text, category, stacklevel=1)
        return answer[0]
