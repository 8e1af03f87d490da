"""A residual layer of a dilated circular convolution with three taps: a kernel and its torch reference."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import constant
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import Array, kernel, use_kernel
from otsm_torch._compute.lanes import LANES, load, registers, spread, store, vectors

_AT_ONCE, _MOST_VECTORS = 4, 3  # places, whose sums stay in registers, and the vectors that each may take


@constant
def _neighbours(places: int, dilation: int, device: torch.device) -> Tensor:
    return (torch.arange(places, device=device)[:, None] + dilation * torch.arange(-1, 2, device=device)) % places


def add_circular(onto: Tensor, values: Tensor, layer: Any, dilation: int) -> Tensor:
    """`onto` + a linear layer on the channels before, at and after each place, for `[batch, places, channels]`."""
    _, places, channels = onto.shape
    index, width = _neighbours(places, dilation, values.device), -(-channels // LANES)
    if width > _MOST_VECTORS or places % _AT_ONCE or not use_kernel(onto, values, layer.weight, layer.bias):
        return onto + layer(values[:, index].flatten(2))
    out = torch.empty(onto.shape, dtype=onto.dtype)
    weights = nn.functional.pad(torch.cat([layer.weight.T, layer.bias[None]]), (0, -channels % LANES)).contiguous()
    _add_circular(len(out), (0,) * width, onto.contiguous(), values.contiguous(), index, weights, out)
    return out


@kernel
def _add_circular(
    first: int, last: int, wide: Any, onto: Array, values: Array, index: Array, weights: Array, out: Array
) -> None:
    """The outputs of one place take as many vectors as `wide` has entries. The last row of `weights` is the bias."""
    channels, width, sums = values.shape[2], len(wide), registers()
    done = vectors(width * _AT_ONCE)
    results, bias = done.reshape(_AT_ONCE, width * LANES), width * (len(weights) - 1)
    for frame in range(first, last):
        given = values[frame]
        for start in range(0, len(index), _AT_ONCE):
            for k in range(width * _AT_ONCE):
                store(sums, k, load(weights, bias + k % width))
            for side in range(3):
                for channel in range(channels):
                    for k in range(_AT_ONCE):
                        value = spread(given[np.uint64(index[start + k, side]), channel])
                        for part in range(width):
                            weight = load(weights, width * (side * channels + channel) + part)
                            store(sums, width * k + part, load(sums, width * k + part) + weight * value)
            for k in range(width * _AT_ONCE):
                store(done, k, load(sums, k))
            for k in range(_AT_ONCE):
                for channel in range(channels):
                    out[frame, start + k, channel] = onto[frame, start + k, channel] + results[k, channel]


@fused(1)
def silu(values: Tensor) -> Tensor:
    return torch.nn.functional.silu(values)
