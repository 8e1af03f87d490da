"""Waveforms: unitary transforms between data symbols and data samples.

Both are held block by block, as [..., N, D]: the transpose of the paper's D x N grid.
"""

from functools import lru_cache

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import constant
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import Array, use_kernel
from otsm_torch._compute.pinning import pinned
from otsm_torch.errors import InputError, check_choice
from otsm_torch.settings import WAVEFORMS

_MOST_BUTTERFLIES = 64  # rows. More no longer fit the registers, and take long to compile.


@lru_cache
def _sequency_order(size: int) -> Array:
    """The rows of Hadamard's matrix by their number of sign changes."""
    if size & (size - 1):
        raise InputError(f"The Walsh-Hadamard transform needs a power of two, not {size}. Change sequency_bins.")
    return np.count_nonzero(np.diff(scipy.linalg.hadamard(size)), axis=1).argsort()


@constant
def walsh_matrix(size: int, dtype: torch.dtype = torch.float64, device: torch.device | None = None) -> Tensor:
    """W_N: orthonormal and symmetric, with k sign changes in row k. The result is shared, so leave it unchanged."""
    return torch.from_numpy(scipy.linalg.hadamard(size, float)[_sequency_order(size)] / size**0.5).to(device, dtype)


@fused(1)
def _butterflies(planes: Tensor) -> Tensor:
    """W_N on axis 1, in N log N sums."""
    rows = list(planes.unbind(1))
    for _ in range(len(rows).bit_length() - 1):
        pairs = list(zip(rows[::2], rows[1::2]))
        rows = [a + b for a, b in pairs] + [a - b for a, b in pairs]
    return torch.stack([rows[k] for k in _sequency_order(len(rows))], 1) * len(rows) ** -0.5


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
        if planes.shape[1] <= _MOST_BUTTERFLIES and use_kernel(planes):
            return torch.view_as_complex(_butterflies(planes).view(*symbols.shape, 2))
        walsh = walsh_matrix(symbols.shape[-2], planes.dtype, planes.device)
        return torch.view_as_complex(torch.bmm(walsh.expand(len(planes), -1, -1), planes).view(*symbols.shape, 2))

    def demodulate(self, samples: Tensor) -> Tensor:
        """Samples to symbols."""
        return self(samples) if self.name == "otsm" else torch.fft.fft(samples, dim=self._axis, norm="ortho")
