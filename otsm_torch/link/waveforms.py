"""Waveforms: unitary transforms between data symbols and data samples.

Both are held block by block, as [..., N, D]: the transpose of the paper's D x N grid.
"""

from functools import lru_cache

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from otsm_torch._compute.kernels import Array, kernel, use_kernel
from otsm_torch._compute.pinning import pinned
from otsm_torch.errors import InputError, check_choice
from otsm_torch.settings import WAVEFORMS


@lru_cache
def _sequency_order(size: int) -> Array:
    """The rows of Hadamard's matrix by their number of sign changes."""
    if size & (size - 1):
        raise InputError(f"The Walsh-Hadamard transform needs a power of two, not {size}. Change sequency_bins.")
    return np.count_nonzero(np.diff(scipy.linalg.hadamard(size)), axis=1).argsort()


@lru_cache
def walsh_matrix(size: int, dtype: torch.dtype = torch.float64, device: torch.device | None = None) -> Tensor:
    """W_N: orthonormal and symmetric, with k sign changes in row k. The result is shared, so leave it unchanged."""
    order = _sequency_order(size)
    with torch.inference_mode(False):
        return torch.from_numpy(scipy.linalg.hadamard(size, float)[order] / size**0.5).to(device, dtype)


@kernel
def _transform(first: int, last: int, values: Array, order: Array, out: Array) -> None:
    """W_N by butterflies. It is symmetric, so the rows may be put in order before them."""
    size, width = values.shape[1:]
    scale = np.float32(size**-0.5)
    for frame in range(first, last):
        for row in range(size):
            source, target = values[frame, row], out[frame, order[row]]
            for k in range(width):
                target[k] = scale * source[k]
        flat, span = out[frame].reshape(-1), width
        while span < len(flat):
            for start in range(0, len(flat), 2 * span):
                upper, lower = flat[start : start + span], flat[start + span : start + 2 * span]
                for k in range(span):
                    upper[k], lower[k] = upper[k] + lower[k], upper[k] - lower[k]
            span *= 2


@pinned
class Waveform(nn.Module):
    """A unitary transform between symbols and data samples, both `[..., N, D]`.

    "otsm" is a Walsh-Hadamard transform across the blocks, "otfs" an inverse DFT across them, and "ofdm" and
    "cp_ofdm" an inverse DFT within each.

    Example:
        >>> Waveform("otsm")(torch.tensor([[0], [2], [0], [0]]) + 0j).real.flatten()
        tensor([ 1.,  1., -1., -1.])
    """

    def __init__(self, name: str = "otsm") -> None:
        super().__init__()
        check_choice("waveform", name, WAVEFORMS)
        self.name = name
        self.spreads_over_blocks = not name.endswith("ofdm")
        self._axis = -2 if self.spreads_over_blocks else -1

    def forward(self, symbols: Tensor) -> Tensor:
        """Symbols to samples."""
        if self.name != "otsm":
            return torch.fft.ifft(symbols, dim=self._axis, norm="ortho")
        planes = torch.view_as_real(symbols.resolve_conj()).reshape(-1, symbols.shape[-2], 2 * symbols.shape[-1])
        if use_kernel(planes):
            out = torch.empty(planes.shape, dtype=planes.dtype)
            _transform(len(out), planes.contiguous(), _sequency_order(symbols.shape[-2]), out)
            return torch.view_as_complex(out.view(*symbols.shape, 2))
        walsh = walsh_matrix(symbols.shape[-2], planes.dtype, planes.device)
        return torch.view_as_complex(torch.bmm(walsh.expand(len(planes), -1, -1), planes).view(*symbols.shape, 2))

    def demodulate(self, samples: Tensor) -> Tensor:
        """Samples to symbols."""
        return self(samples) if self.name == "otsm" else torch.fft.fft(samples, dim=self._axis, norm="ortho")
