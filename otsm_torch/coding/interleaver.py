"""The fixed interleaver that spreads each codeword over the whole frame."""

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute.pinning import pinned
from otsm_torch._compute.randomness import FrameRandom


@pinned
class Interleaver(nn.Module):
    """A pseudo-random permutation of the last axis. It depends only on its size, on every machine and release.

    Example:
        >>> interleaver = Interleaver(5)
        >>> interleaver.undo(interleaver(torch.arange(5)))
        tensor([0, 1, 2, 3, 4])
    """

    order: Tensor
    inverse: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        order = torch.from_numpy(np.argsort(FrameRandom(0, "format", 0, 1).words("interleaver", size)[0]))
        self.register_buffer("order", order, persistent=False)
        self.register_buffer("inverse", order.argsort(), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        return values.gather(-1, self.order.to(values.device).expand(values.shape))

    def undo(self, values: Tensor) -> Tensor:
        """The inverse permutation."""
        return values.gather(-1, self.inverse.to(values.device).expand(values.shape))
