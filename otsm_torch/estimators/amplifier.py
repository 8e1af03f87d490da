"""The amplifier's distortion of the data."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import constant, delayed_rows, fused, limited, pinned, power
from otsm_torch.estimators import transmitter
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import AMPLIFIER_LAGS, KNOTS, Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

# Prior standard deviations. Larger ones follow a hard amplifier sooner, and wrong data too.
_CUBIC_PRIOR, _STEP_PRIOR, _LATER_CUBIC_PRIOR = 0.05, 0.15, 0.02
# Added to the channel's correlation over the lags. A few peaks decide the highest steps, and their own cells'
# correlation is not the frame's. Without this, steps along its weakest direction overshoot.
_DAMPING = 0.3
_MAX_CUBIC = 0.25  # Past this a cubic folds over within the range of the data.


@constant
def _priors(device: torch.device) -> tuple[Tensor, Tensor]:
    """The damping as a matrix, and each weight's prior precision."""
    prior = torch.full((AMPLIFIER_LAGS, 1 + len(KNOTS)), _STEP_PRIOR, dtype=torch.float32, device="cpu")
    prior[:, 0], prior[0, 0] = _LATER_CUBIC_PRIOR, _CUBIC_PRIOR
    return _DAMPING * torch.eye(AMPLIFIER_LAGS, dtype=torch.float32, device=device), (prior.flatten() ** -2).to(device)


@fused(1)
def _products(matched: Tensor, drive: Tensor, lags: int) -> Tensor:
    """m[q + i] conj(u[q]) for each lag i: the real parts, and then the imaginary parts."""
    products = delayed_rows(matched[:, None], range(0, -lags, -1)) * drive.conj()[:, None]
    return torch.cat([products.real, products.imag], 1)


@fused(1)
def _weighted_sums(shapes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weighted = shapes * weights
    return weighted.sum(-1), (weighted[:, :, None] * shapes[:, None]).sum(-1)


@pinned
class AmplifierEstimator(Estimator):
    """A Gauss-Newton step on the distortion's weights c: (J + 1 / P)^-1 (g - (c - c_0) / P), for a prior N(c_0, P).

    The regressors are u b_j(|u|) at each of three lags. All are orthogonal to u, so the linear gain stays with the
    taps. The score is g = sum m conj(u) b_j. The Fisher information J is the Kronecker product of the channel's
    autocorrelation over the lags and the regressors' Gram matrix.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        lags, precision = fit.bends.shape[1], _priors(fit.bends.device)[1]
        with torch.no_grad():
            drive = self.model.drive(fit, residual.data) * self.model.cells.is_data
            shapes, linear, gram = self._regressors(drive, residual)
            correlation = self._channel_correlation(fit, lags)
            kronecker = (correlation[:, :, None, :, None] * gram[:, None, :, None]).flatten(3).flatten(1, 2)
            information = kronecker + precision.diag()
        products = _products(residual.matched.flatten(1), drive.flatten(1), lags)
        score = torch.complex(
            *(products @ shapes.mT - products.sum(2, keepdim=True) * linear.mT).flatten(1).chunk(2, 1)
        )
        # The first weight is `cubic`, and only its prior has a mean.
        cubic_offset = nn.functional.pad((fit.cubic - fit.start.cubic)[:, None], (0, len(precision) - 1))
        from_prior = fit.bends.flatten(1) + cubic_offset
        step = torch.linalg.solve_ex(information, score - precision * from_prior).result
        step = step * controls.cubic_step[:, None].clamp_max(1)
        bends = fit.bends + nn.functional.pad(step[:, 1:], (1, 0)).view_as(fit.bends)
        return fit.updated(cubic=limited(fit.cubic + step[:, 0], _MAX_CUBIC), bends=bends), residual

    def _regressors(self, drive: Tensor, residual: Residual) -> tuple[Tensor, Tensor, Tensor]:
        """The gains b_j, `[batch, 7, time]`, their linear parts, and the regressors' Gram matrix without those."""
        shapes = transmitter.shapes(self.model.cells, drive, residual.data_variance)[0]
        weights = (power(drive) * residual.sample_information[..., None]).flatten(1)[:, None]
        # Whatever the regressors keep of a linear gain, the taps would correct as well.
        sums, products = _weighted_sums(shapes, weights)
        linear = sums[..., None] / weights.sum(2, keepdim=True).clamp_min(1e-12)
        return shapes, linear, products - linear * sums[:, None]

    def _channel_correlation(self, fit: Fit, lags: int) -> Tensor:
        """Between the channel's delayed copies, normalised and damped, `[batch, lags, lags]`."""
        cells = self.model.cells
        taps = nn.functional.pad(cells.centres(fit.nodes), (0, 0, 0, lags)).flatten(1)
        copies = delayed_rows(taps[:, None], range(0, lags * cells.count, cells.count))
        correlation = copies.conj() @ copies.mT
        return correlation / correlation[:, :1, :1].real.clamp_min(1e-12) + _priors(taps.device)[0]
