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

from otsm_torch._compute import joined, pinned
from otsm_torch._compute.antennas import antenna_sum, as_rows, for_each_antenna, rows_in
from otsm_torch._compute.cores import spare_threads
from otsm_torch.csi import Estimates
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_choice, check_number
from otsm_torch.estimators import Fit, Policy
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.timing import MAX_TIMING
from otsm_torch.frames import Modem
from otsm_torch.receivers.analysing import analyse, fitted_channel
from otsm_torch.receivers.calibrating import check_calibrates, fit_calibration
from otsm_torch.receivers.limits import ONE_PILOT_A_BLOCK
from otsm_torch.receivers.outlook import noise_signs
from otsm_torch.receivers.receiver import KnownFrames, Receiver, Reception
from otsm_torch.receivers.reporting import Analysis, measure, report
from otsm_torch.receivers.retries import OtherAlias, OtherTiming, Refit, Retry, WideTaps, begun
from otsm_torch.receivers.tracker import EstimatorKind, FirstGuess, Tracker
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Outcome, Round, Turbo
from otsm_torch.settings import FrameFormat

_SETTLING_ROUNDS = 4
_GIVE_UP_BELOW = 0.015  # 0.02 is a fifth faster where many frames fail, but costs over 0.05 dB.
_AT_ONCE = 2**21 + 2**12  # samples: 512 frames of the default size
_WIDE_TAPS = 3  # on either side of the channel. A band-limited channel has -40 dB beyond them.
_BUDGET_RUNS = 16  # the default budget, in runs of full length. The receiver's own retries take at most six.
_CONFIGURED = ("calibration", "tracker", "wide_tracker", "classical_tracker")


def _noise_signs(antennas: int, learned: bool, fit: Fit) -> Tensor:
    each = noise_signs(fit.start.noise_variance, fit.noise_variance, learned=learned)
    return antenna_sum(each, antennas) / antennas


@pinned
class HwicReceiver(Receiver):
    """Hardware impairment compensation: fits a model of the whole link, with the decoder in the loop.

    Args:
        frame: The frame format.
        policy: Supplies priors and step sizes. Without one this is `classical_hwic`.
        rounds: The iterations of estimation, detection and decoding that a frame may have without making progress.
        estimators: Subclasses of `Estimator`, for impairments that the link model lacks.
        extra_rounds: The most iterations more, while a frame makes progress. A frame that still fails gets the
            `retries`. With 0, neither happens, and no frame is given up early.
        calibration: Of the two radios, or its file. Its Rx part acts on a recording, so give the frames to
            `from_recording` first, as evaluation and `receive` do.
        refit_uncoded: Whether an uncoded frame is fitted once more, to its own decisions. It needs `extra_rounds`.
        calibration_steps: The gradient steps that follow the least-squares fit when this receiver makes a calibration.
        iteration_budget: The most iterations for one frame over all attempts, those of `radio.receive` included. The
            first `rounds` do not depend on it. None means 16 times `rounds` + `extra_rounds`.
        give_up_below: An attempt at a coded frame ends once further iterations are expected to decode less than this
            share of its codewords. With 0, that never happens. None means 0.015 if the policy `guesses_noise`, as
            that of `mtl_hwic` does, and else 0.

    Attributes:
        retries: The further attempts, in order.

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

    can_calibrate = combines_antennas = True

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
        iteration_budget: int | None = None,
        give_up_below: float | None = None,
    ) -> None:
        super().__init__(frame)
        self._receiver_arguments: dict[str, Any] = {
            "rounds": rounds,
            "estimators": tuple(estimators),
            "extra_rounds": extra_rounds,
            "calibration": calibration,
            "refit_uncoded": refit_uncoded,
            "calibration_steps": calibration_steps,
            "iteration_budget": iteration_budget,
            "give_up_below": give_up_below,
        }
        self._configure(Policy() if policy is None else policy)

    def _configure(self, policy: Policy) -> None:
        frame, settings = self.frame, self._receiver_arguments
        check_choice("refit_uncoded", settings["refit_uncoded"], (True, False))
        check_number("calibration_steps", settings["calibration_steps"], 0, 10**4, whole=True)
        if (least := settings["give_up_below"]) is None:
            least = _GIVE_UP_BELOW if policy.guesses_noise else 0.0
        schedule = settings["rounds"], settings["extra_rounds"], least
        self.turbo: Turbo[Fit] = Turbo(self.modem, *schedule, at_once=_AT_ONCE)
        self.turbo.noise_signs = partial(_noise_signs, frame.rx_antennas, policy.guesses_noise)
        budget, longest_run = settings["iteration_budget"], self.turbo.rounds + self.turbo.extra_rounds
        self.iteration_budget = _BUDGET_RUNS * longest_run if budget is None else budget
        check_number("iteration_budget", self.iteration_budget, 0, 10**6, whole=True)
        if settings["calibration"] is not None:
            check_calibrates(frame)
            settings["calibration"] = Calibration.load(settings["calibration"])
        self.calibration, self.calibration_steps = settings["calibration"], settings["calibration_steps"]

        tracker = partial(Tracker, frame, further=settings["estimators"], calibration=self.calibration)
        self.tracker, self.classical_tracker = tracker(policy), tracker(Policy())
        self.wide_tracker = tracker(policy, spill=_WIDE_TAPS) if Cells.holds(frame, _WIDE_TAPS) else None
        self.classical_tracker.model.distortions.append(policy.distortion)

        wide_retries = [] if self.wide_tracker is None else [WideTaps(), OtherTiming(1), OtherTiming(-1)]
        refit = [Refit()] if settings["refit_uncoded"] and not frame.coded else []
        self.retries: list[Retry] = [OtherAlias(), *wide_retries, *refit] if self.turbo.extra_rounds else []
        most_timing = math.inf if wide_retries and self.retries else MAX_TIMING
        self.operating_range = replace(ONE_PILOT_A_BLOCK, timing_offset=most_timing, needs_proper_points=True)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        """Acquire, then alternate between estimating the link and decoding, until each frame passes or is given up."""
        with spare_threads(samples.numel()):
            guess = self.acquire(samples)
            outcome = self.iterate(guess)
            for retry in self.retries:
                outcome = retry(self, guess, outcome)
        return outcome.reception

    def acquire(self, samples: Tensor) -> FirstGuess:
        """What the samples `[batch, time]` and the pilots show, before any data are known."""
        (scaled, _), guesses = self.prepare(samples), []
        for piece in self.turbo.pieces(samples):
            guesses.append(self.tracker.guess(scaled[rows_in(piece, self.frame.rx_antennas)]))
        return FirstGuess(scaled, *map(joined, zip(*guesses)))

    def iterate(self, guess: FirstGuess) -> Outcome:
        """The first attempt."""
        budget = torch.full_like(
            self.turbo.blank(guess.samples).variance, max(self.turbo.rounds, self.iteration_budget)
        )
        return self.turbo.run(partial(begun, self.tracker, self.turbo, guess), self.step, budget)

    def step(self, fit: Fit, belief: Belief, index: int, tracker: Tracker | None = None) -> tuple[Fit, Round]:
        """One iteration: update the fit, detect and decode. It changes neither its arguments nor the receiver."""
        fit, model = self.linearise(fit, belief, index, tracker)
        return fit, self.turbo.round(model, belief)

    def linearise(
        self, fit: Fit, belief: Belief, index: int, tracker: Tracker | None = None
    ) -> tuple[Fit, Linearisation]:
        """The first half of `step`. In iteration 0 the belief is blank, and the fit stays as the pilots left it."""
        tracker = tracker or self.tracker
        if index == 0:
            return tracker.linearise(fit, None, for_each_antenna(belief.variance, tracker.antennas))
        known = tracker.in_time(belief)
        return tracker.linearise(tracker.update(fit, *known), *known)

    def with_budget(self, iterations: float) -> Self:
        other = copy.copy(self)
        other.iteration_budget = iterations
        return other

    def with_settings(self, frame: FrameFormat | None = None, **settings: Any) -> Self:
        """A copy with the same class and policy, and other values of these arguments."""
        other = copy.copy(self)
        other._modules = {name: part for name, part in self._modules.items() if name not in _CONFIGURED}
        if frame is not None:
            other.frame, other.modem = frame, Modem(frame)
        for name in settings:
            check_choice("A setting of the receiver", name, self._receiver_arguments)
        other._receiver_arguments = self._receiver_arguments | settings
        other._configure(self.tracker.policy)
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
        rows = as_rows(samples, self.frame.rx_antennas)
        if (corrected := self.tracker.policy.front_end(rows)) is not rows:
            scaled, peak = self.normalise(corrected.view(samples.shape))
        return scaled.to(torch.complex64), peak.float()

    def fit_calibration(self, frames: KnownFrames) -> Calibration:
        return fit_calibration(self, frames)

    @torch.no_grad()
    def analyse(self, samples: Tensor, reception: Reception | None = None) -> Analysis:
        """Go on fitting after the frame is decoded, and report the estimates and the compensated samples.

        A `reception` of the same frames, by any receiver, spares decoding them again.
        """
        return analyse(self, samples, (reception or self(samples)) if self.frame.coded else None)

    def hardware_analysis(self, samples: Tensor, reception: Reception | None = None) -> Analysis:
        return (self if self.calibration is None else self.with_settings(calibration=None)).analyse(samples, reception)

    @torch.no_grad()
    def settle(self, fit: Fit, belief: Belief, rounds: int = _SETTLING_ROUNDS) -> tuple[Fit, Linearisation]:
        """Go on by the classical rules, on these data. A policy learns the steps that decode soonest, and those leave
        errors that matter only to a measurement."""
        return self.classical_tracker.settle(fit, rounds, *self.classical_tracker.in_time(belief))

    def estimate_impairments(self, samples: Tensor) -> dict[str, Tensor]:
        """The `estimates` and the `others` of `analyse`, by name."""
        analysis = self.analyse(samples)
        return vars(analysis.estimates) | analysis.others

    @torch.no_grad()
    def estimate_channel(self, samples: Tensor) -> tuple[Tensor, int]:
        return fitted_channel(self, samples, self(samples) if self.frame.coded else None)

    def estimates_with_errors(self, samples: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        if type(self).estimate_impairments is not HwicReceiver.estimate_impairments:  # The errors are not of those.
            return super().estimates_with_errors(samples)
        analysis = self.analyse(samples)
        return vars(analysis.estimates) | analysis.others, vars(analysis.standard_errors)

    def measure(self, fit: Fit) -> Estimates:
        """What the fit itself says. The Rx DC is in the units of `fit.samples`, and `snr_db` is the SINR."""
        return measure(self.tracker.cells, fit)

    def estimates(self, fit: Fit) -> Estimates:
        """The same, as the policy's heads correct it."""
        return report(self.tracker, fit)[0]
