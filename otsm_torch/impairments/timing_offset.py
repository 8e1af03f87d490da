"""A residual timing offset, equation (17), and its inverse."""

import scipy.fft
import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import per_frame, phasor, power
from otsm_torch._compute.pinning import pinned
from otsm_torch.errors import check_number

REACH = 2  # The interpolator reads up to this many samples on either side.


def lagrange_taps(offset: Tensor) -> Tensor:
    """The cubic Lagrange interpolator for offsets within one sample, as [..., 5] weights on the lags -2..2."""
    mu = torch.where(offset >= 0, offset, -offset)  # not abs, whose slope at 0 is 0
    ahead = torch.stack(
        [
            (mu + 1) * mu * (mu - 1) / 6,
            -(mu + 1) * mu * (mu - 2) / 2,
            (mu + 1) * (mu - 1) * (mu - 2) / 2,
            -mu * (mu - 1) * (mu - 2) / 6,
            torch.zeros_like(mu),
        ],
        -1,
    )
    return torch.where(offset[..., None] >= 0, ahead, ahead.flip(-1))


def lagrange_response(offset: Tensor, bins: int) -> Tensor:
    """The interpolator's response at the frequencies of a DFT, [..., bins]."""
    lags = torch.arange(-REACH, REACH + 1).to(offset)
    basis = phasor(-2 * torch.pi * lags[:, None] * torch.fft.fftfreq(bins, dtype=offset.dtype, device=offset.device))
    return lagrange_taps(offset).to(basis.dtype) @ basis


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
        taps = lagrange_taps(per_frame(self.offset if offset is None else offset, samples))[..., None]
        padded = torch.view_as_real(nn.functional.pad(samples, (REACH, REACH)))
        length = samples.shape[-1]
        out = padded[..., :length, :] * taps[..., -1, :]
        for start in range(1, 2 * REACH + 1):
            out.addcmul_(padded[..., start : start + length, :], taps[..., -1 - start, :])
        return torch.view_as_complex(out)

    def undo(self, samples: Tensor, offset: Tensor, ridge: float = 1e-6) -> Tensor:
        """Invert `forward` on [batch, time]. Half a sample puts a null at the band edge, which `ridge` caps.

        A DFT inverts the filter on a circle. The four outputs that fell off the frame's ends are unknown, and
        are chosen so that the answer is zero just outside the frame.
        """
        length = samples.shape[-1]
        bins = scipy.fft.next_fast_len(length + 32, real=True)
        response = lagrange_response(offset, bins)
        inverse = response.conj() * (1 / (power(response) + ridge))
        circular = torch.fft.ifft(torch.fft.fft(samples, bins) * inverse)
        impulse = torch.fft.ifft(inverse.detach())
        outside = torch.tensor([bins - 2, bins - 1, length, length + 1], device=samples.device)
        coupling = impulse[:, (outside[:, None] - outside) % bins]
        normal = coupling.mH @ coupling + (10 * ridge) * torch.eye(4).to(coupling)
        lost = torch.linalg.solve(normal, coupling.mH @ circular[:, outside, None])
        for k, place in enumerate(outside.tolist()):
            circular = torch.addcmul(circular, impulse.roll(place, -1), lost[:, k], value=-1)
        return circular[:, :length]
