"""Layered min-sum decoding of an LDPC code: the kernel, and when its torch reference runs instead."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute import Array, constant, kernel, routine, use_kernel
from otsm_torch._compute.lanes import (
    LANES,
    REGISTERS,
    any_positive,
    if_less,
    load,
    registers,
    signed_by,
    spread,
    store,
    vectors,
)
from otsm_torch.coding.min_sum_reference import CEILING, Correction, Schedule, merged

_WORDS_A_PART = 20 * LANES  # More parts share out better, and each leaves lanes idle at its end.
_LOOK_EVERY = 4  # rounds between an accelerator's parity checks


@dataclass(frozen=True, eq=False)
class Graph:
    """Each layer is [checks, degree]: the bits of checks that share none. The kernel reads them end to end."""

    layers: tuple[Tensor, ...]
    bits: Tensor
    degrees: Tensor

    @staticmethod
    def of(layers: list[Tensor]) -> "Graph":
        degrees = torch.cat([torch.full(layer.shape[:1], layer.shape[1]) for layer in layers])
        assert degrees.max() <= REGISTERS
        bits = torch.cat([layer.flatten() for layer in layers]).int()
        return Graph(tuple(layers), bits, degrees.int())


def decode(llrs: Tensor, graph: Graph, rounds: int, correction: Correction) -> tuple[Tensor, Tensor]:
    """Posterior LLRs [words, bits], and whether each word passes its checks. A word stops once it does."""
    if not use_kernel(llrs):
        schedule = _schedule(graph, correction, llrs.dtype, llrs.device)
        return schedule.decode(llrs, rounds, 1 if llrs.is_cpu else _LOOK_EVERY)
    posterior, passed = torch.empty(llrs.shape, dtype=llrs.dtype), torch.empty(len(llrs), dtype=torch.bool)
    parts = max(1, min(torch.get_num_threads(), len(llrs) // LANES), len(llrs) // _WORDS_A_PART)
    _decode(
        parts,
        llrs.contiguous(),
        graph.bits,
        graph.degrees,
        (correction.scale, correction.offset),
        rounds,
        parts,
        posterior,
        passed,
    )
    return posterior, passed


@constant
def _schedule(graph: Graph, correction: Correction, dtype: torch.dtype, device: torch.device) -> Schedule:
    """An accelerator takes fewer and larger layers. That is another order of the same checks."""
    bits = int(graph.bits.max()) + 1
    return Schedule(
        graph.layers if device.type == "cpu" else merged(graph.layers, bits), bits, correction, dtype, device
    )


@routine
def _update_check(bits: Array, first: int, degree: int, beliefs: Array, messages: Array, rule: Any) -> None:
    """Find its inputs' two least sizes and their sign, and then answer each input."""
    old, sign, offset = rule
    inputs, least, second = registers(), spread(CEILING), spread(CEILING)
    for k in range(degree):
        inward = load(beliefs, bits[np.uint64(first + k)]) - load(messages, first + k) * old
        store(inputs, k, inward)
        size, sign = signed_by(inward, inward), signed_by(sign, inward)
        larger = if_less(size, least, least, size)
        least, second = if_less(size, least, size, least), if_less(larger, second, larger, second)
    most_get = (if_less(least, offset, offset, least) - offset) * sign
    least_gets = (if_less(second, offset, offset, second) - offset) * sign
    for k in range(degree):
        inward = load(inputs, k)
        outward = signed_by(if_less(least, signed_by(inward, inward), most_get, least_gets), inward)
        store(messages, first + k, outward)
        store(beliefs, bits[np.uint64(first + k)], inward + outward)


@routine
def _update_checks(bits: Array, degrees: Array, beliefs: Array, messages: Array, keep: Array, correction: Any) -> None:
    """One round. The degrees of the default code are spelled out, so that the compiler unrolls their loops."""
    rule = load(keep, 0), spread(correction[0]), spread(correction[1])
    first = np.int64(0)  # numba would compile each call for a plain 0 too.
    for degree in degrees:
        if degree == 5:
            _update_check(bits, first, 5, beliefs, messages, rule)
        elif degree == 6:
            _update_check(bits, first, 6, beliefs, messages, rule)
        elif degree == 7:
            _update_check(bits, first, 7, beliefs, messages, rule)
        elif degree == 8:
            _update_check(bits, first, 8, beliefs, messages, rule)
        else:
            _update_check(bits, first, np.int64(degree), beliefs, messages, rule)
        first += degree


@routine
def _check_parity(bits: Array, degrees: Array, beliefs: Array, verdict: Array) -> None:
    """1 in the lanes that pass every check, and -1 in the others."""
    worst, first = spread(1), np.uint64(0)
    for degree in degrees:
        last, sign = first + np.uint64(degree), spread(1)
        for edge in range(first, last):
            sign = signed_by(sign, load(beliefs, bits[edge]))
        worst, first = if_less(sign, worst, sign, worst), last
        if not any_positive(worst):
            break
    store(verdict, 0, worst)


@routine
def _decode_part(
    llrs: Array, bits: Array, degrees: Array, correction: Any, rounds: int, posterior: Array, passed: Array
) -> None:
    """Each lane holds a codeword, and takes the next one as soon as its own is done."""
    beliefs, messages = vectors(llrs.shape[1]), vectors(len(bits))
    keep, verdict = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    word, age = np.full(LANES, -1), np.zeros(LANES, np.int64)
    waiting = finished = 0
    while finished < len(llrs):
        for lane in range(LANES):
            keep[lane] = word[lane] >= 0  # 0 forgets the messages of the lane's last codeword.
            if word[lane] < 0 and waiting < len(llrs):
                word[lane], age[lane] = waiting, 0
                for bit in range(llrs.shape[1]):
                    beliefs[bit, lane] = llrs[waiting, bit]
                waiting += 1
            elif word[lane] < 0:
                beliefs[:, lane] = 1
        _update_checks(bits, degrees, beliefs, messages, keep, correction)
        _check_parity(bits, degrees, beliefs, verdict)
        for lane in range(LANES):
            age[lane] += 1
            if word[lane] >= 0 and (verdict[lane] > 0 or age[lane] >= rounds):
                index = word[lane]
                for bit in range(llrs.shape[1]):
                    posterior[index, bit] = beliefs[bit, lane]
                passed[index], word[lane] = verdict[lane] > 0, -1
                finished += 1


@kernel
def _decode(
    first: int,
    last: int,
    llrs: Array,
    bits: Array,
    degrees: Array,
    correction: Any,
    rounds: int,
    parts: int,
    posterior: Array,
    passed: Array,
) -> None:
    for part in range(first, last):
        start, stop = part * len(llrs) // parts, (part + 1) * len(llrs) // parts
        _decode_part(llrs[start:stop], bits, degrees, correction, rounds, posterior[start:stop], passed[start:stop])
