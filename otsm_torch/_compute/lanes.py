"""A value of 8 or 16 floats for compiled kernels, which LLVM keeps in the CPU's vector registers.

numba vectorises only innermost loops, and stores every partial sum. With this type a kernel is written as if for
one block or one codeword, keeps its sums in registers, and runs one in each lane. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import carray, config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from otsm_torch._compute.kernels import Array, routine

# Without AVX-512, 16 floats take two registers or more, and a kernel's sums no longer fit in them.
LANES = 16 if not config.CPU_NAME and binding.get_host_cpu_features().get("avx512f") else 8
REGISTERS = 20
_BYTES = 4 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Row `index` of a contiguous float32 array, read as [rows, LANES]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), emit


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if `left` < `right`, and else `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


@intrinsic
def signed_by(_: Any, value: Any, sign: Any) -> Any:
    """`value`, negated in the lanes where `sign` has its sign bit set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(32), LANES)
        first, second = (builder.bitcast(v, words) for v in values)
        return builder.bitcast(builder.xor(first, builder.and_(second, words([-(2**31)] * LANES))), _VECTOR)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def any_positive(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered(">", values[0], _VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(_lanes), emit


@intrinsic
def fetch(_: Any, address: Any) -> Any:
    """Ask for the cache line at this address, which need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, word = builder.inttoptr(values[0], cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [pointer, word(0), word(2), word(1)],
        )

    return types.void(types.intp), emit


@intrinsic
def _transpose(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """LANES rows of LANES floats. The addresses and the strides are in bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(index: int, start: Any, stride: Any) -> Any:
            return builder.inttoptr(builder.add(start, builder.mul(stride, stride.type(index))), _VECTOR.as_pointer())

        rows, half = [builder.load(row(k, *values[:2]), align=4) for k in range(LANES)], LANES // 2
        weave = [k // 2 + LANES * (k % 2) for k in range(2 * LANES)]
        orders = [ir.VectorType(ir.IntType(32), LANES)(part) for part in (weave[:LANES], weave[LANES:])]
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(a, b, order) for a, b in zip(rows, rows[half:]) for order in orders]
        for k, each in enumerate(rows):
            builder.store(each, row(k, *values[2:]), align=4)

    return types.void(*[types.intp] * 4), emit


@intrinsic
def _stack(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(
            cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, REGISTERS)), ir.FloatType().as_pointer()
        )

    return types.CPointer(types.float32)(), emit


@njit(inline="always")
def registers() -> Array:
    """[REGISTERS, LANES] on the caller's stack. If the compiler knows every index, they never reach memory."""
    return carray(_stack(), (REGISTERS, LANES))


@routine
def vectors(count: int) -> Array:
    """[count, LANES] of zeros. They are aligned, as a row that straddles two cache lines takes twice as long."""
    spare = np.zeros((count + 1) * LANES, np.float32)
    start = -np.intp(spare.ctypes.data) % _BYTES // 4
    return spare[start : start + count * LANES].reshape(count, LANES)


@routine
def to_lanes(values: Array, first: int, tile: Array) -> None:
    """tile[k, lane] = values[first + lane, k], for rows of floats. Lanes past the last row get zeros."""
    count, length, stride = min(LANES, len(values) - first), values.shape[1], values.strides[0]
    if count == LANES and length >= LANES and values.strides[1] == 4:
        for block in range(0, length, LANES):
            k = min(block, length - LANES)
            _transpose(values.ctypes.data + first * stride + 4 * k, stride, tile.ctypes.data + k * _BYTES, _BYTES)
    else:
        for k in range(length):
            store(tile, k, spread(0))
            for lane in range(count):
                tile[k, lane] = values[first + lane, k]


@routine
def from_lanes(tile: Array, first: int, values: Array) -> None:
    """The way back."""
    count, length, stride = min(LANES, len(values) - first), values.shape[1], values.strides[0]
    if count == LANES and length >= LANES and values.strides[1] == 4:
        for block in range(0, length, LANES):
            k = min(block, length - LANES)
            _transpose(tile.ctypes.data + k * _BYTES, _BYTES, values.ctypes.data + first * stride + 4 * k, stride)
    else:
        for lane in range(count):
            for k in range(length):
                values[first + lane, k] = tile[k, lane]


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return _lanes(_lanes, _lanes), emit

    # numba wants the two signatures to be the same, and a lambda cannot be annotated.
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


for _pair in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv")):
    _define(*_pair)
