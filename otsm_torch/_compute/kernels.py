"""Compiling CPU kernels, and choosing between a kernel and its torch twin."""

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]
_enabled = ContextVar("kernels_enabled", default=True)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SINGLE_PRECISION = (torch.float32, torch.complex64)


def _compile(function: Callable[..., Any], parallel: bool) -> Any:
    options = {"parallel": parallel, "fastmath": True, "nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so compile on each start.
        return numba.njit(**options)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call."""
    return _compile(function, parallel=False)


def kernel(function: Callable[..., Any]) -> Callable[..., None]:
    """Compile a loop over `prange`. It takes tensors for arrays, and runs on as many threads as torch does."""
    compiled = _compile(function, parallel=True)

    def run(*arguments: Any) -> None:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        compiled(*(a.detach().resolve_conj().numpy() if isinstance(a, Tensor) else a for a in arguments))
        if torch.get_num_threads() != threads:  # Starting numba's pool resets the OpenMP setting that torch shares.
            torch.set_num_threads(threads)

    return run


def use_kernel(*tensors: Tensor) -> bool:
    """Kernels serve single precision on a CPU when no gradient is wanted."""
    return _enabled.get() and all(
        t.is_cpu and t.dtype in _SINGLE_PRECISION and not (t.requires_grad and torch.is_grad_enabled()) for t in tensors
    )


def keep_freed_memory() -> None:
    """Stop glibc from handing each batch's arrays back to the system, only to fault them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # the most that it allows
        mallopt(_M_TRIM_THRESHOLD, 2**29)


@contextmanager
def torch_only() -> Iterator[None]:
    """Run the torch twins, as another device would."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)
