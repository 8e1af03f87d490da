"""Running a loop on as many threads as torch uses, from any thread and in any forked process."""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# A thread frees its MKL buffers under a lock after Python counts it as ended. A child that is forked meanwhile inherits
# that lock, and hangs in its first matrix product. So a fork waits until this long after such a thread's end.
_THREAD_EXIT_SECONDS = 0.3
# A piece costs a turn of the GIL, so small work stays in one. Of several pieces, a slow core takes fewer.
_SHARED_BYTES, _PIECE_BYTES, _MOST_PIECES = 2**17, 2**22, 4


class _ThreadMark:
    """Lives as long as a thread that has run a kernel."""

    last_end = -_THREAD_EXIT_SECONDS

    def __del__(self, clock: Callable[[], float] = time.monotonic) -> None:
        type(self).last_end = clock()


_this_thread = threading.local()


@cache
def _openmp() -> Any:
    """GOMP_parallel of torch's own runtime, or None. Its idle threads spin, and slow down any others."""
    start = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None) if sys.platform == "linux" else None
    if start is not None:
        start.argtypes, start.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "otsm_torch")


def _on_threads(task: Any, argument: Any, threads: int) -> None:
    """Call a C function on so many threads at once, this one among them."""
    if not hasattr(_this_thread, "mark"):
        _this_thread.mark = _ThreadMark()
    if (openmp := _openmp()) is not None and threads > 1:
        openmp(task, argument, torch.get_num_threads(), 0)
        return
    if threads <= 1:
        task(argument)
        return
    helpers = [_pool().submit(task, argument) for _ in range(threads - 1)]
    try:
        task(argument)
    finally:
        wait(helpers)


def run_everywhere(address: int, argument: Any, count: int) -> None:
    """Run machine code that takes its own share of `count` items, on as many threads as can have one."""
    _on_threads(_Task(address), argument, min(torch.get_num_threads(), count))


def share_out(work: Callable[[int, int], None], count: int, size: int) -> None:
    """Call `work(first, last)` on parts of `range(count)` at once, for `size` bytes. It should release the GIL."""
    threads = min(torch.get_num_threads() if size >= _SHARED_BYTES else 1, count)
    pieces = min(count, threads * min(_MOST_PIECES, -(-size // (threads * _PIECE_BYTES)))) if threads > 1 else threads
    parts = iter([(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)])  # Each is taken once.
    failures: list[BaseException] = []

    def take_parts(_: Any = None) -> None:
        try:
            for part in parts:
                work(*part)
        except BaseException as error:  # ctypes would drop it, Ctrl-C included.
            failures.append(error)

    _on_threads(_Task(take_parts) if threads > 1 else take_parts, None, threads)
    if failures:
        raise failures[0]


def _before_fork() -> None:
    time.sleep(max(0.0, _ThreadMark.last_end + _THREAD_EXIT_SECONDS - time.monotonic()))


def _after_fork() -> None:
    """A child has none of its parent's threads, and OpenMP would wait for them for ever, in torch's own loops too."""
    _pool.cache_clear()
    if _openmp.cache_info().currsize:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
