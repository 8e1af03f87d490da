"""Complex numbers in lanes. In an array, the vector of real parts comes before that of the imaginary parts."""

from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute.kernels import Array, routine
from otsm_torch._compute.lanes import load, store

Pair = tuple[Any, Any]  # the real and imaginary parts of a complex number in each lane


@routine
def get(array: Array, index: int) -> Pair:
    return load(array, 2 * index), load(array, 2 * index + 1)


@routine
def put(array: Array, index: int, value: Pair) -> None:
    store(array, 2 * index, value[0])
    store(array, 2 * index + 1, value[1])


@routine
def less(total: Pair, a: Pair, b: Pair) -> Pair:
    """total - a b."""
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@routine
def less_conj(total: Pair, a: Pair, b: Pair) -> Pair:
    """total - a conj(b)."""
    return total[0] - a[0] * b[0] - a[1] * b[1], total[1] - a[1] * b[0] + a[0] * b[1]


@routine
def scaled(value: Pair, factor: Any) -> Pair:
    return value[0] * factor, value[1] * factor


def as_floats(values: Tensor) -> Tensor:
    """Complex values with the two parts in turn on the last axis, as `to_lanes` takes them."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)
