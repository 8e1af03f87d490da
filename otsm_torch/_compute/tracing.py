"""Stand-ins for tensors, which record the arithmetic that a `fused` function does at one instant of one frame."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np


class UntraceableError(Exception):
    """These arguments need the function's torch form."""


class Real:
    """One real number: an operation of `codegen`, and what it acts on."""

    def __init__(self, operation: str, *operands: Any) -> None:
        self.operation, self.operands = operation, operands

    def __neg__(self) -> "Real":
        return Real("negate", self)

    def __add__(self, other: "Real | float") -> "Real":
        return Real("add", self, other)

    def __sub__(self, other: "Real | float") -> "Real":
        return Real("subtract", self, other)

    def __rsub__(self, other: float) -> "Real":
        return Real("subtract", other, self)

    def __mul__(self, other: "Real | float") -> "Real":
        return Real("multiply", self, other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return Real("divide", self, other)

    def __rtruediv__(self, other: float) -> "Real":
        return Real("divide", other, self)

    __radd__, __rmul__ = __add__, __mul__


def _polynomial(x: Real, coefficients: Sequence[float]) -> Any:
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = Real("multiply_add", total, x, coefficient)
    return total


def _reduced(x: Real, period: float) -> tuple[Real, Real]:
    """The nearest whole number of periods, and the rest. The period is taken in two parts, as one would round."""
    count, coarse = Real("round", x * (1 / period)), round(period * 128) / 128
    return count, Real("multiply_add", count, coarse - period, Real("multiply_add", count, -coarse, x))


def _cosine_sine(angle: Real) -> tuple[Real, Real]:
    """By series of the half angle."""
    x = _reduced(angle, 2 * math.pi)[1] * 0.5
    cosine, sine = (_polynomial(x * x, [(-1) ** k / math.factorial(2 * k + odd) for k in range(7)]) for odd in (0, 1))
    sine = sine * x
    return cosine * cosine - sine * sine, 2 * sine * cosine


def _exp(x: Real) -> Real:
    doublings, rest = _reduced(Real("at_most", Real("at_least", x, -80.0), 80.0), math.log(2))
    return _polynomial(rest, [1 / math.factorial(k) for k in range(7)]) * Real("power_of_two", doublings)


def _log(x: Real) -> Real:
    """For x > 0. Any other x gives NaN."""
    doublings = Real("exponent", x * math.sqrt(2))
    rest = x * Real("power_of_two", -doublings)
    ratio = (rest - 1) / (rest + 1)
    value = ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(4)]) + doublings * math.log(2)
    return value * (Real("at_least", x, 0.0) / Real("at_least", x, 0.0))


def _each(function: Callable[..., Real], *arrays: Any) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _inner_axis(axis: Any, rank: int, time_axes: int) -> int:
    """An axis between batch and time, counted from the first. The loop runs over the others."""
    if not isinstance(axis, int) or not 0 < axis % rank < rank - time_axes:
        raise UntraceableError
    return axis % rank


@dataclass(frozen=True)
class Total:
    """A sum over the last axis. It is known only when the loop ends, so it can only be returned."""

    terms: "Traced"


class Traced:
    """Has the few methods of a tensor that fused functions use. The axes that the loop runs over have a size of 1.

    What these methods cannot do as torch does raises `UntraceableError`.
    """

    def __init__(self, parts: Sequence[Any], axes: int) -> None:
        self.parts = tuple(np.asarray(part, object) for part in parts)  # of `Real`: one, or two for complex values
        self.axes = axes
        sizes = self.parts[0].shape
        # The loop's own axes have no size here, as one loop serves any batch and the stand-in is of one instant.
        self.shape: tuple[Any, ...] = tuple(size if 0 < k < len(sizes) - axes else None for k, size in enumerate(sizes))

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Sequence[Any] = (), keywords: Any = None) -> Any:
        name, first = function.__name__, arguments[0]
        if name in ("stack", "cat"):
            join: Any = np.stack if name == "stack" else np.concatenate
            axis = _inner_axis(arguments[1], len(first[0].shape) + (name == "stack"), first[0].axes)
            return first[0]._new(*(join(parts, axis) for parts in zip(*(each.parts for each in first), strict=True)))
        if name == "complex":
            return first._new(*np.broadcast_arrays(*first.parts, *arguments[1].parts))
        return getattr(first, name)(*arguments[1:], **keywords or {})

    def _new(self, *parts: Any) -> "Traced":
        return Traced(parts, self.axes)

    def _linear(self, change: Callable[[Any], Any]) -> "Traced":
        return self._new(*map(change, self.parts))

    def _of_real(self, function: Callable[..., Real], *others: Any) -> "Traced":
        (values,) = self.parts
        return self._new(_each(function, values, *(self._parts_of(other)[0] for other in others)))

    def _parts_of(self, other: Any) -> tuple[Any, ...]:
        if isinstance(other, Number):
            return (other.real, other.imag) if isinstance(other, complex) else (other,)
        if not isinstance(other, Traced):
            raise UntraceableError  # such as a tensor that is no argument
        if self.axes < min(ranks := (len(self.shape), len(other.shape))) < max(ranks):
            raise UntraceableError  # Broadcasting would lay one's batch along another axis of the other.
        return other.parts

    def __add__(self, other: Any) -> "Traced":
        shorter, longer = sorted((self.parts, self._parts_of(other)), key=len)
        return self._new(*np.broadcast_arrays(*map(operator.add, longer, shorter), *longer[len(shorter) :]))

    def __neg__(self) -> "Traced":
        return self._linear(operator.neg)

    def __sub__(self, other: Any) -> "Traced":
        return self + -other

    def __rsub__(self, other: Any) -> "Traced":
        return -self + other

    def __mul__(self, other: Any) -> "Traced":
        a, b = self.parts, self._parts_of(other)
        if len(a) == len(b) == 2:
            return self._new(a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0])
        return self._new(*(left * right for left in a for right in b))

    def __truediv__(self, other: Any) -> "Traced":
        (divisor,) = self._parts_of(other)
        return self._linear(lambda part: part / divisor) if isinstance(other, Traced) else self * (1 / other)

    def __rtruediv__(self, other: float) -> "Traced":
        return self._of_real(lambda x: other / x)

    def _refuse(self, *_: Any) -> Any:
        raise UntraceableError

    __radd__, __rmul__ = __add__, __mul__
    __pow__ = __rpow__ = __eq__ = __ne__ = __bool__ = _refuse

    def __getitem__(self, index: Any) -> "Traced":
        """Only `x[:, ...]`, with numbers, slices and None for the axes between batch and time."""
        batch, *inner = index if isinstance(index, tuple) else (index,)
        plain = all(isinstance(entry, int | slice | None) for entry in (batch, *inner))
        if not plain or batch != slice(None) or len(inner) - inner.count(None) >= len(self.shape) - self.axes:
            raise UntraceableError
        return self._linear(lambda part: part[index])

    @property
    def real(self) -> "Traced":
        return self._new(self.parts[0])

    @property
    def imag(self) -> "Traced":
        return self._new(self.parts[1])

    def conj(self) -> "Traced":
        return self._new(self.parts[0], *(-part for part in self.parts[1:]))

    def detach(self) -> "Traced":
        return self

    def addcmul(self, first: "Traced", second: "Traced", value: float = 1) -> "Traced":
        return self + (first if value == 1 else first * value) * second

    def unbind(self, axis: int) -> Iterator["Traced"]:
        axis = _inner_axis(axis, len(self.shape), self.axes)
        return (self[(*[slice(None)] * axis, k)] for k in range(self.shape[axis]))

    def sum(self, axis: int) -> "Traced | Total":
        if axis == -1:
            return Total(self)
        return self._linear(lambda part: part.sum(_inner_axis(axis, len(self.shape), self.axes)))

    def delayed_rows(self, lags: range) -> "Traced":
        column = np.array(lags, object).reshape(-1, *[1] * (len(self.shape) - 2))
        return self._linear(lambda part: _each(functools.partial(Real, "delay"), part, column))

    def abs(self) -> "Traced":
        if len(self.parts) == 1:
            return self._of_real(functools.partial(Real, "abs"))
        return (self.real * self.real + self.imag * self.imag).sqrt()

    def square(self) -> "Traced":
        return self * self

    def sqrt(self) -> "Traced":
        return self._of_real(functools.partial(Real, "sqrt"))

    def clamp_min(self, bound: Any) -> "Traced":
        return self._of_real(functools.partial(Real, "at_least"), bound)

    def clamp_max(self, bound: Any) -> "Traced":
        return self._of_real(functools.partial(Real, "at_most"), bound)

    def cos(self) -> "Traced":
        return self._of_real(lambda x: _cosine_sine(x)[0])

    def sin(self) -> "Traced":
        return self._of_real(lambda x: _cosine_sine(x)[1])

    def exp(self) -> "Traced":
        return self._of_real(_exp)

    def log(self) -> "Traced":
        return self._of_real(_log)

    def sigmoid(self) -> "Traced":
        return 1 / (1 + (-self).exp())

    def silu(self, inplace: bool = False) -> "Traced":
        return self / (1 + (-self).exp())
