"""The transmitter's IQ imbalance."""

from torch import Tensor

from otsm_torch._compute import fused, limited, pinned, power
from otsm_torch.estimators.drift import TrackEvidence, smooth_drift, tx_phase_step_variance
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

_MAX_IMAGE = 0.5  # An image rejection of 6 dB. The limit stops a fit to wrong data from running away.


@fused(2)
def _sums(matched: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """Of m s and of |s|^2."""
    return (matched * data).sum(-1), power(data).sum(-1)


@pinned
class TxImageEstimator(Estimator):
    """The weight of conj(s) in each cell, smoothed over the cells.

    The score is g = sum m s, for the matched error m = H^H (w e) and the data s. The Fisher information is
    J = J_s sum |s|^2, for that on one sample, J_s. The image rotates by twice the Tx phase, so it drifts four times
    as much as the DC.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        drift = 4 * tx_phase_step_variance(fit, self.model.cells) * controls.image_drift
        return self.moved(fit, smooth_drift(self.evidence(fit, residual), drift, controls.image_power)), residual

    def evidence(self, fit: Fit, residual: Residual) -> TrackEvidence:
        """Of each cell alone."""
        score, energy = _sums(residual.matched, residual.data)
        information = residual.sample_information * energy
        return TrackEvidence(score.addcmul(information, fit.tx_image), information)

    def moved(self, fit: Fit, image: Tensor) -> Fit:
        """With this track."""
        return fit.updated(tx_image=limited(image, _MAX_IMAGE))
