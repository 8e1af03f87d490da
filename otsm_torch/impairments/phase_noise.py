"""The phase noise of a free-running oscillator."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import Array, kernel, per_frame, phasor, use_kernel


@kernel
def _walk(first: int, last: int, steps: Array, size: Array, out: Array) -> None:
    for frame in range(first, last):
        total, given, made = 0.0, steps[frame], out[frame]
        for q in range(len(given)):
            total += given[q]
            made[q] = total * size[frame, 0]


class PhaseNoise(nn.Module):
    """s exp(-j theta), where theta is a Wiener process.

    Args:
        variance_deg2: Of theta's step from one sample to the next.

    Example:
        >>> rotated = PhaseNoise(variance_deg2=4.0)(torch.ones(1, 100_000, dtype=torch.complex64))
        >>> round((rotated[:, 1:] / rotated[:, :-1]).angle().rad2deg().var().item())
        4
    """

    def __init__(self, variance_deg2: float = 0.0) -> None:
        super().__init__()
        self.variance_deg2 = variance_deg2

    def forward(
        self, samples: Tensor, variance_deg2: Tensor | float | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        variance_deg2 = self.variance_deg2 if variance_deg2 is None else variance_deg2
        steps = torch.randn(samples.shape, dtype=samples.real.dtype, device=samples.device, generator=generator)
        return samples * phasor(-self.track(steps, variance_deg2))

    @staticmethod
    def track(steps: Tensor, variance_deg2: Tensor | float) -> Tensor:
        """theta in radians, from steps of unit variance."""
        variance = per_frame(variance_deg2, steps)
        deviation = variance.clamp_min(1e-30).sqrt() * (variance > 0)  # The slope of sqrt is infinite at 0.
        size = torch.deg2rad(deviation)
        if steps.ndim == 2 and size.shape == (len(steps), 1) and use_kernel(steps, size):
            out = torch.empty(steps.shape, dtype=steps.dtype, device="cpu")
            _walk(len(out), steps, size.contiguous(), out)
            return out
        return steps.cumsum(-1) * size
