"""The transmitter's carrier leak and image together, through the oscillator's phase that rotates both."""

import torch
from torch import Tensor

from otsm_torch._compute import pinned, power
from otsm_torch._compute.walks import smooth_walk
from otsm_torch.estimators.drift import TrackEvidence, smooth_drift, tx_phase_step_variance
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.link_model import LinkModel
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual
from otsm_torch.estimators.tx_dc import TxDcEstimator
from otsm_torch.estimators.tx_image import TxImageEstimator

_STEPS = 2  # of Gauss-Newton. The start is close, so a third changes nothing.
_TX_SHARE, _SHARE_VARIANCE = 0.5, 0.3**2  # the prior of k: both oscillators are alike
_OWN_STEPS = 0.4  # of the Tx phase's step variance: what is left once the tracked phase is known
_ANCHOR = 1e-3  # rad^-2, for a transmitter with neither impairment


def _unwrapped(track: Tensor) -> Tensor:
    return torch.cat([track[..., :1], track[..., 1:] * track[..., :-1].conj()], -1).angle().cumsum(-1)


@pinned
class TxMixerEstimator(Estimator):
    """Fits d exp(j psi) to the Tx DC's evidence and b exp(2 j psi) to the image's: one real track for two complex ones.

    d and b are constants. The Tx phase psi is a share k of the tracked phase, plus a random walk. Gauss-Newton steps
    find psi and k, with the Fisher information 2 |d|^2 J_dc + 8 |b|^2 J_image. What this leaves of either term is
    smoothed as `TxDcEstimator` and `TxImageEstimator` smooth the whole. Before there are data, only the first runs.
    """

    needs_data = False

    def __init__(self, model: LinkModel) -> None:
        super().__init__(model)
        self.dc, self.image = TxDcEstimator(model), TxImageEstimator(model)

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        if not residual.has_data:
            return self.dc(fit, residual, controls)
        cells, step_variance = self.model.cells, tx_phase_step_variance(fit, self.model.cells)
        dc, image = self.dc.evidence(fit, residual), self.image.evidence(fit, residual)
        # The two terms lie on the first axis, and rotate by once and by twice psi.
        terms = TrackEvidence(
            torch.stack([dc.weighted, image.weighted]), torch.stack([dc.information, image.information])
        )
        orders = torch.arange(1, 3, dtype=step_variance.dtype, device=step_variance.device)[:, None, None]
        tracked = -fit.phase_rad.detach().unflatten(1, (cells.count, -1)).mean(2)
        tx_phase_rad = self._phase(terms, orders, tracked, step_variance, controls.dc_drift)
        steady = terms.steady(orders * tx_phase_rad)
        drifts = torch.stack([step_variance, 4 * step_variance * controls.image_drift])
        power_factors = torch.stack([controls.dc_power, controls.image_power])
        tracks = steady + smooth_drift(terms.less(steady), drifts, power_factors)
        fit, residual = self.dc.moved(fit, residual, tracks[0])
        return self.image.moved(fit, tracks[1]), residual

    @staticmethod
    def _phase(terms: TrackEvidence, orders: Tensor, tracked: Tensor, step_variance: Tensor, factor: Tensor) -> Tensor:
        """psi, `[batch, cells]`. It starts from whichever term stands further out of its noise."""
        with torch.no_grad():
            tracks = smooth_drift(terms, orders[..., 0].square() * step_variance)
            dc_snr, image_snr = (power(tracks) * terms.information).sum(-1, keepdim=True)
            of_dc, of_image = _unwrapped(tracks) / orders
            phase = torch.where(dc_snr > image_snr, of_dc, of_image)
        step_precision = (_OWN_STEPS * step_variance * factor)[:, None].reciprocal()
        centred, doubled = tracked - tracked.mean(1, keepdim=True), 2 * orders
        evidence, curvatures = doubled * terms.weighted, doubled * orders * terms.information
        for _ in range(_STEPS):
            steady = terms.steady(orders * phase)
            score = (evidence * steady.conj()).imag.sum(0)
            information = (power(steady) * curvatures).sum(0) + _ANCHOR
            # Smoothing is linear, so the tracked phase's fast part is the regressor of k.
            measured = torch.stack([score.addcmul(information, phase), information * tracked])
            smoothed = smooth_walk(information.expand(2, -1, -1), measured, step_precision)
            fast_parts = measured.addcmul(information, smoothed, value=-1)
            share_score, share_information = (fast_parts * centred).sum(2)
            share = (share_score + _TX_SHARE / _SHARE_VARIANCE) / (share_information + 1 / _SHARE_VARIANCE)
            slow_phase, slow_tracked = smoothed
            phase = slow_phase.addcmul(share.clamp(0, 1)[:, None], tracked - slow_tracked)
        return phase
