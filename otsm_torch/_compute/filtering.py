"""Short sums over delayed copies or over a few shapes. Each serves tensors, and the stand-ins of a fused function."""

import math
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute.fusing import fused


def delayed_rows(values: Any, lags: range) -> Tensor:
    """For `[batch, lags or 1, time]`: each row, or a copy of the one, delayed by its lag. Time may have two axes."""
    if not isinstance(values, Tensor):  # in a fused function
        return values.delayed_rows(lags)
    length, low, high = math.prod(values.shape[2:]), min(lags), max(lags)
    longer = torch.nn.functional.pad(values.flatten(2), (max(high, 0), max(-low, 0)))
    if values.shape[1] == 1:
        rows = longer[:, 0, max(-high, 0) :].unfold(1, length, abs(lags.step))[:, : len(lags)]
        rows = rows.flip(1) if lags.step > 0 else rows
    else:
        rows = longer.flatten(1)[:, max(high, 0) - lags[0] :].unfold(1, length, longer.shape[2] - lags.step)
    return rows[:, : len(lags)].unflatten(2, values.shape[2:])


def windows(values: Any, rows: int) -> Tensor:
    """Each run of so many rows of `[batch, more rows, time]`, the last first: `[batch, runs, rows, time]`."""
    if isinstance(values, Tensor):
        return values.unfold(1, rows, 1).flip(1).mT
    return torch.stack([values[:, start : start + rows] for start in reversed(range(values.shape[1] - rows + 1))], 1)


def blend(values: Any, shapes: Any) -> Tensor:
    """The sum over k of values `[batch, ..., k, rows, 1]` times shapes `[1, k, 1, time]`: a curve in each row."""
    if isinstance(values, Tensor):
        return values[..., 0].mT @ shapes[0, :, 0].to(values.dtype)
    inner = [None] * (len(values.shape) - 4)
    return sum(value * shape for value, shape in zip(values.unbind(-3), shapes[(slice(None), *inner)].unbind(-3)))  # type: ignore[return-value]


def mixture(weights: Any, signals: Any) -> Tensor:
    """Weights `[batch, sums, k, 1, 1]` times signals `[batch, k, rows, time]`, summed over k."""
    if isinstance(signals, Tensor):
        return (weights[..., 0, 0] @ signals.flatten(2)).unflatten(2, signals.shape[2:])
    return (weights * signals[:, None]).sum(2)


@fused(1)
def filtered(samples: Tensor, taps: Tensor, first_lag: int) -> Tensor:
    """out[q] = sum_l taps[l, q] samples[q - first_lag - l], for taps `[batch, lags, time or 1]`."""
    return (taps * delayed_rows(samples[:, None], range(first_lag, first_lag + taps.shape[1]))).sum(1)
