"""From traced arithmetic to a loop in LLVM's language, on a vector of instants at once.

The loop takes one pointer, to 64-bit words: the next frame, the number of frames, and then for each array its
address and the floats from one frame to the next. Any number of threads may run it, as each takes the next frame.
"""

import ctypes
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from otsm_torch._compute.lanes import LANES
from otsm_torch._compute.machine_code import engine_for
from otsm_torch._compute.tracing import Real, UntraceableError

_TYPES = {short: f"<{LANES} x {kind}>" for short, kind in (("V", "float"), ("I", "i32"), ("B", "i1"))}
_LINE = 16  # floats in a line of the cache
_FETCHED_INSTANTS = 2**13  # A longer frame would push the present one out of the cache.
# The instant in each lane. In this order, AVX2 parts real from imaginary without crossing a register's halves.
_INSTANTS = (0, 1, 4, 5, 2, 3, 6, 7) if LANES == 8 else tuple(range(LANES))
_FAST = "contract reassoc"
# Each step's result is {r} in the next. A comparison with NaN fails, so a clamp passes NaN on as torch's does.
_OPERATIONS = {
    "add": [f"fadd {_FAST} V {{0}}, {{1}}"],
    "subtract": [f"fsub {_FAST} V {{0}}, {{1}}"],
    "multiply": [f"fmul {_FAST} V {{0}}, {{1}}"],
    "divide": ["fdiv V {0}, {1}"],
    "negate": ["fneg V {0}"],
    "multiply_add": ["call V @llvm.fmuladd(V {0}, V {1}, V {2})"],
    "sqrt": ["call V @llvm.sqrt(V {0})"],
    "abs": ["call V @llvm.fabs(V {0})"],
    "round": ["call V @llvm.nearbyint(V {0})"],
    "at_least": ["fcmp olt V {0}, {1}", "select B {r}, V {1}, V {0}"],
    "at_most": ["fcmp ogt V {0}, {1}", "select B {r}, V {1}, V {0}"],
    "power_of_two": [
        "fptosi V {0} to I",
        "freeze I {r}",
        "add I {r}, splat (i32 127)",
        "shl I {r}, splat (i32 23)",
        "bitcast I {r} to V",
    ],
    "exponent": ["bitcast V {0} to I", "ashr I {r}, splat (i32 23)", "sub I {r}, splat (i32 127)", "sitofp I {r} to V"],
}
_ARRAY = """%at{k} = getelementptr i64, ptr %task, i64 {at}
%by{k} = getelementptr i64, ptr %task, i64 {by}
%array{k} = load ptr, ptr %at{k}
%stride{k} = load i64, ptr %by{k}"""
_FRAME = """%skip{k} = mul i64 %frame, %stride{k}
%ahead{k} = mul i64 %gap, %stride{k}
%frame{k} = getelementptr float, ptr %array{k}, i64 %skip{k}"""
# %q is the instant within its row, and %t within the frame.
_LOOP = """define void @run(ptr %task) {{
entry:
    {arrays}
    %of = getelementptr i64, ptr %task, i64 1
    %count = load i64, ptr %of
    %start = atomicrmw add ptr %task, i64 1 monotonic
    br label %take
take:
    %frame = phi i64 [%start, %entry], [%following, %end]
    %following = atomicrmw add ptr %task, i64 1 monotonic
    %gap = sub i64 %following, %frame
    {frames}
    %left = icmp slt i64 %frame, %count
    br i1 %left, label %rows, label %done
rows:
    %row = phi i64 [0, %take], [%next_row, %end]
    %first = mul i64 %row, {length}
    br label %instants
instants:
    %q = phi i64 [0, %rows], [%next_q, %join]
    {sums}
    %t = add i64 %first, %q
    %whole = icmp sle i64 %q, {last_q}
    %late = icmp sge i64 %t, {first_t}
    %early = icmp sle i64 %t, {last_t}
    %within = and i1 %late, %early
    %plain = and i1 %whole, %within
    br i1 {plain}, label %inner, label %edge
edge:
    {edge}
    br label %join
inner:
    {inner}
    br label %join
join:
    {new_sums}
    %next_q = add i64 %q, {lanes}
    %more = icmp slt i64 %next_q, {length}
    br i1 %more, label %instants, label %end
end:
    {end}
    %next_row = add i64 %row, 1
    %more_rows = icmp slt i64 %next_row, {rows}
    br i1 %more_rows, label %rows, label %take
done:
    ret void
}}"""


@dataclass(frozen=True)
class Place:
    """Where a number of an array is, in floats from the start of its frame.

    Attributes:
        array: The index of that array.
        offset: Of the first instant.
        row: From one row to the next.
        step: From one instant to the next: 0 if it stays the same, 1 if it is real and 2 if it is complex.
    """

    array: int
    offset: int
    row: int
    step: int


@dataclass(frozen=True)
class Output:
    """One real or complex number at each instant, or with a step of 0 their sum over each row."""

    place: Place
    parts: tuple[Real, ...]


def _order(indices: Sequence[int]) -> str:
    return f"<{len(indices)} x i32> <{', '.join(f'i32 {k}' for k in indices)}>"


class _Body:
    """The work on a vector of instants. At an `edge`, some of them or of their delayed copies lie outside the frame."""

    def __init__(self, name: str, rows: int, length: int, *, edge: bool) -> None:
        self.lines, self.lags, self._fetched = list[str](), {0}, set[Place]()
        self._name, self._rows, self._length, self._edge = name, rows, length, edge
        self._known: dict[str, str] = {}
        self._values: dict[tuple[Real, int], str] = {}

    def emit(self, text: str) -> str:
        if text not in self._known:
            self._known[text] = f"%{self._name}{len(self.lines)}"
            self.lines.append(f"{self._known[text]} = {text}")
        return self._known[text]

    def _spread(self, kind: str, value: str) -> str:
        vector = f"<{LANES} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, I zeroinitializer")

    def _below(self, start: str, lag: int, limit: int) -> str:
        first = self._spread("i32", self.emit(f"trunc i64 {start} to i32"))
        instants = self.emit(f"add I {first}, {_order(range(-lag, LANES - lag)).partition('> ')[2]}")
        return self.emit(f"icmp ult I {instants}, splat (i32 {limit})")

    def _inside(self, lag: int, step: int = 1) -> str:
        in_row, in_frame = self._below("%q", 0, self._length), self._below("%t", lag, self._rows * self._length)
        mask = self.emit(f"and B {in_row}, {in_frame}")
        return self.emit(f"shufflevector B {mask}, B poison, {_order([k // step for k in range(step * LANES)])}")

    def _masked(self, value: str, lag: int) -> str:
        if not self._edge:
            return value
        mask = self.emit(f"shufflevector B {self._inside(lag)}, B poison, {_order(_INSTANTS)}")
        return self.emit(f"select B {mask}, V {value}, V zeroinitializer")

    def address(self, place: Place, lag: int = 0) -> str:
        index = self.emit(f"mul i64 %row, {place.row}")
        index = self.emit(f"add i64 {index}, {self.emit(f'mul i64 %q, {place.step}')}") if place.step else index
        start = self.emit(f"getelementptr float, ptr %frame{place.array}, i64 {index}")
        return self.emit(f"getelementptr float, ptr {start}, i64 {place.offset - lag * place.step}")

    def _fetch(self, place: Place) -> None:
        """Ask for the same place in the thread's next frame. A CPU foresees only a few streams by itself."""
        if place.step and place not in self._fetched and self._rows * self._length <= _FETCHED_INSTANTS:
            self._fetched.add(place)
            ahead = self.emit(f"getelementptr float, ptr {self.address(place)}, i64 %ahead{place.array}")
            for line in range(0, place.step * LANES, _LINE):
                address = self.emit(f"getelementptr float, ptr {ahead}, i64 {line}")
                self.lines.append(f"call void @llvm.prefetch(ptr {address}, i32 0, i32 2, i32 1)")

    def _load(self, place: Place, part: int, lag: int) -> str:
        if lag and self._rows > 1 and place.row != place.step * self._length:
            raise UntraceableError  # A delay reaches into the row before, which is not next to this one.
        self._fetch(place)
        address, kind = self.address(place, lag), f"<{place.step * LANES} x float>"
        if not place.step:
            address = self.emit(f"getelementptr float, ptr {address}, i64 {part}")
            return self._spread("float", self.emit(f"load float, ptr {address}"))
        if self._edge:
            mask = f"<{place.step * LANES} x i1> {self._inside(lag, place.step)}"
            both = self.emit(f"call {kind} @llvm.masked.load(ptr {address}, i32 4, {mask}, {kind} zeroinitializer)")
        else:
            both = self.emit(f"load {kind}, ptr {address}, align 4")
        order = _order([place.step * instant + part for instant in _INSTANTS])
        return self.emit(f"shufflevector {kind} {both}, {kind} poison, {order}")

    def value(self, number: Real | float, lag: int = 0) -> str:
        if not isinstance(number, Real):
            return f"splat (float 0x{struct.pack('>d', ctypes.c_float(number).value).hex()})"
        if (number, lag) not in self._values:
            if number.operation == "load":
                found = self._load(*number.operands, lag)  # type: ignore[call-arg]
            elif number.operation == "delay":
                self.lags.add(later := lag + number.operands[1])
                found = self._masked(self.value(number.operands[0], later), later)
            else:
                found, operands = "", [self.value(operand, lag) for operand in number.operands]
                for step in _OPERATIONS[number.operation]:
                    found = self.emit(step.format(*operands, r=found))
            self._values[number, lag] = found
        return self._values[number, lag]

    def _store(self, output: Output) -> None:
        self._fetch(output.place)
        step, values = output.place.step, [self.value(part) for part in output.parts]
        order = _order([_INSTANTS.index(k // step) + LANES * (k % step) for k in range(step * LANES)])
        woven = f"<{step * LANES} x float> {self.emit(f'shufflevector V {values[0]}, V {values[-1]}, {order}')}"
        target = f"{woven}, ptr {self.address(output.place)}"
        if self._edge:
            mask = f"<{step * LANES} x i1> {self._inside(0, step)}"
            self.lines.append(f"call void @llvm.masked.store({target}, i32 4, {mask})")
        else:
            self.lines.append(f"store {target}, align 4")

    def run(self, outputs: Sequence[Output]) -> list[str]:
        """Returns the running sums."""
        sums: list[str] = []
        for output in outputs:
            if output.place.step:
                self._store(output)
            else:
                for part in output.parts:
                    sums.append(self.emit(f"fadd {_FAST} V %sum{len(sums)}, {self._masked(self.value(part), 0)}"))
        return sums


def _loop(outputs: Sequence[Output], arrays: int, rows: int, length: int) -> str:
    inner, edge, end = (_Body(name, rows, length, edge=name == "e") for name in "iez")
    inner_sums, whole = inner.run(outputs), inner.lags == {0} and not length % LANES
    edge_sums = inner_sums if whole else edge.run(outputs)
    totals = [(out.place, part) for out in outputs if not out.place.step for part in range(len(out.parts))]
    for k, (place, part) in enumerate(totals):
        total = end.emit(f"call reassoc float @llvm.vector.reduce.fadd(float -0.0, V %new{k})")
        target = end.emit(f"getelementptr float, ptr {end.address(place)}, i64 {part}")
        end.lines.append(f"store float {total}, ptr {target}")
    sums = list(enumerate(zip(inner_sums, edge_sums)))
    parts = {
        "arrays": [_ARRAY.format(k=k, at=2 * k + 2, by=2 * k + 3) for k in range(arrays)],
        "frames": [_FRAME.format(k=k) for k in range(arrays)],
        "sums": [f"%sum{k} = phi V [zeroinitializer, %rows], [%new{k}, %join]" for k, _ in sums],
        "new_sums": [f"%new{k} = phi V [{a}, %inner], [{'poison' if whole else b}, %edge]" for k, (a, b) in sums],
        "inner": inner.lines,
        "edge": edge.lines,
        "end": end.lines,
    }
    return _LOOP.format(
        **{name: "\n".join(lines) for name, lines in parts.items()},
        rows=rows,
        length=length,
        lanes=LANES,
        last_q=length - LANES,
        first_t=max(inner.lags),
        last_t=rows * length - LANES + min(inner.lags),
        plain="true" if whole else "%plain",
    )


def compile_loop(outputs: Sequence[Output], arrays: int, rows: int, length: int) -> Any:
    """Returns what owns the code. `get_function_address("run")` is its entry."""
    return engine_for(re.sub(r"\b[VIB]\b", lambda short: _TYPES[short[0]], _loop(outputs, arrays, rows, length)))
