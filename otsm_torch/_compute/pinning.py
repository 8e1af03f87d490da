"""Keeping torch's global settings out of results. The default dtype needs nothing here: the code states each dtype."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar, TypeVar

import torch

_Target = TypeVar("_Target", bound=Callable[..., Any])
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps")
_FULL_PRECISION = ("ieee", "none")


class _FullMatmuls:
    """`set_float32_matmul_precision` holds for the whole process. So the last thread to leave puts it back."""

    lock = threading.RLock()
    users = 0
    before: ClassVar[dict[Any, str]] = {}

    @staticmethod
    def reduced() -> list[Any]:
        backends = torch.backends.mkldnn.matmul, torch.backends.cuda.matmul  # type: ignore[attr-defined]
        return [backend for backend in backends if backend.fp32_precision not in _FULL_PRECISION]

    @classmethod
    @contextmanager
    def held(cls) -> Iterator[None]:
        with cls.lock:
            cls.users += 1
            for backend in cls.reduced():
                cls.before[backend], backend.fp32_precision = backend.fp32_precision, "ieee"
        try:
            yield
        finally:
            with cls.lock:
                cls.users -= 1
                while not cls.users and cls.before:
                    backend, precision = cls.before.popitem()
                    backend.fp32_precision = precision


def _all_as_usual() -> bool:
    """A quick look, as an iteration makes many pinned calls. A default device is a mode on torch's stack."""
    changed = torch._C._len_torch_function_stack() or any(map(torch.is_autocast_enabled, _AUTOCAST_DEVICES))
    return not (changed or _FullMatmuls.users or _FullMatmuls.reduced())


def _pin(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling() or _all_as_usual():
            return function(*arguments, **keywords)
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
                stack.enter_context(torch.autocast(device, enabled=False))
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            if _FullMatmuls.users or _FullMatmuls.reduced():
                stack.enter_context(_FullMatmuls.held())
            return function(*arguments, **keywords)

    return run


def pinned(target: _Target) -> _Target:
    """Run a function, or a class's public methods, with no autocast, full matmul precision and the CPU as default."""
    if not inspect.isclass(target):
        return _pin(target)  # type: ignore[return-value]
    for name, member in list(vars(target).items()):
        if name.startswith("_") and name not in ("__init__", "__call__", "__getitems__"):
            continue
        if isinstance(member, staticmethod):
            setattr(target, name, staticmethod(_pin(member.__func__)))
        elif inspect.isfunction(member):
            setattr(target, name, _pin(member))
    return target
