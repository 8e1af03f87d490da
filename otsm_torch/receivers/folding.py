"""Folding the link's linear stages into one time-varying filter: a kernel and its torch twin."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.batched import delayed
from otsm_torch._compute.kernels import Array, kernel, routine, use_kernel


@dataclass(frozen=True)
class Cascade:
    """In the signal's order: a turn, a fixed filter, the channel, a turn, a mix with the conjugate, a fixed filter."""

    tx_turn: Tensor  # [batch, time]
    memory: Tensor  # [batch, lags from 0]
    taps: Tensor  # [batch, lags from `first_lag`, time]
    first_lag: int
    rx_turn: Tensor  # [batch, time]
    mix: Tensor  # [batch, 2]: the weights of the filter so far and of its conjugate
    interpolator: Tensor  # [batch, lags centred on 0], real

    def fold(self, first: int, count: int) -> Tensor:
        """The whole filter on `count` lags from `first`, [batch, count, time]."""
        parts = (self.tx_turn, self.memory, self.taps, self.rx_turn, self.mix, self.interpolator)
        if use_kernel(*parts):
            out = torch.empty(len(self.taps), count, self.taps.shape[-1], dtype=self.taps.dtype)
            _fold(len(out), *(p if p is self.taps else p.contiguous() for p in parts), self.first_lag, first, out)
            return out
        spare = self.memory.shape[1] - 1
        inner = sum(
            torch.nn.functional.pad(self.taps * self.memory[:, i, None, None], (0, 0, i, spare - i))
            for i in range(spare + 1)
        )
        inner = inner * self.rx_turn[:, None]
        inner = self.mix[:, :1, None] * inner + self.mix[:, 1:, None] * inner.conj()
        reach = self.interpolator.shape[1] // 2
        rows = []
        for lag in range(first, first + count):
            total = torch.zeros_like(self.tx_turn)
            for shift in range(-reach, reach + 1):
                if 0 <= (index := lag - shift - self.first_lag) < inner.shape[1]:
                    total = total + self.interpolator[:, shift + reach, None] * delayed(inner[:, index], shift)
            rows.append(total * delayed(self.tx_turn, lag))
        return torch.stack(rows, 1)


@routine
def _split(values: Array, planes: Array) -> None:
    for q in range(len(values)):
        planes[0, q], planes[1, q] = values[q].real, values[q].imag


@routine
def _fold_frame(
    tx: Array, memory: Array, taps: Array, rx: Array, mix: Array, weights: Array, taps_lag: int, first: int, out: Array
) -> None:
    length, reach = len(tx), len(weights) // 2
    lags = min(len(taps) + len(memory) - 1, first + len(out) + reach - taps_lag)
    inner = np.zeros((lags, 2, length + 2 * reach), np.float32)
    turn, work = np.empty((2, length), np.float32), np.empty((2, length), np.float32)
    for lag in range(len(taps)):
        _split(taps[lag], work)
        for i in range(min(len(memory), lags - lag)):
            real, imag, g = inner[lag + i, 0, reach:], inner[lag + i, 1, reach:], memory[i]
            for q in range(length):
                real[q] += g.real * work[0, q] - g.imag * work[1, q]
                imag[q] += g.real * work[1, q] + g.imag * work[0, q]
    _split(rx, turn)
    plus, minus = mix[0] + mix[1], mix[0] - mix[1]
    for lag in range(lags):
        real, imag = inner[lag, 0, reach:], inner[lag, 1, reach:]
        for q in range(length):
            a, b = real[q] * turn[0, q] - imag[q] * turn[1, q], real[q] * turn[1, q] + imag[q] * turn[0, q]
            real[q], imag[q] = plus.real * a - minus.imag * b, plus.imag * a + minus.real * b
    _split(tx, turn)
    for row in range(len(out)):
        lag = first + row
        work[:] = 0
        for shift in range(-reach, reach + 1):
            index, weight = lag - shift - taps_lag, weights[shift + reach]
            if 0 <= index < lags and weight != 0:
                for part in range(2):
                    source = inner[index, part, reach - shift :]
                    for q in range(length):
                        work[part, q] += weight * source[q]
        start = min(length, max(0, lag))
        stop = max(start, min(length, length + lag))
        out[row, :start] = 0
        out[row, stop:] = 0
        target, real, imag = out[row, start:].view(np.float32), work[0, start:], work[1, start:]
        cosine, sine = turn[0, start - lag :], turn[1, start - lag :]
        for q in range(stop - start):
            target[2 * q] = real[q] * cosine[q] - imag[q] * sine[q]
            target[2 * q + 1] = real[q] * sine[q] + imag[q] * cosine[q]


@kernel
def _fold(
    start: int,
    stop: int,
    tx: Array,
    memory: Array,
    taps: Array,
    rx: Array,
    mix: Array,
    weights: Array,
    taps_lag: int,
    first: int,
    out: Array,
) -> None:
    for b in range(start, stop):
        _fold_frame(tx[b], memory[b], taps[b], rx[b], mix[b], weights[b], taps_lag, first, out[b])
