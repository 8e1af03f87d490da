"""A mixer's carrier leak, as in equations (10) and (14)."""

from torch import Tensor, nn

from otsm_torch._compute import per_frame


class DcOffset(nn.Module):
    """s + d, as carrier leakage adds it.

    Args:
        offset: d, real or complex, in the units of the samples.

    Example:
        >>> import torch
        >>> DcOffset()(torch.zeros(2, 1, dtype=torch.complex64), torch.tensor([1, 2j]))
        tensor([[1.+0.j],
                [0.+2.j]])
    """

    def __init__(self, offset: complex = 0.0) -> None:
        super().__init__()
        self.offset = offset

    def forward(self, samples: Tensor, offset: Tensor | complex | None = None) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        offset = self.offset if offset is None else offset
        return samples + per_frame(offset, samples, samples.dtype)
