"""Fitting the link model: one pass of every estimator, from the pilots and from what is known of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.antennas import for_each_antenna
from otsm_torch.detectors import BandedChannel
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import (
    Acquisition,
    AmplifierEstimator,
    Estimator,
    Fit,
    LinkModel,
    Misfit,
    NoiseEstimator,
    PhaseEstimator,
    PhaseNoiseEstimator,
    PilotSkirtEstimator,
    Policy,
    Residual,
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
from otsm_torch.frames.parts import new_waveform
from otsm_torch.settings import FrameFormat

EstimatorKind = Callable[[LinkModel], Estimator]
_ESTIMATORS = (
    PhaseEstimator,
    TxMixerEstimator,
    AmplifierEstimator,
    PilotSkirtEstimator,
    RxMixerEstimator,
)


@dataclass(frozen=True)
class FirstGuess:
    """What acquisition knows of a batch of frames. Every attempt starts from it."""

    samples: Tensor  # with a peak of 1
    statistics: Statistics
    start: Start


class Tracker(nn.Module):
    """Runs the estimators in turn, and the taps' last. A policy supplies their priors and step sizes.

    A fit has a row for each antenna. The detector's inputs come back combined, with a row for each frame.
    """

    def __init__(
        self,
        frame: FrameFormat,
        policy: Policy,
        further: Sequence[EstimatorKind] = (),
        spill: int = 0,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__()
        self.policy, self.calibration, self.waveform = policy, calibration, new_waveform(frame)
        self.model, self.antennas = LinkModel(frame, spill), frame.rx_antennas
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
        start = self.policy.start(statistics, self.acquisition.start(statistics), self.acquisition.echoes)
        return statistics, self.acquisition.shared(statistics, start)

    def begin(self, samples: Tensor, statistics: Statistics, start: Start, smooth: bool = False) -> Fit:
        """A first fit, from the pilots alone. `smooth` is for a fit that will be measured; see `TapEstimator.begin`."""
        if self.cells.spill:
            start = replace(start, timing=torch.zeros_like(start.timing))
        start = start if self.calibration is None else self.calibration.start(start)
        front_end = replace(statistics.front_end, timing=start.timing.clamp(-MAX_TIMING, MAX_TIMING))
        fit = self.model.first_fit(samples, start, front_end, statistics.carrier_rad)
        if self.calibration is not None:
            fit = fit.updated(skirt=fit.skirt + torch.view_as_complex(self.calibration.skirt.detach()))
        return self.update(self.taps.begin(fit, statistics, smooth), None, torch.ones_like(start.timing))

    def in_time(self, belief: Belief) -> tuple[Tensor, Tensor, Belief | None]:
        """A belief about the symbols as the arguments of `update`. Its posterior is kept only if the model uses it."""
        posterior = belief.posterior if belief.posterior and self.model.distorts() else None
        posterior = posterior and Belief(self.waveform(posterior.mean), posterior.variance)
        known = for_each_antenna(Belief(self.waveform(belief.mean), belief.variance, posterior), self.antennas)
        return known.mean, known.variance, known.posterior

    def update(self, fit: Fit, data: Tensor | None, variance: Tensor, posterior: Belief | None = None) -> Fit:
        """One pass of all estimators. `data` are the extrinsic means [batch, N, D], or None before any detection."""
        return self._update(fit, self.model.residual(fit, data, variance, posterior))

    def _update(self, fit: Fit, residual: Residual) -> Fit:
        phase_noise = self.phase_noise(fit, residual)
        if residual.has_data:
            fit = fit.updated(phase_variance=phase_noise.variance)
        fit = fit.updated(features=fit_features(fit, residual, phase_noise))
        controls = self.policy.controls(fit.start.context, fit.features)
        for estimator in (*self.estimators, self.taps):
            if residual.has_data or not estimator.needs_data:
                fit, residual = estimator(fit, residual, controls)
        return fit

    def _with_noise(self, fit: Fit, misfit: Misfit) -> Fit:
        noise = self.noise(fit, misfit)
        features = noise_features(fit, misfit, noise)
        return fit.updated(noise_variance=self.policy.noise_variance(fit.start.context, features, noise))

    @torch.no_grad()
    def on_known_data(self, fit: Fit, data: Tensor, variance: Tensor, rounds: int, *, own_amplifier: bool) -> Fit:
        """Without its `own_amplifier`, a frame leaves all distortion to a model that the frames share."""
        for _ in range(rounds):
            fit = self.update(fit, data, variance)
            fit = fit if own_amplifier else fit.updated(cubic=0 * fit.cubic, bends=0 * fit.bends)
            fit = self.linearise(fit, data, variance)[0]
        return fit

    @torch.no_grad()
    def settle(
        self, fit: Fit, rounds: int, data: Tensor, variance: Tensor, posterior: Belief | None = None
    ) -> tuple[Fit, Linearisation]:
        """Rounds of `update` and `linearise` on the same data. The error that one leaves is the next one's start."""
        misfit = self.model.misfit(fit, data, variance, posterior)
        for _ in range(rounds):
            fit = self._update(fit, self.model.weighted(misfit, fit.noise_variance))
            misfit = self.model.misfit(fit, data, variance, posterior)
            fit = self._with_noise(fit, misfit)
        return fit, self._linearisation(fit, misfit, posterior)

    def linearise(
        self, fit: Fit, data: Tensor | None, variance: Tensor, posterior: Belief | None = None
    ) -> tuple[Fit, Linearisation]:
        """The detector's inputs, and the fit with the noise variance that they suggest."""
        with torch.no_grad():
            misfit = self.model.misfit(fit, data, variance, posterior)
        fit = self._with_noise(fit, misfit)
        return fit, self._linearisation(fit, misfit, posterior)

    @torch.no_grad()
    def _linearisation(self, fit: Fit, misfit: Misfit, posterior: Belief | None) -> Linearisation:
        frame, origin = self.cells.frame, self.cells.origin
        channel = BandedChannel.from_time(misfit.taps.flatten(2), frame, origin)
        observed = channel.observed(misfit.error.flatten(1), frame, origin)
        noise = fit.noise_variance.detach()
        distortion = self.model.unforeseen(misfit.data_variance if posterior is None else posterior.variance)
        noise = noise if distortion is None else noise.addcmul(misfit.gain, distortion)
        rotation_variance = None if misfit.has_data else fit.start.rotation_variance.detach()
        each = Linearisation(observed, channel, noise, rotation_variance, misfit.gain, rough=not misfit.has_data)
        return each.combined(self.antennas)
