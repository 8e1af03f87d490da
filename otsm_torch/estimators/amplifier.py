"""The amplifier's distortion of the data."""

from dataclasses import replace

import torch

from otsm_torch._compute.batched import delayed, limited, power
from otsm_torch._compute.pinning import pinned
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

# Prior standard deviations. Larger ones follow a hard amplifier sooner, and wrong data too.
_CUBIC_PRIOR, _BEND_PRIOR, _LATER_CUBIC_PRIOR = 0.05, 0.15, 0.02
# Added to the channel's correlation over the lags. A few peaks decide the highest bends, and their own cells'
# correlation is not the frame's. Without this, steps along its weakest direction overshoot.
_DAMPING = 0.3
_MAX_CUBIC = 0.25  # Past this a cubic folds over within the range of the data.


@pinned
class AmplifierEstimator(Estimator):
    """A Gauss-Newton step on the distortion's weights c: (J + 1 / P)^-1 (g - (c - c_0) / P), for a prior N(c_0, P).

    The regressors are u b_j(|u|) at each of three lags. All are orthogonal to u, so the linear gain stays with the
    taps. The score is g = sum m conj(u) b_j. The Fisher information J is the Kronecker product of the channel's
    autocorrelation over the lags and the regressors' Gram matrix.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        cells, (_, lags, count) = self.model.cells, fit.bends.shape
        with torch.no_grad():
            drive = self.model.drive(fit, residual.data) * cells.is_data
            shapes = self.model.shapes(drive, residual.data_variance).flatten(2)
            weights = (power(drive) * residual.sample_information[..., None]).flatten(1)[:, None]
            # The cubic is only orthogonal to u on average. What it keeps of a gain, the taps would correct as well.
            shapes = shapes - (shapes * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp_min(1e-12)
            gram = (shapes * weights) @ shapes.mT
            taps = cells.centres(fit.nodes)
            copies = torch.stack(
                [torch.nn.functional.pad(taps, (0, 0, lag, lags - lag)).flatten(1) for lag in range(lags)], 1
            )
            channel = copies.conj() @ copies.mT / power(taps).sum((1, 2), keepdim=True).clamp_min(1e-12)
            channel = channel + _DAMPING * torch.eye(lags).to(channel)
            prior = gram.new_full((lags, count), _BEND_PRIOR)
            prior[:, 0], prior[0, 0] = _LATER_CUBIC_PRIOR, _CUBIC_PRIOR
            precision = prior.flatten() ** -2
            information = (channel[:, :, None, :, None] * gram[:, None, :, None]).flatten(3).flatten(
                1, 2
            ) + precision.diag()
        products = torch.stack(
            [delayed(residual.matched.flatten(1), -lag) * drive.flatten(1).conj() for lag in range(lags)], 1
        )
        score = torch.view_as_complex((shapes[:, None] @ torch.view_as_real(products)).contiguous()).flatten(1)
        first = torch.nn.functional.pad((fit.cubic - fit.start.cubic)[:, None], (0, lags * count - 1))
        step = torch.linalg.solve_ex(information, score - precision * (fit.bends.flatten(1) + first)).result
        step = step * controls.cubic_step[:, None].clamp_max(1)
        bends = fit.bends + torch.nn.functional.pad(step[:, 1:], (1, 0)).view_as(fit.bends)
        return replace(fit, cubic=limited(fit.cubic + step[:, 0], _MAX_CUBIC), bends=bends), residual
