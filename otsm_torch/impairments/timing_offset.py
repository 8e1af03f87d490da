"""A residual timing offset, equation (17), and its inverse."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import constant, filtered, per_frame, pinned
from otsm_torch.errors import check_number
from otsm_torch.impairments.deconvolution import REACH, deconvolved, response

# Six times the weights on the lags -2..2 for an offset mu >= 0: a row for each power of mu.
_LAGRANGE = ((0, 0, 6, 0, 0), (-1, 6, -3, -2, 0), (0, 3, -6, 3, 0), (1, -3, 3, -1, 0))


@constant
def _polynomials(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For offsets ahead and behind, and the powers."""
    ahead = torch.tensor(_LAGRANGE, dtype=dtype, device=device) / 6
    powers = torch.arange(len(ahead), dtype=dtype, device=device)[:, None]
    return ahead, ahead.flip(1) * (1 - 2 * (powers % 2)), powers


def lagrange_taps(offset: Tensor) -> Tensor:
    """The cubic Lagrange interpolator for offsets within one sample, as [..., 5] weights on the lags -2..2."""
    (ahead, behind, powers), mu = _polynomials(offset.dtype, offset.device), offset[..., None, None]
    return (torch.where(mu >= 0, ahead, behind) * mu**powers).sum(-2)


def lagrange_response(offset: Tensor, bins: int) -> Tensor:
    """The interpolator's response at the frequencies of a DFT, [..., bins]."""
    return response(lagrange_taps(offset), bins)


@pinned
class TimingOffset(nn.Module):
    """out[q] = in(q + offset), by cubic Lagrange interpolation. The signal is zero outside the frame.

    Args:
        offset: In samples, from -1 to 1.

    Example:
        >>> TimingOffset(0.25)(torch.arange(8.0)[None] + 0j)[0, 3]
        tensor(3.2500+0.j)
    """

    def __init__(self, offset: float = 0.0) -> None:
        super().__init__()
        check_number("offset", offset, -1, 1)
        self.offset = offset

    def forward(self, samples: Tensor, offset: Tensor | float | None = None) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        taps = lagrange_taps(per_frame(self.offset if offset is None else offset, samples))[..., 0, :]
        shape = torch.broadcast_shapes(samples.shape, (*taps.shape[:-1], 1))
        rows = samples.expand(shape).reshape(-1, shape[-1]), taps.expand(*shape[:-1], -1).reshape(-1, 2 * REACH + 1, 1)
        return filtered(*rows, -REACH).view(shape)

    def undo(self, samples: Tensor, offset: Tensor, ridge: float = 1e-6) -> Tensor:
        """Invert `forward` on [batch, time]. Half a sample puts a null at the band edge, which `ridge` caps."""
        return deconvolved(samples, lagrange_taps(offset), ridge)
