"""A mixer's carrier leak, as in equations (10) and (14)."""

import torch
from torch import Tensor, nn


class DcOffset(nn.Module):
    """Add a constant, real or complex, as carrier leakage does."""

    def forward(self, samples: Tensor, offset: Tensor | complex) -> Tensor:
        return samples + torch.as_tensor(offset, dtype=samples.dtype, device=samples.device)[..., None]
