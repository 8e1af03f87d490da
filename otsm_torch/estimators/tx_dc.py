"""The transmitter's carrier leak."""

from dataclasses import replace

import torch
from torch import Tensor

from otsm_torch._compute import blend, fused, limited, pinned, power
from otsm_torch.estimators.drift import TrackEvidence, smooth_drift, tx_phase_step_variance
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

_MAX_DC = 2.0  # times the data's amplitude. The limit stops a fit that has lost the channel from running away.


@fused(2)
def _means(error: Tensor, response: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Of e conj(H_0) and of |H_0|^2."""
    return (error * response.conj() * share).sum(-1), (power(response.detach()) * share).sum(-1)


@fused(2)
def _less(error: Tensor, response: Tensor, valid: Tensor, *change: Tensor) -> Tensor:
    """The error that is left after this change of the DC."""
    return error.addcmul(response * valid, blend(*change), value=-1)


@pinned
class TxDcEstimator(Estimator):
    """The Tx DC of each cell, from the error's mean over the K data rows, smoothed over the cells.

    With H_0 the channel's response at frequency 0, the score is g = p mean(e conj(H_0)) and the Fisher information
    J = p mean |H_0|^2, where p = K / (noise variance + interference x mean |H_0|^2).
    """

    needs_data = False

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        drift = tx_phase_step_variance(fit, self.model.cells) * controls.dc_drift
        return self.moved(fit, residual, smooth_drift(self.evidence(fit, residual), drift, controls.dc_power))

    def evidence(self, fit: Fit, residual: Residual) -> TrackEvidence:
        """Of each cell alone."""
        cells = self.model.cells
        score, strength = _means(residual.error, residual.response, cells.data_share)
        precision = cells.data_only.sum(-1) / (
            fit.noise_variance.detach()[:, None] + residual.interference[:, None] * strength
        )
        return TrackEvidence(precision * torch.addcmul(score, strength, fit.tx_dc), precision * strength)

    def moved(self, fit: Fit, residual: Residual, dc: Tensor) -> tuple[Fit, Residual]:
        """With this track. The pilots' rows carry the DC too, and the taps are updated from their error next."""
        cells, dc = self.model.cells, limited(dc, _MAX_DC)
        error = _less(residual.error, residual.response, cells.valid, *cells.lines(dc - fit.tx_dc))
        return fit.updated(tx_dc=dc), replace(residual, error=error)
