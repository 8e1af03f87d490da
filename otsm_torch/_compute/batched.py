"""Arithmetic on batches of complex samples, and on the dataclasses that hold them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import use_kernel

_Record = TypeVar("_Record")
_LARGE = 2**16  # entries


@contextmanager
def untraced() -> Iterator[None]:
    """While torch exports a module, compute a table for real, so that the graph holds only its values."""
    with _disable_current_modes() if torch.compiler.is_exporting() else nullcontext():
        yield


def constant(function: Callable[..., _Record]) -> Callable[..., _Record]:
    """Make tensors once for each value of the arguments. They are shared, so leave them unchanged."""

    @functools.lru_cache(32)
    def once(*arguments: Any, **keywords: Any) -> _Record:
        with torch.inference_mode(False), untraced():  # They may serve training later.
            return function(*arguments, **keywords)

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> _Record:
        return (function if torch.compiler.is_dynamo_compiling() else once)(*arguments, **keywords)

    return run


def map_tensors(record: _Record, change: Callable[[Tensor], Tensor]) -> _Record:
    """A copy of a dataclass or a dict, nested ones included, with `change` applied to each tensor."""
    value: Any = record
    if isinstance(value, Tensor):
        value = change(value)
    elif isinstance(value, dict):
        value = {name: map_tensors(part, change) for name, part in value.items()}
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        changed = {f.name: map_tensors(getattr(value, f.name), change) for f in dataclasses.fields(value)}
        value = dataclasses.replace(value, **changed)
    return value


def take(record: _Record, frames: Tensor | slice) -> _Record:
    """Some frames of a dataclass whose tensors all have the batch first."""
    return map_tensors(record, lambda tensor: tensor[frames])


def pieces(count: int, size: int) -> list[slice]:
    """Of at most this size, to bound the memory. An exported graph has a free batch size, and so takes one piece."""
    if torch.compiler.is_exporting():
        return [slice(None)]
    return [slice(start, start + max(1, size)) for start in range(0, count, max(1, size))]


def even_pieces(count: int, size: int) -> list[slice]:
    """The fewest of at most this size, all about as long."""
    parts = -(-count // max(1, size))
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


def zip_tensors(records: Sequence[_Record], combine: Callable[[list[Tensor]], Tensor]) -> _Record:
    """As `map_tensors`, for the tensors that lie in the same place of several records. All else is the first's."""
    first: Any = records[0]
    parts: Any = records
    if isinstance(first, Tensor):
        first = combine(list(parts))
    elif isinstance(first, dict):
        first = {name: zip_tensors([part[name] for part in parts], combine) for name in first}
    elif dataclasses.is_dataclass(first) and not isinstance(first, type):
        columns = {field.name: [getattr(part, field.name) for part in parts] for field in dataclasses.fields(first)}
        first = dataclasses.replace(first, **{name: zip_tensors(column, combine) for name, column in columns.items()})
    return first


def joined(records: Sequence[_Record]) -> _Record:
    """The frames of several such dataclasses, one after the other."""
    return zip_tensors(records, torch.cat)


def delayed(samples: Tensor, lag: int) -> Tensor:
    """out[q] = samples[q - lag] on the last axis, with zeros from outside."""
    lag = max(-samples.shape[-1], min(samples.shape[-1], lag))
    return torch.nn.functional.pad(samples, (lag, -lag)) if lag else samples


def padded(values: Tensor, before: int, after: int) -> Tensor:
    """With zeros on the last axis. torch's own `pad` first fills the whole result, which is slow on a CPU."""
    if min(before, after) < 0 or not use_kernel(values) or values.numel() < _LARGE:
        return torch.nn.functional.pad(values, (before, after))
    out, end = values.new_empty(*values.shape[:-1], before + values.shape[-1] + after), before + values.shape[-1]
    out[..., :before], out[..., before:end], out[..., end:] = 0, values, 0
    return out


def power(values: Tensor) -> Tensor:
    """The squared magnitude, without the square root of `abs`."""
    if isinstance(values, Tensor) and values.requires_grad and not values.is_cpu:  # a shorter backward pass
        return (values * values.conj()).real
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


def real_inner(first: Tensor, second: Tensor) -> Tensor:
    """Re sum conj(first) second, for each entry of the batch."""
    return _dot(*(torch.view_as_real(part.resolve_conj()).flatten(1) for part in (first, second)))


@fused(1)
def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1)


def holds_nan(values: Tensor) -> Tensor:
    """For each row of real `[batch, values]`. A maximum passes NaN on, and is quicker than a test of each value."""
    return values.amax(1).isnan()


def mean_power(values: Tensor) -> Tensor:
    """The mean squared magnitude of each entry of the batch."""
    return real_inner(values, values) / math.prod(values.shape[1:])


def limited(values: Tensor, size: float) -> Tensor:
    """Complex values with their magnitude held to `size`."""
    return values / (values.abs() / size).clamp_min(1)


def is_negative(values: Tensor) -> Tensor:
    """As uint8. numpy compares several times faster than torch does."""
    if use_kernel(values.detach()) and not torch.compiler.is_compiling():
        return torch.from_numpy(values.numpy(force=True) < 0).view(torch.uint8)
    return (values < 0).view(torch.uint8)


def phasor(angle_rad: Tensor) -> Tensor:
    """exp(j angle). On a CPU torch vectorises only the real functions."""
    if isinstance(angle_rad, Tensor) and not angle_rad.is_cpu:
        return (1j * angle_rad).exp()
    return torch.complex(angle_rad.cos(), angle_rad.sin())


def per_frame(value: Tensor | complex, samples: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number, or a value for each frame, as a column that broadcasts against the samples. Real unless stated."""
    values = torch.as_tensor(value, dtype=dtype or samples.real.dtype, device=samples.device)
    return values if values.ndim == samples.ndim and values.shape[-1] == 1 < values.ndim else values[..., None]


def to_precision(tensor: Tensor, dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """In the complex `dtype`, or the real one of that precision. Whole numbers stay as they are."""
    if tensor.is_complex():
        return tensor.to(device, dtype)
    return tensor.to(device, dtype.to_real() if tensor.is_floating_point() else tensor.dtype)
