"""Folding the link's linear stages into one time-varying filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute.batched import delayed_rows
from otsm_torch._compute.fusing import fused


@dataclass(frozen=True)
class Cascade:
    """In the signal's order: a turn, a filter that varies, a turn, a mix with the conjugate, and a fixed filter."""

    tx_turn: Tensor  # [batch, time]
    taps: Tensor  # [batch, lags from `first_lag`, time]
    first_lag: int
    rx_turn: Tensor  # [batch, time]
    mix: Tensor  # [batch, 2]: the weights of the filter so far and of its conjugate
    interpolator: Tensor  # [batch, lags centred on 0], real

    def fold(self, first: int, count: int) -> Tensor:
        """The whole filter on `count` lags from `first`, [batch, count, time]."""
        direct, image = self.mix[..., None, None].unbind(1)
        parts = self.tx_turn, self.taps, self.rx_turn, direct + image, 1j * (direct - image)
        return _fold(*parts, self.interpolator.flip(1)[..., None], self.first_lag, range(first, first + count))


@fused(1)
def _fold(
    tx: Tensor, taps: Tensor, rx: Tensor, of_real: Tensor, of_imag: Tensor, weights: Tensor, taps_lag: int, lags: range
) -> Tensor:
    inner = taps * rx[:, None]
    inner, reach, rows = of_real * inner.real + of_imag * inner.imag, weights.shape[1] // 2, []
    for index in range(lags.start - taps_lag, lags.stop - taps_lag):
        # The interpolator takes the tap k to this one by a delay of index - k.
        low, high = max(0, index - reach), min(taps.shape[1], index + reach + 1)
        shifted = delayed_rows(inner[:, low:high], range(index - low, index - high, -1))
        rows.append((shifted * weights[:, reach - index + low : reach - index + high]).sum(1))
    return torch.stack(rows, 1) * delayed_rows(tx[:, None], lags)
