"""The further attempts of the compensating receiver at a frame. Each is kept only where it does better."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from otsm_torch._compute import take
from otsm_torch._compute.antennas import antenna_sum, rows_in, rows_of
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import Fit
from otsm_torch.estimators.carrier import alias_in_doubt, other_alias
from otsm_torch.receivers.tracker import FirstGuess, Tracker
from otsm_torch.receivers.turbo import Outcome, Turbo

if TYPE_CHECKING:
    from otsm_torch.receivers.hwic import HwicReceiver

_ROUNDS = 3  # that a retry gets before it has to show progress
_TIMING_SPREAD = 0.35  # samples: the standard deviation of a restart's timing, and how far from 0 it starts
_BETTER = 0.85  # a ratio of two variances that counts as a clear gain
_CLOSE = 0.3  # the variance of a belief that is near to decoding
_DECIDED = 0.02  # the variance that decisions start with. Much less, and the wrong ones confirm themselves.
_REFIT_PASSES = 4


def begun(tracker: Tracker, turbo: Turbo[Fit], guess: FirstGuess, piece: slice) -> tuple[Fit, Belief]:
    """What an attempt at some of the frames starts from."""
    part = take(guess, rows_in(piece, tracker.antennas))
    return tracker.begin(part.samples, part.statistics, part.start), turbo.blank(part.samples)


class Retry:
    """Fits frames anew. A subclass says which frames, and from which first guess."""

    def __call__(self, receiver: "HwicReceiver", guess: FirstGuess, outcome: Outcome) -> Outcome:
        budget = receiver.iteration_budget - outcome.iterations
        frames = (self.wanted(receiver, guess, outcome) & (budget > 0)).nonzero()[:, 0]
        if not len(frames):
            return outcome
        turbo = receiver.turbo.retrying(take(outcome, frames), _ROUNDS)
        rows = rows_of(frames, receiver.frame.rx_antennas)
        found = self.run(receiver, turbo, take(guess, rows), outcome.bits[frames], budget[frames])
        return outcome.improved_by(found, frames, coded=receiver.frame.coded)

    def wanted(self, receiver: "HwicReceiver", guess: FirstGuess, outcome: Outcome) -> Tensor:
        return ~outcome.finished

    def restart(self, receiver: "HwicReceiver", guess: FirstGuess) -> tuple[Tracker, FirstGuess]:
        return receiver.tracker, guess

    def run(
        self, receiver: "HwicReceiver", turbo: Turbo[Fit], guess: FirstGuess, bits: Tensor, budget: Tensor
    ) -> Outcome:
        tracker, guess = self.restart(receiver, guess)
        return turbo.run(partial(begun, tracker, turbo, guess), partial(receiver.step, tracker=tracker), budget)


class OtherAlias(Retry):
    """The pilots show the carrier only up to whole cycles a block. Near half a cycle, the other alias may be right."""

    def wanted(self, receiver: "HwicReceiver", guess: FirstGuess, outcome: Outcome) -> Tensor:
        in_doubt = alias_in_doubt(receiver.tracker.cells, guess.statistics.carrier_rad)
        return ~outcome.finished & antenna_sum(in_doubt, receiver.frame.rx_antennas).bool()

    def restart(self, receiver: "HwicReceiver", guess: FirstGuess) -> tuple[Tracker, FirstGuess]:
        cells, carrier_rad = receiver.tracker.cells, guess.statistics.carrier_rad
        carrier_rad = torch.where(alias_in_doubt(cells, carrier_rad), other_alias(cells, carrier_rad), carrier_rad)
        return receiver.tracker, replace(guess, statistics=replace(guess.statistics, carrier_rad=carrier_rad))


def _with_timing(guess: FirstGuess, offset: float) -> FirstGuess:
    timing, variance = (torch.full_like(guess.start.timing, value) for value in (offset, _TIMING_SPREAD**2))
    return replace(guess, start=replace(guess.start, timing=timing, timing_variance=variance))


class WideTaps(Retry):
    """More taps on either side hold a band-limited channel, and any timing offset."""

    def __call__(self, receiver: "HwicReceiver", guess: FirstGuess, outcome: Outcome) -> Outcome:
        after = super().__call__(receiver, guess, outcome)
        helped = after.variance < _BETTER * outcome.variance
        if receiver.frame.coded:
            return replace(after, promising=helped | (after.variance < _CLOSE))
        # Wide taps can hide wrong decisions, and no parity check says otherwise.
        return replace(after, promising=helped, finished=after.finished & ~helped)

    def restart(self, receiver: "HwicReceiver", guess: FirstGuess) -> tuple[Tracker, FirstGuess]:
        assert receiver.wide_tracker is not None
        return receiver.wide_tracker, _with_timing(guess, 0.0)


@dataclass(frozen=True)
class OtherTiming(Retry):
    """If wide taps helped but the frame still fails, the first guess of the timing is probably wrong."""

    sign: int

    def wanted(self, receiver: "HwicReceiver", guess: FirstGuess, outcome: Outcome) -> Tensor:
        return ~outcome.finished & outcome.promising

    def restart(self, receiver: "HwicReceiver", guess: FirstGuess) -> tuple[Tracker, FirstGuess]:
        return receiver.tracker, _with_timing(guess, self.sign * _TIMING_SPREAD)


class Refit(Retry):
    """A new fit to an uncoded frame's decisions. It lacks the errors that early, wrong ones left in the old fit."""

    def wanted(self, receiver: "HwicReceiver", guess: FirstGuess, outcome: Outcome) -> Tensor:
        return torch.ones_like(outcome.finished)

    def run(
        self, receiver: "HwicReceiver", turbo: Turbo[Fit], guess: FirstGuess, bits: Tensor, budget: Tensor
    ) -> Outcome:
        tracker, variance = receiver.tracker, torch.full_like(budget, _DECIDED, dtype=torch.float32)

        def begin(piece: slice) -> tuple[Fit, Belief]:
            fit = begun(tracker, turbo, guess, piece)[0]
            belief = Belief(receiver.modem.message_symbols(bits[piece]), variance[piece])
            known = tracker.in_time(belief)
            for _ in range(_REFIT_PASSES):
                fit = tracker.update(fit, *known)
                # Nearly all decisions are right, so the whole error is noise. The usual rule would put it down to them.
                fit = fit.updated(noise_variance=tracker.model.misfit(fit, *known).error_power)
            return fit, belief

        return turbo.run(begin, lambda fit, belief, index: receiver.step(fit, belief, index + 1), budget)
