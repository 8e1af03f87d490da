"""The receiver that estimates the hardware's impairments and compensates them."""

import copy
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
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.estimates import Estimates
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Policy
from otsm_torch.receivers.receiver import Receiver, Reception
from otsm_torch.receivers.reporting import Analysis, measure, report
from otsm_torch.receivers.tracker import EstimatorKind, Tracker
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Outcome, Turbo
from otsm_torch.settings import FrameFormat

_ANALYSIS_ROUNDS, _SETTLING_ROUNDS = 4, 4
_SPILL = 3  # taps on either side of the channel in the second attempt. A band-limited channel has -40 dB beyond them.
_SECOND_ROUNDS = 3  # that it gets before it has to show progress
_OTHER_TIMING = 0.35  # samples, with either sign: where the last attempts start from
_BETTER, _CLOSE = 0.85, 0.3  # a ratio of two variances, and the variance of a belief
_CONFIGURED = ("calibration", "tracker", "wide_tracker", "_plain")
_DECIDED = 0.02  # the variance that decisions start with. Much less, and the wrong ones confirm themselves.
_MOST_CHANGED = 0.01  # of the decisions. A new fit that changes more has run away, however sure it is.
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
    ) -> None:
        super().__init__(frame)
        self._configure(Policy() if policy is None else policy, rounds, estimators, extra_rounds, calibration)

    def _configure(
        self,
        policy: Policy,
        rounds: int,
        estimators: Sequence[EstimatorKind],
        extra_rounds: int,
        calibration: Calibration | str | Path | None,
    ) -> None:
        frame, wide = self.frame, Cells.holds(self.frame, _SPILL)
        self.calibration = calibration = None if calibration is None else Calibration.load(calibration)
        self.tracker = Tracker(frame, policy, estimators, 0, calibration)
        self.wide_tracker = Tracker(frame, policy, estimators, _SPILL, calibration) if wide else None
        self._plain = Tracker(frame, Policy(), estimators, 0, calibration)
        self._plain.model.distortions.append(policy.distortion)
        self.turbo: Turbo[Fit] = Turbo(self.modem, rounds, extra_rounds)
        self._second: Turbo[Fit] = Turbo(self.modem, min(rounds, _SECOND_ROUNDS), extra_rounds)
        self._settings: dict[str, Any] = {
            "rounds": rounds,
            "estimators": tuple(estimators),
            "extra_rounds": extra_rounds,
            "calibration": calibration,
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
        guess, wide, llrs = self.tracker.guess(scaled), self.wide_tracker, not self.frame.coded
        outcome = self.turbo.run(self.tracker.begin(scaled, *guess), self.turbo.blank(scaled), self.linearise)

        def again(tracker: Tracker, chosen: Tensor, timing: float) -> None:
            if len(frames := (chosen & ~outcome.finished).nonzero()[:, 0]):
                statistics, start = take(guess[0], frames), take(guess[1], frames)
                start = replace(
                    start,
                    timing=torch.full_like(start.timing, timing),
                    timing_variance=0 * start.timing + _OTHER_TIMING**2,
                )
                fit = tracker.begin(scaled[frames], statistics, start)
                found = self._second.run(fit, self.turbo.blank(fit.samples), partial(self.linearise, tracker=tracker))
                outcome.improve(frames, found, llrs=llrs)

        if wide is not None and self.turbo.extra_rounds:
            before = outcome.variance.clone()
            again(wide, ~outcome.finished, 0.0)
            # Where wider taps do better, the first guess of the timing may have been far off. And a frame that has
            # come close may get through from another start.
            retried = (outcome.variance < _BETTER * before) | ((outcome.variance < _CLOSE) & self.frame.coded)
            if not self.frame.coded:  # Wide taps can hide wrong decisions, and no parity check says otherwise.
                outcome.finished[retried] = False
            for timing in (_OTHER_TIMING, -_OTHER_TIMING):
                again(self.tracker, retried, timing)
        # The classical rule would take the doubt about decisions for their errors, and understate the noise.
        own_noise_rule = type(self.tracker.policy).noise_variance is not Policy.noise_variance
        if not self.frame.coded and self.turbo.extra_rounds and own_noise_rule:
            found = self._from_decisions(self.tracker.begin(scaled, *guess), outcome.reception.bits)
            near = (found.reception.bits != outcome.reception.bits).float().mean((1, 2)) < _MOST_CHANGED
            outcome.improve(torch.arange(len(scaled), device=scaled.device), found, near, llrs=True)
        return outcome.reception

    def _from_decisions(self, fit: Fit, bits: Tensor) -> Outcome:
        """A new fit to an uncoded frame's decisions. It lacks the errors that early, wrong ones left in the old fit."""
        belief = Belief(self.modem.symbols(self.modem.encode(bits)), torch.full_like(fit.noise_variance, _DECIDED))
        for _ in range(_SETTLING_ROUNDS):
            fit = self.linearise(fit, belief, 1)[0]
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
        phase = cells.to_samples(cells.ramp(fit.phase_rad))
        turn = phase + fit.carrier_rad[:, None] * cells.to_samples(cells.time)
        compensated = tracker.model.undo_front_end(tracker.model.undo_terms(fit.values, fit.samples), fit.front_end)
        compensated = compensated * torch.polar((peak * fit.front_end.scale)[:, None].expand_as(turn), -turn)
        others = {name: value for each in tracker.estimators for name, value in each.report(fit.values, peak).items()}
        return Analysis(
            estimates, measured, compensated, phase, step.symbols, self.modem.qam.decide(belief.mean), others, errors
        )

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
        """What the fit itself says. The Rx DC is in the units of `fit.samples`."""
        return measure(self.tracker.cells, fit)

    def estimates(self, fit: Fit) -> Estimates:
        """The same, as the policy's heads correct it."""
        return report(self.tracker, fit)[0]
