"""A pair of digital-to-analogue or analogue-to-digital converters."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import per_frame, pinned, power
from otsm_torch.errors import check_number
from otsm_torch.settings.scenario import LIMITS


@pinned
class Converter(nn.Module):
    """Clips I and Q at full scale, and rounds each to the middle of one of 2^bits steps.

    The output keeps the input's units. The gradient passes straight through the rounding, and stops at the clipping.
    Without clipping, the signal lies 6.02 bits + 4.77 dB - headroom over the quantisation noise.

    Args:
        bits: 0 is an ideal converter, which does not clip either.
        headroom_db: The full scale over the RMS amplitude of a branch.
        gain_control: Whether that RMS is measured on each frame. If not, the power is taken to be 1.

    Example:
        >>> samples = torch.randn(1, 100_000, dtype=torch.complex64)
        >>> error = Converter(bits=8, headroom_db=16)(samples) - samples
        >>> round(-10 * error.abs().square().mean().log10().item())
        37
    """

    def __init__(self, bits: int = 0, headroom_db: float = 16.0, gain_control: bool = True) -> None:
        super().__init__()
        check_number("bits", bits, *LIMITS["bits"], whole=True)
        check_number("headroom_db", headroom_db, *LIMITS["headroom_db"])
        self.bits, self.headroom_db, self.gain_control = bits, headroom_db, gain_control

    def level(self, samples: Tensor) -> Tensor:
        """The RMS amplitude that the gain control settles on, `[batch]`."""
        if not (self.bits and self.gain_control):
            return samples.real.new_ones(samples.shape[:-1])
        return power(samples.detach()).mean(-1).sqrt().clamp_min(1e-15)

    def forward(self, samples: Tensor, level: Tensor | float | None = None, *, rounding: bool = True) -> Tensor:
        """`[batch, time]` to the same. A `level` holds the gain control. Without `rounding` it only clips."""
        if not self.bits:
            return samples
        half, level = 2 ** (self.bits - 1), self.level(samples) if level is None else level
        step = per_frame(level, samples)[..., None] * (10 ** (self.headroom_db / 20) / 2**0.5 / half)
        steps = (torch.view_as_real(samples.resolve_conj()) / step).clamp(0.5 - half, half - 0.5)
        if rounding:
            rounded = steps.detach().floor().add_(0.5)
            steps = rounded + (steps - steps.detach()) if steps.requires_grad else rounded
        return torch.view_as_complex(steps * step)
