"""Layered normalised min-sum decoding of a quasi-cyclic LDPC code: a kernel and its torch twin."""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from otsm_torch._kernels import Array, kernel, routine, use_kernel

SCALE = np.float32(0.8125)  # Min-sum overstates a check's certainty; this is the best factor for the rate-1/2 code.
_CEILING = np.float32(1e30)
# Codewords decoded side by side: one AVX2 register. A lane takes the next codeword as soon as its own is done.
_LANES = 8


def decode(llrs: Tensor, base: Array, lifting: int, rounds: int) -> tuple[Tensor, Tensor]:
    """Posterior LLRs [words, bits], and whether each word passes its checks. A word stops once it does."""
    if not use_kernel(llrs):
        return _decode_torch(llrs, base, lifting, rounds)
    posterior, passed = torch.empty(llrs.shape), torch.empty(len(llrs), dtype=torch.bool)
    parts = max(1, min(torch.get_num_threads(), len(llrs) // _LANES))
    _decode(llrs.contiguous(), base, lifting, rounds, parts, posterior, passed)
    return posterior, passed


def _decode_torch(llrs: Tensor, base: Array, lifting: int, rounds: int) -> tuple[Tensor, Tensor]:
    offsets = np.arange(lifting)
    layers = [
        torch.from_numpy(np.stack([c * lifting + (offsets + s) % lifting for c, s in enumerate(row) if s >= 0]))
        for row in base
    ]
    layers = [layer.to(llrs.device) for layer in layers]
    out, passed = llrs.clone(), torch.zeros(len(llrs), dtype=torch.bool, device=llrs.device)
    active, beliefs = torch.arange(len(llrs), device=llrs.device), llrs.clone()
    messages = [llrs.new_zeros(len(llrs), *layer.shape) for layer in layers]
    for _ in range(rounds):
        for k, layer in enumerate(layers):
            inward = beliefs[:, layer] - messages[k]
            size, sign = inward.abs(), torch.where(inward < 0, -1.0, 1.0)
            least, second = size.topk(2, dim=1, largest=False).values.split(1, 1)
            messages[k] = torch.where(size == least, second, least) * (float(SCALE) * sign.prod(1, True) * sign)
            beliefs[:, layer] = inward + messages[k]
        failing = torch.stack([((beliefs[:, layer] < 0).sum(1) % 2).any(1) for layer in layers]).any(0)
        out[active], passed[active] = beliefs, ~failing
        active, beliefs, messages = active[failing], beliefs[failing], [m[failing] for m in messages]
        if not len(active):
            break
    return out, passed


@routine
def _gather(beliefs: Array, messages: Array, keep: Array, least: Array, second: Array, sign: Array) -> None:
    """Turn a check's old messages into its inputs, and track their two least sizes and their sign."""
    for k in range(len(beliefs)):
        inward = beliefs[k] - messages[k] * keep[k]
        messages[k] = inward
        size = abs(inward)
        second[k] = min(second[k], max(least[k], size))
        least[k] = min(least[k], size)
        sign[k] = -sign[k] if inward < 0 else sign[k]


@routine
def _scatter(beliefs: Array, messages: Array, least: Array, second: Array, sign: Array) -> None:
    for k in range(len(beliefs)):
        inward, low, high = messages[k], least[k], second[k]
        size = (high if abs(inward) == low else low) * sign[k]
        outward = -size if inward < 0 else size
        messages[k] = outward
        beliefs[k] = inward + outward


@routine
def _flip(beliefs: Array, sign: Array) -> None:
    for k in range(len(beliefs)):
        sign[k] = -sign[k] if beliefs[k] < 0 else sign[k]


@routine
def _decode_part(llrs: Array, base: Array, lifting: int, rounds: int, posterior: Array, passed: Array) -> None:
    width = lifting * _LANES
    beliefs = np.ones((base.shape[1], width), np.float32)
    by_lane = beliefs.reshape(-1, _LANES)
    messages = np.zeros((base.shape[0], base.shape[1], width), np.float32)
    keep, worst = np.ones(width, np.float32), np.empty(width, np.float32)
    least, second, sign = np.empty(width, np.float32), np.empty(width, np.float32), np.empty(width, np.float32)
    word, age = np.full(_LANES, -1), np.zeros(_LANES, np.int64)
    waiting = finished = 0
    while finished < len(llrs):
        keep[:] = 1
        for lane in range(_LANES):
            if word[lane] < 0:
                keep[lane::_LANES] = 0  # forgets the messages of the lane's last codeword
                if waiting < len(llrs):
                    word[lane], age[lane] = waiting, 0
                    for bit in range(llrs.shape[1]):
                        by_lane[bit, lane] = llrs[waiting, bit]
                    waiting += 1
                else:
                    by_lane[:, lane] = 1
        for row in range(len(base)):
            least[:], second[:], sign[:] = _CEILING, _CEILING, SCALE
            for column in range(base.shape[1]):
                if base[row, column] >= 0:
                    b, m, s = beliefs[column], messages[row, column], base[row, column] * _LANES
                    cut = width - s
                    _gather(b[s:], m, keep, least, second, sign)
                    _gather(b[:s], m[cut:], keep, least[cut:], second[cut:], sign[cut:])
            for column in range(base.shape[1]):
                if base[row, column] >= 0:
                    b, m, s = beliefs[column], messages[row, column], base[row, column] * _LANES
                    cut = width - s
                    _scatter(b[s:], m, least, second, sign)
                    _scatter(b[:s], m[cut:], least[cut:], second[cut:], sign[cut:])
        worst[:] = 1
        for row in range(len(base)):
            sign[:] = 1
            for column in range(base.shape[1]):
                if base[row, column] >= 0:
                    s = base[row, column] * _LANES
                    _flip(beliefs[column, s:], sign)
                    _flip(beliefs[column, :s], sign[width - s :])
            for k in range(width):
                worst[k] = min(worst[k], sign[k])
        for lane in range(_LANES):
            if word[lane] >= 0:
                age[lane] += 1
                good = True
                for k in range(lane, width, _LANES):
                    good &= worst[k] > 0
                if good or age[lane] >= rounds:
                    index = word[lane]
                    for bit in range(llrs.shape[1]):
                        posterior[index, bit] = by_lane[bit, lane]
                    passed[index], word[lane] = good, -1
                    finished += 1


@kernel
def _decode(llrs: Array, base: Array, lifting: int, rounds: int, parts: int, posterior: Array, passed: Array) -> None:
    for part in prange(parts):
        start, stop = part * len(llrs) // parts, (part + 1) * len(llrs) // parts
        _decode_part(llrs[start:stop], base, lifting, rounds, posterior[start:stop], passed[start:stop])
