"""The amplifier's distortion of the data."""

from dataclasses import replace

from otsm_torch._compute.batched import limited, power
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

_PRIOR_VARIANCE = 0.05**2  # around the first guess. Larger follows a hard amplifier sooner, and wrong data too.
_MAX_CUBIC = 0.25  # Past this a cubic folds over within the range of the data.


class AmplifierEstimator(Estimator):
    """A Gauss-Newton step on the cubic term c: (g - (c - c_0) / P) / (J + 1 / P), for a prior N(c_0, P).

    The regressor is b = s (|s|^2 + 2 var(s) - 2), the mean of a cubic that is orthogonal to Gaussian data. So the
    linear gain stays with the taps. The score is g = sum m conj(b) and the Fisher information J = sum J_s |b|^2.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        data_power = power(residual.data)
        bend = data_power + (2 * residual.data_variance[:, None, None] - 2)
        score = (residual.matched * residual.data.conj() * bend).sum((1, 2))
        information = (residual.sample_information * (data_power * bend.square()).sum(-1)).sum(1)
        step = (score - (fit.cubic - fit.start.cubic) / _PRIOR_VARIANCE) / (information + 1 / _PRIOR_VARIANCE)
        return replace(fit, cubic=limited(fit.cubic + controls.cubic_step * step, _MAX_CUBIC)), residual
