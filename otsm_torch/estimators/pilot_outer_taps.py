"""What the amplifier spreads the pilot over, beyond the pilot filter's three taps."""

import torch
from torch import Tensor

from otsm_torch._compute import constant, pinned
from otsm_torch.estimators.cells import OUTER_PILOT_LAGS
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

_PRIOR_VARIANCE = 0.03**2  # of each tap, over the pilot's amplitude
_STEP = 0.7  # The taps are updated from the same error, so a whole step would overshoot.


@constant
def _rows(size: int, lags: int, device: torch.device) -> Tensor:
    """Where each outer tap arrives by each of the channel's."""
    sent_rows = size // 2 + torch.tensor(OUTER_PILOT_LAGS, device=device)
    return (sent_rows[:, None] + torch.arange(lags, device=device)) % size


@pinned
class PilotSkirtEstimator(Estimator):
    """The pilot's outer taps, `Fit.skirt`. A compressed pulse has intersymbol interference, and memory leaves a tail.

    Each of those outer taps k takes the step (g - k / P) / (J + 1 / P), with g = sum m conj(pilot) over the cells.
    Only known data tell them from the channel, so the step is scaled by (1 - variance)^2.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        cells, pilots = self.model.cells, self.model.driven_pilots(fit).detach()
        rows = _rows(cells.size, cells.lags, pilots.device)
        score = (residual.matched[..., rows[:, 0]] * pilots.conj()).sum(1)
        with torch.no_grad():
            weighted = residual.weight[..., rows] * residual.tap_power.mT[:, :, None]
            information = weighted.sum((1, 3)) * cells.frame.pilot_amplitude**2
        step = (score - fit.skirt / _PRIOR_VARIANCE) / (information + 1 / _PRIOR_VARIANCE)
        known = (1 - residual.data_variance[:, None]).square()
        return fit.updated(skirt=fit.skirt + _STEP * known * step), residual
