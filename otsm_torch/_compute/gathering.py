"""Looking up complex values by a table, each with a weight: a kernel and its torch reference."""

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.kernels import Array, kernel, use_kernel


def weighted_gather(values: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """values[:, index] * weights, for values `[batch, entries]` and real weights of the index's shape."""
    if not use_kernel(values, weights):
        return values[:, index] * weights
    out = torch.empty(len(values), index.numel(), dtype=values.dtype)
    _gather(len(out), values.contiguous(), index.flatten(), weights.flatten(), out)
    return out.view(len(values), *index.shape)


@kernel
def _gather(first: int, last: int, values: Array, index: Array, weights: Array, out: Array) -> None:
    for frame in range(first, last):
        source, target = values[frame], out[frame]
        for k in range(len(index)):
            value = source[np.uint64(index[k])]
            target[k] = complex(value.real * weights[k], value.imag * weights[k])
