"""Running a few lines of torch arithmetic as one pass over the samples, with no arrays in between."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.codegen import Output, Place, compile_loop
from otsm_torch._compute.kernels import compiling, use_kernel
from otsm_torch._compute.threads import run_everywhere
from otsm_torch._compute.tracing import Real, Total, Traced, UntraceableError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_MOST_UNROLLED = 384  # entries of one argument. More would take long to compile.
_LAYOUTS = 64  # that each function keeps its code for


class _Layout(NamedTuple):
    """Of an argument's axes after the batch. One without a batch has only axes that the loop runs over."""

    batched: bool
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    parts: int  # 2 if it is complex


@dataclass(frozen=True)
class _Loop:
    engine: Any
    address: int
    results: list[tuple[tuple[int, ...], torch.dtype]]
    single: bool


def _places(array: int, layout: _Layout, axes: int) -> dict[tuple[int, ...], Place]:
    """For each index of the axes that are unrolled."""
    strides = [layout.parts * stride * (size > 1) for size, stride in zip(layout.shape, layout.strides)]
    row, step = [0, 0, *strides[-axes:]][-2:]
    return {
        index: Place(array, sum(map(int.__mul__, index, strides)), row, step)
        for index in np.ndindex(layout.shape[:-axes])
    }


def _traced(array: int, layout: _Layout, axes: int) -> Traced:
    shape = (*[1] * layout.batched, *layout.shape[:-axes], *[1] * len(layout.shape[-axes:]))
    if math.prod(shape) > _MOST_UNROLLED:
        raise UntraceableError
    places = _places(array, layout, axes).values()
    return Traced([np.array([Real("load", p, k) for p in places]).reshape(shape) for k in range(layout.parts)], axes)


def _extent(values: Traced, layouts: Sequence[_Layout], axes: int) -> tuple[int, ...]:
    """The shape in time of the arguments that these values are made from."""
    pending, seen, arrays = [number for part in values.parts for number in part.flat], set(), set()
    while pending:
        if isinstance(number := pending.pop(), Place):
            arrays.add(number.array)
        elif isinstance(number, Real) and number not in seen:
            seen.add(number)
            pending += number.operands
    return np.broadcast_shapes(*(layouts[array].shape[-axes:] for array in arrays))


def _build(function: Callable[..., Any], axes: int, arguments: Sequence[Any]) -> _Loop:
    layouts = [each for each in arguments if isinstance(each, _Layout)]
    grid = np.broadcast_shapes(*(layout.shape[-axes:] for layout in layouts))
    if len(grid) < axes or min(grid) < 1:
        raise UntraceableError
    arrays = iter(range(len(layouts)))
    found = function(*(_traced(next(arrays), a, axes) if isinstance(a, _Layout) else a for a in arguments))
    outputs, results = list[Output](), []
    for array, result in enumerate(found if isinstance(found, tuple) else [found], len(layouts)):
        values, looped = (result.terms, (*grid[:-1], 1)) if isinstance(result, Total) else (result, grid)
        if len(values.shape) <= axes or _extent(values, layouts, axes) != grid:
            raise UntraceableError  # Torch would give it no batch, or fewer instants than the loop has.
        shape, parts = (*values.shape[1:-axes], *looped), len(values.parts)
        layout = _Layout(True, shape, tuple(math.prod(shape[k + 1 :]) for k in range(len(shape))), parts)
        numbers = zip(*(part.flat for part in values.parts))
        outputs += map(Output, _places(array, layout, axes).values(), numbers)
        results.append((shape[:-1] if values is not result else shape, (torch.float32, torch.complex64)[parts - 1]))
    engine = compile_loop(outputs, len(layouts) + len(results), math.prod(grid[:-1]), grid[-1])
    return _Loop(engine, engine.get_function_address("run"), results, not isinstance(found, tuple))


def _readable(tensor: Tensor) -> Tensor:
    tensor = tensor.resolve_conj() if tensor.is_conj() else tensor.resolve_neg() if tensor.is_neg() else tensor
    return tensor.contiguous() if tensor.ndim and tensor.stride(-1) > 1 < tensor.shape[-1] else tensor


def fused(axes: int) -> Callable[[_Function], _Function]:
    """Compile a function of tensors `[batch, ..., time]`, where time has this many axes: one, or two in cell time.

    The function is its own torch reference, which runs wherever a kernel would not. It works instant by instant, with
    the methods of `Traced`. It may index and sum the axes between batch and time, call `delayed_rows`, and return a
    sum over the last axis. Each result must depend on the batch and on all of time. A function that does anything
    else, such as `**`, is not compiled, and runs in torch. Arguments that are not tensors are constants: each new
    value, like each new shape after the batch, takes some milliseconds to compile.
    """

    def decorate(function: _Function) -> _Function:
        @functools.lru_cache(_LAYOUTS)
        def loop_for(*arguments: Any) -> _Loop | None:
            try:
                with compiling():
                    return _build(function, axes, arguments)
            except (UntraceableError, ValueError):  # For shapes that do not broadcast, torch has the better message.
                return None

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            tensors = [each for each in arguments if isinstance(each, Tensor)]  # none, within another fused function
            if torch.compiler.is_compiling() or not tensors or not use_kernel(*tensors):
                return function(*arguments)
            key, task, held, sizes = [], [0, 0], [], set()
            for each in arguments:
                if isinstance(each, Tensor):
                    held.append(each := _readable(each))
                    shape, strides, parts = each.shape, each.stride(), 1 + each.is_complex()
                    if batched := len(shape) > axes:
                        sizes.add(shape[0])
                    task += each.data_ptr(), parts * strides[0] if batched and shape[0] > 1 else 0
                    each = _Layout(batched, shape[batched:], strides[batched:], parts)
                key.append(each)
            task[1] = frames = max(sizes, default=0)
            if not frames or sizes - {1, frames} or (loop := loop_for(*key)) is None:
                return function(*arguments)
            results = [torch.empty((frames, *shape), dtype=kind, device="cpu") for shape, kind in loop.results]
            for result in results:
                task += result.data_ptr(), result.nbytes // (4 * frames)
            run_everywhere(loop.address, (ctypes.c_int64 * len(task))(*task), frames)
            return results[0] if loop.single else tuple(results)

        return run  # type: ignore[return-value]

    return decorate
