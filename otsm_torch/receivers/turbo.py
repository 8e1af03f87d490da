"""Detection with the decoder in the loop, shared by the oracle and the compensating receivers."""

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from otsm_torch._compute import joined, mean_power, take
from otsm_torch._compute.antennas import rows_of
from otsm_torch._compute.batched import even_pieces
from otsm_torch._compute.cores import spare_threads
from otsm_torch.detectors import Lmmse
from otsm_torch.detectors.coloured import coloured_estimate
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.frames import Decoded, Modem
from otsm_torch.receivers.outlook import Outlook, earlier_signs, is_model_at_fault, shipped_outlook, signs_of
from otsm_torch.receivers.receiver import Reception
from otsm_torch.receivers.symbols import borne_out, column_offsets, fourth_power_rotation, power_scale
from otsm_torch.settings.frame import frame_cost

_State = TypeVar("_State")
EXTRA_ROUNDS = 40
KNOWN = 1e-5  # the variance of data that have been decoded, or that are as good as decided
_ERROR_FREE = 20  # half the symbols' spacing, squared, over their variance: one in 10^9 is then wrong
# A frame gets further iterations while its belief's variance has fallen by this factor within so many.
_PROGRESS, _PATIENCE = 0.99, 6


@dataclass(frozen=True)
class Round:
    """The detection and the decoding of one iteration."""

    symbols: Tensor  # the equalised data symbols, as `SymbolMap.pick` gives them
    variance: Tensor  # of their error
    prior_variance: Tensor
    llrs: Tensor
    decoded: Decoded


@dataclass(frozen=True)
class Outcome:
    """The best iteration of each frame so far."""

    bits: Tensor
    passed: Tensor
    llrs: Tensor
    finished: Tensor  # decoded, or on an uncoded link free of errors
    variance: Tensor  # of the belief that the iteration started from, or on an uncoded link of its symbols' error
    iterations: Tensor  # of all attempts together
    promising: Tensor  # whether a retry has shown that another first guess may succeed

    @property
    def reception(self) -> Reception:
        return Reception(self.bits, self.passed, self.llrs, self.iterations)

    def improved_by(self, other: "Outcome", frames: Tensor, *, coded: bool) -> "Outcome":
        """With what `other` has for these frames, where it decodes more words, or as many with less variance.

        On a coded link the LLRs stay those of the first iteration, before the decoder has helped.
        """
        more_words = other.passed.sum(1) - self.passed[frames].sum(1)
        better = ((more_words > 0) | ((more_words == 0) & (other.variance <= self.variance[frames]))).nonzero()[:, 0]
        names = ["bits", "passed", "finished", "variance", *([] if coded else ["llrs"])] if len(better) else []
        taken = {
            name: getattr(self, name).index_copy(0, frames[better], getattr(other, name)[better]) for name in names
        }
        return replace(self, **taken, iterations=self.iterations.index_add(0, frames, other.iterations))


_Begin = Callable[[slice], tuple[_State, Belief]]
_Step = Callable[[_State, Belief, int], tuple[_State, Round]]


@dataclass(frozen=True)
class _Course:
    """What decides whether a frame gets a further iteration."""

    budget: Tensor
    lowest_variance: Tensor
    waited: Tensor  # iterations since it made progress
    earlier: Tensor  # the signs of earlier attempts
    memory: Tensor | None  # of the outlook

    def after(self, belief: Belief) -> "_Course":
        gained = belief.variance < _PROGRESS * self.lowest_variance
        lowest_variance = torch.where(gained, belief.variance, self.lowest_variance)
        return replace(self, lowest_variance=lowest_variance, waited=(self.waited + 1) * ~gained)


@dataclass(frozen=True)
class _Group(Generic[_State]):
    """Frames that take an iteration together."""

    frames: Tensor  # their indices in the batch
    state: _State
    belief: Belief
    course: _Course
    best: Outcome | None


def known_where(frames: Tensor, symbols: Tensor, belief: Belief) -> Belief:
    """The belief, with these symbols taken as certain in the frames that are marked."""
    return Belief(torch.where(frames[:, None, None], symbols, belief.mean), belief.variance.masked_fill(frames, KNOWN))


class Turbo(Generic[_State]):
    """An LMMSE step and the decoder pass extrinsic beliefs to each other. Uncoded, the QAM posterior stands in.

    On a CPU, a batch goes in pieces of `at_once` samples. That bounds the memory.
    """

    def __init__(
        self,
        modem: Modem,
        rounds: int,
        extra_rounds: int = 0,
        give_up_below: float = 0.0,
        *,
        at_once: int | None = None,
    ) -> None:
        check_number("rounds", rounds, 1, 100, whole=True)
        check_number("extra_rounds", extra_rounds, 0, 1000, whole=True)
        check_number("give_up_below", give_up_below, 0, 1)
        self.modem, self.rounds, self.extra_rounds = modem, rounds, extra_rounds
        self.give_up_below = give_up_below if extra_rounds and modem.frame.coded else 0.0
        self._at_once = at_once and max(1, at_once // frame_cost(modem.frame))
        self.noise_signs: Callable[[_State], Tensor] | None = None  # for the outlook, if the state tells
        self._earlier: Outcome | None = None
        self.outlook: Callable[[torch.device], Outlook] = shipped_outlook
        self.lmmse = Lmmse(modem.frame)

    def retrying(self, earlier: Outcome, rounds: int) -> Self:
        """For frames that have had this outcome. They are given up unless they promise to do better."""
        other = copy.copy(self)
        other._earlier, other.rounds = earlier, min(self.rounds, rounds)
        return other

    def pieces(self, batch: Tensor) -> list[slice]:
        return even_pieces(len(batch), self._at_once if self._at_once and batch.is_cpu else len(batch))

    def blank(self, like: Tensor) -> Belief:
        """For samples with a row for each antenna."""
        frame = self.modem.frame
        return Belief.blank(like[:: frame.rx_antennas, :1, None].expand(-1, frame.sequency_bins, frame.data_rows))

    @torch.no_grad()
    def round(self, model: Linearisation, belief: Belief) -> Round:
        if model.gain is None:
            symbols, variance = self.lmmse.estimate(
                model.residual, model.channel, model.noise_variance, belief.variance
            )
            symbols, variance = map(self.lmmse.symbol_map.pick, (symbols + belief.mean, variance))
        else:
            symbols, variance = coloured_estimate(model, model.gain, self.lmmse.waveform, belief.variance)
            symbols += belief.mean
            symbols *= power_scale(symbols, variance, belief.variance).to(symbols.dtype)
            if not self.modem.frame.coded and self.lmmse.waveform.spreads_over_blocks:
                symbols = symbols - column_offsets(self.modem.qam, symbols, variance)
        if model.rotation_variance is not None:
            symbols *= fourth_power_rotation(symbols, variance, model.rotation_variance, self.modem.qam.fourth_moment)
        llrs = self.modem.qam.llrs(symbols, variance).nan_to_num_(0.0)  # A fit that has diverged knows nothing.
        return Round(symbols, variance, belief.variance, llrs, self.modem.decode(llrs))

    @torch.no_grad()
    def belief(self, done: Round) -> Belief:
        """What the next iteration may take as known."""
        prior_llrs = self.modem.extrinsic(done.llrs, done.decoded)
        posterior = Belief(*self.modem.qam.posterior(done.symbols, done.variance, prior_llrs))
        extrinsic = posterior.divided(done.symbols, done.variance, done.prior_variance, self.lmmse.waveform)
        extrinsic = borne_out(extrinsic, done.symbols)
        return Belief(self.lmmse.symbol_map.place(extrinsic.mean), extrinsic.variance, posterior)

    def _outcome(self, done: Round) -> Outcome:
        decoded, passed = done.decoded, done.decoded.passed.all(1)
        finished, variance = passed, done.prior_variance
        if not self.modem.frame.coded:
            # Wrong decisions can settle too, and a fit that has diverged states a tiny variance. But the symbols'
            # error is at least their distance to the nearest points.
            distance = mean_power(done.symbols - self.modem.qam.decide(done.symbols))
            variance = torch.maximum(done.variance.mean((1, 2)), distance)
            finished = (done.prior_variance <= KNOWN) & (variance < self.modem.qam.unit**2 / _ERROR_FREE)
        once = torch.ones_like(passed, dtype=torch.long)
        return Outcome(decoded.bits, decoded.passed, done.llrs, finished, variance, once, torch.zeros_like(passed))

    def run(self, begin: _Begin[_State], step: _Step[_State], budget: Tensor) -> Outcome:
        """Repeat `step` until each frame is decoded, is given up, or has had its `budget` of iterations, `[batch]`.

        `begin` gives the first state, with a row for each antenna, and the first belief of a piece of the batch.
        The few that need a further iteration wait for those of later pieces, as a small batch is slow.
        """
        firsts: list[Outcome] = []
        later: list[tuple[Tensor, Outcome]] = []
        waiting: dict[int, list[_Group[_State]]] = defaultdict(list)  # by the index of their next iteration
        for piece in self.pieces(budget):
            with spare_threads((size := piece.stop - piece.start) * self.modem.frame.samples):
                best, _, going = self._iterate(self._group(begin, piece, budget), step, 0)
            firsts.append(best)
            waiting[1] += going
            enough = 1 if piece.stop == len(budget) else -(-size // 2)
            for index in range(1, self.rounds + self.extra_rounds):
                if (count := sum(len(group.frames) for group in waiting[index])) >= enough:
                    with spare_threads(count * self.modem.frame.samples):
                        group = joined(waiting.pop(index)) if len(waiting[index]) > 1 else waiting.pop(index)[0]
                        best, ended, going = self._iterate(group, step, index)
                    later += [(group.frames[ended], take(best, ended))] if len(ended) else []
                    waiting[index + 1] += going
        outcome = joined(firsts)
        if later:
            frames, best = torch.cat([each[0] for each in later]), joined([each[1] for each in later])
            for name, values in vars(outcome).items():
                values.index_copy_(0, frames, getattr(best, name))
        return outcome

    def _group(self, begin: _Begin[_State], piece: slice, budget: Tensor) -> _Group[_State]:
        (state, belief), frames = begin(piece), torch.arange(piece.start, piece.stop, device=budget.device)
        memory = self.outlook(budget.device).blank(frames) if self.give_up_below else None
        most = budget[piece].clamp_max(self.rounds + self.extra_rounds)
        earlier = belief.variance.new_zeros(len(frames), 3)
        if (outcome := self._earlier) is not None:
            earlier = earlier_signs(outcome.passed[piece], outcome.variance[piece])
        course = _Course(most, belief.variance, torch.zeros_like(frames), earlier, memory)
        return _Group(frames, state, belief, course, None)

    def _iterate(
        self, group: _Group[_State], step: _Step[_State], index: int
    ) -> tuple[Outcome, Tensor, list[_Group[_State]]]:
        """Each frame's best so far, the indices of the frames that end here, and a group of the others, if any."""
        frame, course = self.modem.frame, group.course
        state, done = step(group.state, group.belief, index)
        best = latest = self._outcome(done)
        finite = mean_power(done.symbols).isfinite()
        if group.best is not None:
            latest = replace(latest, variance=latest.variance.masked_fill(~finite, torch.nan))
            best = group.best.improved_by(latest, torch.arange(len(finite), device=finite.device), coded=frame.coded)
        goes_on = finite & ~(latest.finished if frame.coded else group.belief.variance <= KNOWN)
        goes_on &= (index + 1 < course.budget) & ((course.waited < _PATIENCE) | (index + 1 < self.rounds))
        # As indices: a mask would make the host wait for an accelerator at each tensor that it selects from.
        going = goes_on.nonzero()[:, 0]
        done, course = take(done, going), take(course, going)
        if len(going) and course.memory is not None:
            noise = torch.zeros_like(course.earlier) if self.noise_signs is None else self.noise_signs(state)[going]
            signs = signs_of(frame, done, best.passed[going], course.earlier, noise)
            gain, memory = self.outlook(going.device)(signs, course.memory)
            course = replace(course, memory=memory)
            hopeful = ((gain >= self.give_up_below) | is_model_at_fault(noise)).nonzero()[:, 0]
            if len(hopeful) < len(going):
                going, done, course = going[hopeful], take(done, hopeful), take(course, hopeful)
        ended = torch.ones_like(goes_on).index_fill(0, going, False).byte().argsort(stable=True)[len(going) :]
        if not len(going):
            return best, ended, []
        belief, state = self.belief(done), take(state, rows_of(going, frame.rx_antennas))
        return best, ended, [_Group(group.frames[going], state, belief, course.after(belief), take(best, going))]
