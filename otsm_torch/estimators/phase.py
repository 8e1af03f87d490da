"""The phase of both oscillators, segment by segment."""

from dataclasses import replace

import torch

from otsm_torch._compute.walks import smooth_walk
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

_STEP_VARIANCE_RANGE = (2e-6, 0.1)  # rad^2 a sample: from a track that is all but frozen to one that follows noise
_ANCHOR = 1e-3  # rad^-2: a weak prior of zero phase, for segments with no signal


class PhaseEstimator(Estimator):
    """The MAP track of a Wiener phase: solves (diag(J) + L / q) theta = J theta_0 + g.

    g is the score and J the Fisher information of each segment, L the path Laplacian, q the variance of the step
    from one segment to the next, and theta_0 the track so far.

    Example:
        Alone, on a frame that is rotated by 0.1 rad, with the channel and the data known:

        >>> from otsm_torch import ChannelModel, FrameFormat, Scenario
        >>> from otsm_torch.coding import FrameSource
        >>> from otsm_torch.estimators import LinkModel
        >>> frames = FrameSource(FrameFormat(), ChannelModel("awgn"), Scenario()).draw(1, ebn0_db=20)
        >>> model = LinkModel(FrameFormat())
        >>> fit = model.first_fit(frames.received * torch.tensor(0.1j).exp())
        >>> fit.nodes[:, 0] = 1
        >>> residual = model.residual(fit, frames.data, torch.zeros(1))
        >>> fit, _ = PhaseEstimator(model)(fit, residual, Controls.neutral(torch.ones(1)))
        >>> round(fit.phase_rad.mean().item(), 2)
        0.1
    """

    needs_data = False

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        score, information = residual.gain_score.imag, residual.gain_information
        sample_variance = (fit.phase_variance * controls.phase_variance).clamp(*_STEP_VARIANCE_RANGE)
        step_precision = (self.model.cells.segment * sample_variance)[:, None].reciprocal()
        smoothed = smooth_walk(information + _ANCHOR, score.addcmul(information, fit.phase_rad), step_precision)
        phase_rad = torch.lerp(fit.phase_rad, smoothed, controls.phase_step[:, None])
        error = self.model.error(fit.signal, phase_rad, residual.predicted)
        return fit.updated(phase_rad=phase_rad), replace(residual, phase_rad=phase_rad, error=error)
