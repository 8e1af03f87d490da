"""A residual layer of a dilated circular convolution with three taps: a kernel and its torch reference."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import constant
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import Array, kernel, use_kernel
from otsm_torch._compute.lanes import LANES, load, registers, spread, store, vectors

_AT_ONCE = 4  # places, whose sums stay in registers


@constant
def _neighbours(places: int, dilation: int, device: torch.device) -> Tensor:
    return (torch.arange(places, device=device)[:, None] + dilation * torch.arange(-1, 2, device=device)) % places


def add_circular(onto: Tensor, values: Tensor, layer: Any, dilation: int) -> Tensor:
    """`onto` + a linear layer on the channels before, at and after each place, for `[batch, places, channels]`."""
    _, places, channels = onto.shape
    index, spare = _neighbours(places, dilation, values.device), 2 * LANES - channels
    if spare < 0 or places % _AT_ONCE or not use_kernel(onto, values, layer.weight, layer.bias):
        return onto + layer(values[:, index].flatten(2))
    out = torch.empty(onto.shape, dtype=onto.dtype)
    weights = nn.functional.pad(torch.cat([layer.weight.T, layer.bias[None]]), (0, spare)).contiguous()
    _add_circular(len(out), onto.contiguous(), values.contiguous(), index, weights, out)
    return out


@kernel
def _add_circular(first: int, last: int, onto: Array, values: Array, index: Array, weights: Array, out: Array) -> None:
    """Two vectors hold the outputs of one place. The last row of `weights` is the bias."""
    channels, sums, done = values.shape[2], registers(), vectors(2 * _AT_ONCE)
    results, bias = done.reshape(_AT_ONCE, 2 * LANES), 2 * len(weights) - 2
    for frame in range(first, last):
        given = values[frame]
        for start in range(0, len(index), _AT_ONCE):
            for k in range(2 * _AT_ONCE):
                store(sums, k, load(weights, bias + k % 2))
            for side in range(3):
                for channel in range(channels):
                    low, high = (
                        load(weights, 2 * (side * channels + channel)),
                        load(weights, 2 * (side * channels + channel) + 1),
                    )
                    for k in range(_AT_ONCE):
                        value = spread(given[np.uint64(index[start + k, side]), channel])
                        store(sums, 2 * k, load(sums, 2 * k) + low * value)
                        store(sums, 2 * k + 1, load(sums, 2 * k + 1) + high * value)
            for k in range(2 * _AT_ONCE):
                store(done, k, load(sums, k))
            for k in range(_AT_ONCE):
                for channel in range(channels):
                    out[frame, start + k, channel] = onto[frame, start + k, channel] + results[k, channel]


@fused(1)
def silu(values: Tensor) -> Tensor:
    return torch.nn.functional.silu(values)
