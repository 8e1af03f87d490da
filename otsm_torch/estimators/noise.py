"""The variance of noise and model error."""

import torch
from torch import Tensor, nn

from otsm_torch.estimators.fit import Fit, Statistics
from otsm_torch.estimators.residual import Misfit

_STEP_RANGE = (0.2, 4)  # in one round. Wider reaches a high SNR sooner, and lets an overconfident decoder mislead it.


def pilot_row_noise(statistics: Statistics, echoes: slice) -> Tensor:
    """What the pilot's rows hold outside the Doppler band, [batch]. It includes the phase noise's spectral tails."""
    rows = statistics.rest_covariance.diagonal(dim1=1, dim2=2).real[:, echoes]
    return rows[:, : max(1, rows.shape[1] - 1)].mean(1).clamp_min(1e-6)


class NoiseEstimator(nn.Module):
    """Shares the residual's power out as the model expects it: n' = n mean |e|^2 / (n + v G).

    v G is the power of the unknown part of the data. A variance n that is too high makes the decoder too modest, so
    that v is overstated, and n falls.
    """

    @torch.no_grad()
    def forward(self, fit: Fit, residual: Misfit) -> Tensor:
        """The new variance, `[batch]`."""
        expected = fit.noise_variance.addcmul(residual.data_variance, residual.gain)
        return (fit.noise_variance * (residual.error_power / expected).clamp(*_STEP_RANGE)).clamp_min(1e-6)
