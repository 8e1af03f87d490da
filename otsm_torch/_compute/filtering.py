"""Short filters, fixed or varying with time. Taps are `[batch, lags, time or 1]`, and samples `[batch, time]`."""

from torch import Tensor

from otsm_torch._compute.batched import delayed_rows
from otsm_torch._compute.fusing import fused


@fused(1)
def filtered(samples: Tensor, taps: Tensor, first_lag: int) -> Tensor:
    """out[q] = sum_l taps[l, q] samples[q - first_lag - l]."""
    return (taps * delayed_rows(samples[:, None], range(first_lag, first_lag + taps.shape[1]))).sum(1)
