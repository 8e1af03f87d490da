"""The phase noise of a free-running oscillator."""

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import per_frame, phasor


class PhaseNoise(nn.Module):
    """Rotate by exp(-j theta), where theta is a Wiener process with steps of the given variance."""

    def forward(
        self, samples: Tensor, variance_deg2: Tensor | float, generator: torch.Generator | None = None
    ) -> Tensor:
        steps = torch.randn(samples.shape, dtype=samples.real.dtype, device=samples.device, generator=generator)
        return samples * phasor(-self.track(steps, variance_deg2))

    @staticmethod
    def track(steps: Tensor, variance_deg2: Tensor | float) -> Tensor:
        """theta in radians, from steps of unit variance."""
        variance = per_frame(variance_deg2, steps)
        deviation = variance.clamp_min(1e-30).sqrt() * (variance > 0)  # The slope of sqrt is infinite at 0.
        return steps.cumsum(-1) * torch.deg2rad(deviation)
