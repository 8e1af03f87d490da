"""Fitting the link model: one pass of every estimator, from the pilots and from what is known of the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch.detectors import BandedChannel
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import (
    Acquisition,
    AmplifierEstimator,
    Estimator,
    Fit,
    LinkModel,
    NoiseEstimator,
    PhaseEstimator,
    PhaseNoiseEstimator,
    PilotSkirtEstimator,
    Policy,
    RxMixerEstimator,
    Start,
    TapEstimator,
    TxMixerEstimator,
)
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.features import fit_features, noise_features
from otsm_torch.estimators.fit import Statistics
from otsm_torch.estimators.timing import MAX_TIMING
from otsm_torch.settings import FrameFormat

EstimatorKind = Callable[[LinkModel], Estimator]
_ESTIMATORS = (
    PhaseEstimator,
    TxMixerEstimator,
    AmplifierEstimator,
    PilotSkirtEstimator,
    RxMixerEstimator,
)


class Tracker(nn.Module):
    """Runs the estimators in turn, and the taps' last. A policy supplies their priors and step sizes."""

    def __init__(
        self,
        frame: FrameFormat,
        policy: Policy,
        further: Sequence[EstimatorKind] = (),
        spill: int = 0,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__()
        self.policy, self.calibration = policy, calibration
        self.model = LinkModel(frame, spill)
        self.cells = self.model.cells
        self.acquisition = Acquisition(Cells(frame) if spill else self.cells)
        self.phase_noise, self.noise = PhaseNoiseEstimator(), NoiseEstimator()
        self.taps = TapEstimator(self.model, policy)
        self.estimators = [kind(self.model) for kind in (*_ESTIMATORS, *further)]
        self._registered = nn.ModuleList(self.estimators)
        self.model.terms.extend(self.estimators)
        self.model.distortions.extend(each.distortion for each in (policy, calibration) if each is not None)

    def guess(self, samples: Tensor) -> tuple[Statistics, Start]:
        statistics = self.acquisition(self.model.undo_terms(self.model.initial_values(samples), samples))
        return statistics, self.policy.start(statistics, self.acquisition.start(statistics), self.acquisition.echoes)

    def begin(self, samples: Tensor, statistics: Statistics, start: Start) -> Fit:
        """A first fit, from the pilots alone."""
        if self.cells.spill:
            start = replace(start, timing=torch.zeros_like(start.timing))
        start = start if self.calibration is None else self.calibration.start(start)
        front_end = replace(statistics.front_end, timing=start.timing.clamp(-MAX_TIMING, MAX_TIMING))
        fit = self.model.first_fit(samples, start, front_end, statistics.carrier_rad)
        if self.calibration is not None:
            fit = replace(fit, skirt=fit.skirt + torch.view_as_complex(self.calibration.skirt.detach()))
        return self.update(self.taps.begin(fit, statistics), None, torch.ones_like(start.timing))

    def update(self, fit: Fit, data: Tensor | None, variance: Tensor, posterior: Belief | None = None) -> Fit:
        """One pass. `data` are the data samples' extrinsic means [batch, N, D], or None before any detection."""
        residual = self.model.residual(fit, data, variance, posterior)
        phase_noise = self.phase_noise(fit, residual)
        if residual.has_data:
            fit = replace(fit, phase_variance=phase_noise.variance)
        fit = replace(fit, features=fit_features(fit, residual, phase_noise))
        controls = self.policy.controls(fit.start.context, fit.features)
        for estimator in (*self.estimators, self.taps):
            if residual.has_data or not estimator.needs_data:
                fit, residual = estimator(fit, residual, controls)
        return fit

    def linearise(
        self, fit: Fit, data: Tensor | None, variance: Tensor, posterior: Belief | None = None
    ) -> tuple[Fit, Linearisation]:
        """The detector's inputs, and the fit with the noise variance that they suggest."""
        cells = self.cells
        with torch.no_grad():
            residual = self.model.residual(fit, data, variance, posterior)
        noise = self.noise(fit, residual)
        noise = self.policy.noise_variance(fit.start.context, noise_features(fit, residual, noise), noise)
        channel = BandedChannel.from_time(residual.taps.flatten(2), cells.frame, cells.origin)
        rotation = fit.start.rotation_variance.detach() if data is None else None
        observed = channel.observed(residual.error.flatten(1), cells.frame, cells.origin)
        stated = noise.detach() + residual.gain * self.model.unforeseen(
            variance if posterior is None else posterior.variance
        )
        return replace(fit, noise_variance=noise), Linearisation(observed, channel, stated, rotation, residual.gain)
