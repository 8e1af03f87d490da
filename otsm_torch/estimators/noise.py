"""The variance of noise and model error."""

import torch
from torch import Tensor, nn

from otsm_torch.estimators.fit import Fit, Statistics
from otsm_torch.estimators.residual import Residual

_STEEPEST_FALL = 0.3  # in one round. Lower reaches a high SNR sooner, and lets an overconfident decoder mislead it.


def pilot_row_noise(statistics: Statistics, echoes: slice) -> Tensor:
    """What the pilot's rows hold outside the Doppler band, [batch]. It includes the skirts of the phase noise."""
    rows = statistics.rest_covariance.diagonal(dim1=1, dim2=2).real[:, echoes]
    return rows[:, : max(1, rows.shape[1] - 1)].mean(1).clamp_min(1e-6)


class NoiseEstimator(nn.Module):
    """Moves the variance n towards mean |e|^2 - v G, by the share n^2 / (n^2 + (v G / 2)^2).

    v G is the power of the unknown part of the data. While it is large the measurement is a small difference of
    large numbers, and counts for little.
    """

    @torch.no_grad()
    def forward(self, fit: Fit, residual: Residual) -> Tensor:
        """The new variance, `[batch]`."""
        before, unknown = fit.noise_variance, residual.data_variance * residual.gain
        least = _STEEPEST_FALL * torch.minimum(before, residual.error_power)
        measured = torch.maximum(residual.error_power - unknown, least)
        share = before.square() / (before.square() + unknown.square() / 4)
        return torch.lerp(before, measured, share).clamp_min(1e-6)
