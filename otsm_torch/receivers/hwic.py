"""The receiver that estimates the hardware's impairments and compensates them."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from otsm_torch._compute.batched import take
from otsm_torch._compute.pinning import pinned
from otsm_torch.coding.modem import Modem
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_choice, check_number
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.carrier import other_alias
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.estimates import Estimates
from otsm_torch.estimators.fit import Fit, Start, Statistics
from otsm_torch.estimators.policy import Policy
from otsm_torch.estimators.snr import antenna_snr_db, has_outer_taps
from otsm_torch.estimators.timing import MAX_TIMING
from otsm_torch.receivers.limits import ONE_PILOT_A_BLOCK
from otsm_torch.receivers.receiver import Receiver, Reception
from otsm_torch.receivers.reporting import Analysis, measure, report, with_antenna_snr
from otsm_torch.receivers.tracker import EstimatorKind, Tracker
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Outcome, Turbo
from otsm_torch.settings import FrameFormat

_ANALYSIS_ROUNDS, _SETTLING_ROUNDS, _WIDE_ROUNDS = 4, 4, 8
_SPILL = 3  # taps on either side of the channel in the second attempt. A band-limited channel has -40 dB beyond them.
_SECOND_ROUNDS = 3  # that it gets before it has to show progress
_OTHER_TIMING = 0.35  # samples, with either sign: where the last attempts start from
_BETTER, _CLOSE = 0.85, 0.3  # a ratio of two variances, and the variance of a belief
_CONFIGURED = ("calibration", "tracker", "wide_tracker", "_plain")
_DECIDED = 0.02  # the variance that decisions start with. Much less, and the wrong ones confirm themselves.
KNOWN = 1e-5  # the variance of data that have been decoded


def known_where(frames: Tensor, symbols: Tensor, belief: Belief) -> Belief:
    """The belief, with these symbols taken as certain in the frames that are marked."""
    return Belief(torch.where(frames[:, None, None], symbols, belief.mean), belief.variance.masked_fill(frames, KNOWN))


@pinned
class HwicReceiver(Receiver):
    """Hardware impairment compensation: fits a model of the whole link, with the decoder in the loop.

    Args:
        frame: The frame format.
        policy: Supplies priors and step sizes. Without one this is `classical_hwic`.
        rounds: The rounds of detection and decoding that a frame may always have.
        estimators: Subclasses of `Estimator`, for impairments that the link model lacks.
        extra_rounds: The most rounds more, while a frame makes progress. A frame that still fails is fitted anew with
            taps on either side of the channel. With 0, neither happens.
        calibration: Of the two radios, or its file. Its Rx part acts on a recording, so give the frames to
            `from_recording` first, as evaluation and `receive` do.
        refit_uncoded: Whether an uncoded frame is fitted once more, to its own decisions. It needs `extra_rounds`.
        calibration_steps: The gradient steps that follow the least-squares fit when this receiver makes a calibration.

    Example:
        >>> from otsm_torch import SCENARIOS, ChannelModel
        >>> from otsm_torch.coding import FrameSource
        >>> frames = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[4]).draw(2, ebn0_db=20)
        >>> receiver = HwicReceiver(FrameFormat())
        >>> torch.equal(receiver(frames.received).bits, frames.message)
        True
        >>> round(receiver.analyse(frames.received).estimates.rx_iq_gain_db.mean().item())
        2
    """

    def __init__(
        self,
        frame: FrameFormat,
        policy: Policy | None = None,
        rounds: int = 8,
        estimators: Sequence[EstimatorKind] = (),
        extra_rounds: int = EXTRA_ROUNDS,
        calibration: Calibration | str | Path | None = None,
        refit_uncoded: bool = True,
        calibration_steps: int = 0,
    ) -> None:
        super().__init__(frame)
        policy = Policy() if policy is None else policy
        self._configure(policy, rounds, estimators, extra_rounds, calibration, refit_uncoded, calibration_steps)

    def _configure(
        self,
        policy: Policy,
        rounds: int,
        estimators: Sequence[EstimatorKind],
        extra_rounds: int,
        calibration: Calibration | str | Path | None,
        refit_uncoded: bool,
        calibration_steps: int,
    ) -> None:
        check_choice("refit_uncoded", refit_uncoded, (True, False))
        check_number("calibration_steps", calibration_steps, 0, 10**4, whole=True)
        self.refit_uncoded, self.calibration_steps = refit_uncoded, calibration_steps
        frame, wide = self.frame, Cells.holds(self.frame, _SPILL)
        self.calibration = calibration = None if calibration is None else Calibration.load(calibration)
        self.tracker = Tracker(frame, policy, estimators, 0, calibration)
        self.wide_tracker = Tracker(frame, policy, estimators, _SPILL, calibration) if wide else None
        self._plain = Tracker(frame, Policy(), estimators, 0, calibration)
        self._plain.model.distortions.append(policy.distortion)
        self.turbo: Turbo[Fit] = Turbo(self.modem, rounds, extra_rounds)
        self._second: Turbo[Fit] = Turbo(self.modem, min(rounds, _SECOND_ROUNDS), extra_rounds)
        most_timing = math.inf if wide and extra_rounds else MAX_TIMING
        self.operating_range = replace(ONE_PILOT_A_BLOCK, timing_offset=most_timing, needs_proper_points=True)
        self._settings: dict[str, Any] = {
            "rounds": rounds,
            "estimators": tuple(estimators),
            "extra_rounds": extra_rounds,
            "calibration": calibration,
            "refit_uncoded": refit_uncoded,
            "calibration_steps": calibration_steps,
        }

    def with_settings(self, frame: FrameFormat | None = None, **settings: Any) -> Self:
        """A copy with the same class and policy, and other values of these arguments."""
        other = copy.copy(self)
        other._modules = {name: part for name, part in self._modules.items() if name not in _CONFIGURED}
        if frame is not None:
            other.frame, other.modem = frame, Modem(frame)
        other._configure(self.tracker.policy, **self._settings | settings)
        return other.to(self.modem.filler.device)

    def from_recording(self, recording: Tensor, oversampling: int) -> Tensor:
        """Through the calibration's Rx part, if there is one, and then through the front end."""
        if self.calibration is not None:
            self.calibration.check_oversampling(oversampling)
            recording = self.calibration.front_end(recording, self.frame.mean_power**0.5)
        return super().from_recording(recording, oversampling)

    def prepare(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """As `normalise`, in single precision and through the policy's front end."""
        scaled, peak = self.normalise(samples)
        if (corrected := self.tracker.policy.front_end(samples)) is not samples:
            scaled, peak = self.normalise(corrected)
        return scaled.to(torch.complex64), peak.float()

    def linearise(
        self, fit: Fit, belief: Belief, index: int, tracker: Tracker | None = None
    ) -> tuple[Fit, Linearisation]:
        """Update the fit from the belief, unless it is the blank one of round 0."""
        tracker = tracker or self.tracker
        if index == 0:
            return tracker.linearise(fit, None, belief.variance)
        known = self._in_time(belief, tracker)
        return tracker.linearise(tracker.update(fit, *known), *known)

    def _in_time(self, belief: Belief, tracker: Tracker) -> tuple[Tensor, Tensor, Belief | None]:
        """The data samples and their variance, and their posterior if the tracker has a use for it."""
        waveform, sharper = self.modem.framer.waveform, belief.posterior
        sharper = Belief(waveform(sharper.mean), sharper.variance) if sharper and tracker.model.distorts() else None
        return waveform(belief.mean), belief.variance, sharper

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        scaled, _ = self.prepare(samples)
        statistics, start = self.tracker.guess(scaled)
        outcome = self.turbo.run(
            self.tracker.begin(scaled, statistics, start), self.turbo.blank(scaled), self.linearise
        )
        if self.turbo.extra_rounds:
            self._retry(outcome, scaled, statistics, start)
        if self.turbo.extra_rounds and self.refit_uncoded and not self.frame.coded:
            found = self._from_decisions(self.tracker.begin(scaled, statistics, start), outcome.reception.bits)
            outcome.improve(torch.arange(len(scaled), device=scaled.device), found, llrs=True)
        return outcome.reception

    def _retry(self, outcome: Outcome, scaled: Tensor, statistics: Statistics, start: Start) -> None:
        """Fit the frames that are not finished anew, from other first guesses."""

        def attempt(tracker: Tracker, chosen: Tensor, statistics: Statistics, start: Start) -> None:
            if len(frames := (chosen & ~outcome.finished).nonzero()[:, 0]):
                fit = tracker.begin(scaled[frames], take(statistics, frames), take(start, frames))
                found = self._second.run(fit, self.turbo.blank(fit.samples), partial(self.linearise, tracker=tracker))
                outcome.improve(frames, found, llrs=not self.frame.coded)

        def with_timing(offset: float) -> Start:
            timing, variance = (torch.full_like(start.timing, value) for value in (offset, _OTHER_TIMING**2))
            return replace(start, timing=timing, timing_variance=variance)

        if outcome.finished.all():
            return
        alias_rad, in_doubt = other_alias(self.tracker.cells, statistics.carrier_rad)
        attempt(self.tracker, in_doubt, replace(statistics, carrier_rad=alias_rad), start)
        if self.wide_tracker is None:
            return
        before = outcome.variance.clone()
        attempt(self.wide_tracker, ~outcome.finished, statistics, with_timing(0.0))
        # Where wider taps do better, the first guess of the timing may have been far off. And a frame that has
        # come close may get through from another start.
        retried = (outcome.variance < _BETTER * before) | ((outcome.variance < _CLOSE) & self.frame.coded)
        if not self.frame.coded:  # Wide taps can hide wrong decisions, and no parity check says otherwise.
            outcome.finished[retried] = False
        for offset in (_OTHER_TIMING, -_OTHER_TIMING):
            attempt(self.tracker, retried, statistics, with_timing(offset))

    def _from_decisions(self, fit: Fit, bits: Tensor) -> Outcome:
        """A new fit to an uncoded frame's decisions. It lacks the errors that early, wrong ones left in the old fit."""
        belief = Belief(self.modem.symbols(self.modem.encode(bits)), torch.full_like(fit.noise_variance, _DECIDED))
        known = self._in_time(belief, self.tracker)
        for _ in range(_SETTLING_ROUNDS):
            fit = self.tracker.update(fit, *known)
            # Nearly all decisions are right, so the whole error is noise. The usual rule would put it down to them.
            fit = replace(fit, noise_variance=self.tracker.model.misfit(fit, *known).error_power)
        return self._second.run(fit, belief, lambda fit, belief, _: self.linearise(fit, belief, 1))

    @torch.no_grad()
    def analyse(self, samples: Tensor, reception: Reception | None = None) -> Analysis:
        """Go on fitting after the frame is decoded, and report the estimates and the compensated samples.

        A `reception` of the same frames, by any receiver, spares decoding them again.
        """
        scaled, peak = self.prepare(samples)
        fit, belief = self._converged(scaled, (reception or self(samples)) if self.frame.coded else None)
        fit, model = self.settle(fit, belief)
        step = self.turbo.round(model, belief)
        tracker, cells = self.tracker, self.tracker.cells
        estimates, measured, errors = (
            replace(found, rx_dc_real=found.rx_dc_real * peak, rx_dc_imag=found.rx_dc_imag * peak)
            for found in report(tracker, fit)
        )
        sinr_db = estimates.snr_db
        estimates, measured, errors = with_antenna_snr(estimates, measured, errors, self._snr_db(fit, belief))
        phase = cells.to_samples(cells.ramp(fit.phase_rad))
        turn = phase + fit.carrier_rad[:, None] * cells.to_samples(cells.time)
        compensated = tracker.model.undo_front_end(tracker.model.undo_terms(fit.values, fit.samples), fit.front_end)
        compensated = compensated * torch.polar((peak * fit.front_end.scale)[:, None].expand_as(turn), -turn)
        others = {name: value for each in tracker.estimators for name, value in each.report(fit.values, peak).items()}
        decisions = self.modem.qam.decide(belief.mean)
        return Analysis(estimates, measured, compensated, phase, step.symbols, decisions, others, errors, sinr_db)

    def _snr_db(self, fit: Fit, belief: Belief) -> Tensor:
        """At the antenna. A frame whose channel reaches past the taps is also fitted with the wide ones."""
        narrow, wide = self._plain, self.wide_tracker
        residual = narrow.model.residual(fit, *self._in_time(belief, narrow))
        snr_db = antenna_snr_db(narrow.model, fit, residual)
        if wide is not None and len(frames := has_outer_taps(narrow.model, fit, residual).nonzero()[:, 0]):
            samples, known = fit.samples[frames], self._in_time(take(belief, frames), wide)
            fit = wide.settle(wide.begin(samples, *wide.guess(samples), smooth=True), _WIDE_ROUNDS, *known)[0]
            snr_db[frames] = snr_db[frames].fmax(antenna_snr_db(wide.model, fit, wide.model.residual(fit, *known)))
        return snr_db

    def _converged(self, scaled: Tensor, reception: Reception | None) -> tuple[Fit, Belief]:
        """A few rounds by the policy. A frame that only decodes in many need not take them again."""
        tracker, turbo = self.tracker, self.turbo
        fit, belief = tracker.begin(scaled, *tracker.guess(scaled), smooth=True), turbo.blank(scaled)
        decoded = reception and (reception.passed.all(1), self.modem.symbols(self.modem.encode(reception.bits)))
        detects = not (decoded and decoded[0].all())
        for index in range(_ANALYSIS_ROUNDS):
            fit, model = self.linearise(fit, belief, index)
            belief = turbo.belief(turbo.round(model, belief)) if detects else belief
            belief = known_where(*decoded, belief) if decoded else belief
        return fit, belief

    @torch.no_grad()
    def settle(self, fit: Fit, belief: Belief, rounds: int = _SETTLING_ROUNDS) -> tuple[Fit, Linearisation]:
        """Go on by the classical rules, on these data. A policy learns the steps that decode soonest, and those leave
        errors that matter only to a measurement."""
        return self._plain.settle(fit, rounds, *self._in_time(belief, self._plain))

    def estimate_impairments(self, samples: Tensor) -> dict[str, Tensor]:
        """The `estimates` and the `others` of `analyse`, by name."""
        analysis = self.analyse(samples)
        return vars(analysis.estimates) | analysis.others

    def measure(self, fit: Fit) -> Estimates:
        """What the fit itself says. The Rx DC is in the units of `fit.samples`, and `snr_db` is the SINR."""
        return measure(self.tracker.cells, fit)

    def estimates(self, fit: Fit) -> Estimates:
        """The same, as the policy's heads correct it."""
        return report(self.tracker, fit)[0]
