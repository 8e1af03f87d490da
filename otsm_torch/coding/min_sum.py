"""Layered normalised min-sum decoding of an LDPC code: a kernel and its torch twin."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.kernels import Array, kernel, routine, use_kernel
from otsm_torch._compute.lanes import LANES, if_less, load, signed_by, spread, store

SCALE = 0.8125  # Min-sum overstates a check's certainty.
_CEILING = 1e30


@dataclass(frozen=True)
class Graph:
    """Each layer is [checks, degree]: the bits of checks that share none. The kernel reads them end to end."""

    layers: tuple[Tensor, ...]
    bits: Tensor
    degrees: Tensor

    @staticmethod
    def of(layers: list[Tensor]) -> "Graph":
        degrees = torch.cat([torch.full(layer.shape[:1], layer.shape[1]) for layer in layers])
        return Graph(tuple(layers), torch.cat([layer.flatten() for layer in layers]).int(), degrees.int())


def decode(llrs: Tensor, graph: Graph, rounds: int) -> tuple[Tensor, Tensor]:
    """Posterior LLRs [words, bits], and whether each word passes its checks. A word stops once it does."""
    if not use_kernel(llrs):
        return _decode_torch(llrs, [layer.to(llrs.device) for layer in graph.layers], rounds)
    posterior, passed = torch.empty(llrs.shape, dtype=llrs.dtype), torch.empty(len(llrs), dtype=torch.bool)
    parts = max(1, min(torch.get_num_threads(), len(llrs) // LANES))
    _decode(parts, llrs.contiguous(), graph.bits, graph.degrees, rounds, parts, posterior, passed)
    return posterior, passed


def _decode_torch(llrs: Tensor, layers: list[Tensor], rounds: int) -> tuple[Tensor, Tensor]:
    out, passed = llrs.clone(), torch.zeros(len(llrs), dtype=torch.bool, device=llrs.device)
    active, beliefs = torch.arange(len(llrs), device=llrs.device), llrs.clone()
    messages = [llrs.new_zeros(len(llrs), *layer.shape) for layer in layers]
    for _ in range(rounds):
        for k, layer in enumerate(layers):
            inward = beliefs[:, layer] - messages[k]
            size, sign = inward.abs(), torch.ones_like(inward).copysign(inward.detach())
            least, second = size.topk(2, largest=False).values.split(1, -1)
            messages[k] = torch.where(size == least, second, least) * (SCALE * sign.prod(-1, True) * sign)
            beliefs[:, layer] = inward + messages[k]
        failing = torch.stack([(beliefs[:, layer].signbit().sum(-1) % 2).bool().any(1) for layer in layers]).any(0)
        out[active], passed[active] = beliefs, ~failing
        active, beliefs, messages = active[failing], beliefs[failing], [m[failing] for m in messages]
        if not len(active):
            break
    return out, passed


@routine
def _update_checks(bits: Array, degrees: Array, beliefs: Array, messages: Array, keep: Array) -> None:
    """One round. For each check, find its inputs' two least sizes and their sign, and then answer each input."""
    old, first = load(keep, 0), np.uint64(0)
    for degree in degrees:
        last = first + np.uint64(degree)
        least, second, sign = spread(_CEILING), spread(_CEILING), spread(SCALE)
        for edge in range(first, last):
            inward = load(beliefs, bits[edge]) - load(messages, edge) * old
            store(messages, edge, inward)
            size, sign = signed_by(inward, inward), signed_by(sign, inward)
            larger = if_less(size, least, least, size)
            least, second = if_less(size, least, size, least), if_less(larger, second, larger, second)
        most_get, least_gets = least * sign, second * sign
        for edge in range(first, last):
            inward = load(messages, edge)
            outward = signed_by(if_less(least, signed_by(inward, inward), most_get, least_gets), inward)
            store(messages, edge, outward)
            store(beliefs, bits[edge], inward + outward)
        first = last


@routine
def _check_parity(bits: Array, degrees: Array, beliefs: Array, verdict: Array) -> None:
    """1 in the lanes that pass every check, and -1 in the others."""
    worst, first = spread(1), np.uint64(0)
    for degree in degrees:
        last, sign = first + np.uint64(degree), spread(1)
        for edge in range(first, last):
            sign = signed_by(sign, load(beliefs, bits[edge]))
        worst, first = if_less(sign, worst, sign, worst), last
    store(verdict, 0, worst)


@routine
def _decode_part(llrs: Array, bits: Array, degrees: Array, rounds: int, posterior: Array, passed: Array) -> None:
    """Each lane holds a codeword, and takes the next one as soon as its own is done."""
    beliefs, messages = np.ones((llrs.shape[1], LANES), np.float32), np.zeros((len(bits), LANES), np.float32)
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
        _update_checks(bits, degrees, beliefs, messages, keep)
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
    rounds: int,
    parts: int,
    posterior: Array,
    passed: Array,
) -> None:
    for part in range(first, last):
        start, stop = part * len(llrs) // parts, (part + 1) * len(llrs) // parts
        _decode_part(llrs[start:stop], bits, degrees, rounds, posterior[start:stop], passed[start:stop])
