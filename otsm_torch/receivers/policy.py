"""The choices in tracking that have no closed form. `Policy` makes them by fixed rules; a network can learn them."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch.receivers.acquisition import Start, Statistics
from otsm_torch.receivers.estimates import Estimates


@dataclass(frozen=True)
class Controls:
    """Factors on the tracker's own rules, each [batch]. A factor of 1 leaves the rule as it is."""

    phase_variance: Tensor
    phase_step: Tensor
    dc_power: Tensor
    dc_wander: Tensor
    image_power: Tensor
    image_wander: Tensor
    cubic_step: Tensor
    rx_image_step: Tensor
    rx_dc_step: Tensor
    gain_step: Tensor
    rotation_step: Tensor
    filter_step: Tensor
    timing_step: Tensor
    data_weight: Tensor
    tap_step: Tensor


CONTROLS = len(Controls.__dataclass_fields__)


class Policy(nn.Module):
    """The classical policy: it accepts each estimate that the closed-form rules propose.

    `context` is what `start` returned for the frame. `clues` are [batch, CLUES] scale-free measurements of the fit.
    """

    def start(self, statistics: Statistics, classical: Start, rows: slice) -> Start:
        """The first guess. `rows` are the pilot's echoes within the statistics' windows."""
        return classical

    def controls(self, context: Tensor, clues: Tensor) -> Controls:
        return Controls(*torch.ones_like(clues[:, :1]).expand(-1, CONTROLS).unbind(1))

    def spectrum(self, context: Tensor, clues: Tensor, classical: Tensor, periodogram: Tensor, floor: Tensor) -> Tensor:
        """Each tap's Doppler spectrum, [batch, lags, bins]."""
        return classical

    def noise_variance(self, context: Tensor, clues: Tensor, classical: Tensor) -> Tensor:
        """The power of noise and model error that the detector should assume."""
        return classical

    def estimates(self, context: Tensor, clues: Tensor, classical: Estimates, sample_rate_hz: float) -> Estimates:
        return classical
