"""Folding the link's linear stages into one time-varying filter."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_rows, fused, phasor
from otsm_torch.channels.doubly_spread import Factors, expanded


@dataclass(frozen=True)
class Cascade:
    """In the signal's order: the Tx phase, a filter, the channel, the Rx phase, the Rx image and an interpolator."""

    tx_phase_rad: Tensor  # [batch, time], taken off
    memory: Tensor  # [batch, lags from 0]
    taps: Factors  # from `first_lag`
    first_lag: int
    rx_phase_rad: Tensor  # [batch, time], taken off
    mix: Tensor  # [batch, 2]: the weights of the filter so far and of its conjugate
    interpolator: Tensor  # [batch, lags centred on 0], real

    def fold(self, first: int, count: int) -> Tensor:
        """The whole filter on `count` lags from `first`, [batch, count, time]."""
        (weights, *variation), spare, reach = self.taps, self.memory.shape[1] - 1, self.interpolator.shape[1] // 2
        copies = [nn.functional.pad(weights, (0, 0, 0, 0, 0, 0, i, spare - i)) for i in range(spare + 1)]
        weights = torch.linalg.vecdot(self.memory.conj().T[..., None, None, None, None], torch.stack(copies), dim=0)
        direct, image = self.mix[..., None, None, None].unbind(1)
        mix, rx = (direct + image, 1j * (direct - image)), self.taps.on_grid(self.rx_phase_rad)
        parts = _mixed(rx, *mix, weights[:, : first + count + reach - self.first_lag], *variation)
        real, imag = (part.flatten(2)[..., : self.tx_phase_rad.shape[1]] for part in parts)
        lags = range(first, first + count)
        return _interpolated(
            real, imag, self.interpolator.flip(1)[..., None], _derotation(self.tx_phase_rad), self.first_lag, lags
        )


@fused(1)
def _derotation(phase_rad: Tensor) -> Tensor:
    return phasor(-phase_rad)


@fused(2)
def _mixed(rx_phase_rad: Tensor, of_real: Tensor, of_imag: Tensor, *factors: Tensor) -> tuple[Tensor, Tensor]:
    rotated = expanded(*factors) * phasor(-rx_phase_rad)[:, None]
    mixed = of_real * rotated.real + of_imag * rotated.imag
    return mixed.real, mixed.imag


@fused(1)
def _interpolated(
    real: Tensor, imag: Tensor, weights: Tensor, tx_rotation: Tensor, taps_lag: int, lags: range
) -> Tensor:
    taps, reach, rows = torch.complex(real, imag), weights.shape[1] // 2, []
    for index in range(lags.start - taps_lag, lags.stop - taps_lag):
        # The interpolator takes the tap k to this one by a delay of index - k.
        low, high = max(0, index - reach), min(taps.shape[1], index + reach + 1)
        shifted = delayed_rows(taps[:, low:high], range(index - low, index - high, -1))
        rows.append((shifted * weights[:, reach - index + low : reach - index + high]).sum(1))
    return torch.stack(rows, 1) * delayed_rows(tx_rotation[:, None], lags)
