"""Detection with the decoder in the loop, shared by the oracle and the compensating receivers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, take
from otsm_torch.coding.modem import Decoded, Modem
from otsm_torch.detectors import Lmmse
from otsm_torch.detectors.coloured import coloured_estimate
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.receivers.receiver import Reception
from otsm_torch.receivers.symbols import borne_out, column_offsets, fourth_power_turn, power_scale

_State = TypeVar("_State")
EXTRA_ROUNDS = 40
# Below this variance the symbols of an uncoded frame are as good as decided.
_SETTLED = 1e-5
_ERROR_FREE = 20  # half the symbols' spacing, squared, over their variance: one in 10^9 is then wrong
# A frame gets further rounds while its belief's variance has fallen by this factor within so many rounds.
_PROGRESS, _PATIENCE = 0.99, 6


@dataclass(frozen=True)
class Round:
    """One detection and decoding."""

    symbols: Tensor  # equalised, [batch, N, D]
    variance: Tensor  # of their error
    prior_variance: Tensor
    llrs: Tensor
    decoded: Decoded


@dataclass(frozen=True)
class Outcome:
    """The best round of each frame so far."""

    reception: Reception
    finished: Tensor  # decoded, or on an uncoded link free of errors
    variance: Tensor  # of the belief that the round started from, or on an uncoded link of its symbols' error

    def improve(self, frames: Tensor, other: "Outcome", allowed: Tensor | bool = True, *, llrs: bool) -> None:
        """Take over, for these frames, what decodes more words, or as many from a belief that is no worse."""
        more = other.reception.passed.sum(1) - self.reception.passed[frames].sum(1)
        better = (allowed & ((more > 0) | ((more == 0) & (other.variance <= self.variance[frames])))).nonzero()[:, 0]
        for name in ("bits", "passed", *(("llrs",) if llrs else ())):
            getattr(self.reception, name)[frames[better]] = getattr(other.reception, name)[better]
        self.finished[frames[better]], self.variance[frames[better]] = other.finished[better], other.variance[better]


class Turbo(Generic[_State]):
    """Rounds of an LMMSE step and the decoder, or the QAM posterior on an uncoded link, passing extrinsic beliefs."""

    def __init__(self, modem: Modem, rounds: int, extra_rounds: int = 0) -> None:
        check_number("rounds", rounds, 1, 100, whole=True)
        check_number("extra_rounds", extra_rounds, 0, 1000, whole=True)
        self.modem, self.rounds, self.extra_rounds = modem, rounds, extra_rounds
        self.lmmse = Lmmse(modem.frame)

    def blank(self, like: Tensor) -> Belief:
        frame = self.modem.frame
        return Belief.blank(like[:, :1, None].expand(-1, frame.sequency_bins, frame.data_rows))

    @torch.no_grad()
    def round(self, model: Linearisation, belief: Belief) -> Round:
        if model.gain is None:
            symbols, variance = self.lmmse.estimate(
                model.residual, model.channel, model.noise_variance, belief.variance
            )
            symbols = symbols + belief.mean
        else:
            symbols, variance = coloured_estimate(model, model.gain, self.lmmse.waveform, belief.variance)
            symbols += belief.mean
            symbols *= power_scale(symbols, variance, belief.variance).to(symbols.dtype)
            if not self.modem.frame.coded and self.lmmse.waveform.spreads_over_blocks:
                symbols = symbols - column_offsets(self.modem.qam, symbols, variance)
        if model.rotation_variance is not None:
            symbols *= fourth_power_turn(symbols, variance, model.rotation_variance, self.modem.qam.fourth_moment)
        llrs = self.modem.qam.llrs(symbols, variance).nan_to_num_(0.0)  # A fit that has diverged knows nothing.
        return Round(symbols, variance, belief.variance, llrs, self.modem.decode(llrs))

    @torch.no_grad()
    def belief(self, done: Round) -> Belief:
        """What the next round may take as known."""
        prior_llrs = self.modem.extrinsic(done.llrs, done.decoded)
        posterior = Belief(*self.modem.qam.posterior(done.symbols, done.variance, prior_llrs))
        extrinsic = borne_out(posterior.divided(done.symbols, done.variance, done.prior_variance), done.symbols)
        return replace(extrinsic, posterior=posterior)

    def _symbol_error(self, done: Round) -> Tensor:
        """The power of the symbols' error. A fit that has diverged states a tiny one, but the error is at least the
        distance to the nearest point."""
        distance = mean_power(done.symbols - self.modem.qam.decide(done.symbols))
        return torch.maximum(done.variance.mean((1, 2)), distance)

    def run(
        self,
        state: _State,
        belief: Belief,
        linearise: Callable[[_State, Belief, int], tuple[_State, Linearisation]],
    ) -> Outcome:
        """Iterate. A frame leaves when it is decoded, or when it has had its rounds and makes no more progress."""
        active, coded = torch.arange(len(belief.mean), device=belief.mean.device), self.modem.frame.coded
        lowest, waited = belief.variance, torch.zeros_like(active)
        for index in range(self.rounds + self.extra_rounds):
            state, model = linearise(state, belief, index)
            done = self.round(model, belief)
            sound, decoded = mean_power(done.symbols).isfinite(), done.decoded
            over = decoded.passed.all(1) if coded else belief.variance <= _SETTLED
            # Without a code, wrong decisions can settle too. Only the symbols' own error shows that.
            variance = belief.variance.clone() if coded else self._symbol_error(done)
            finished = over.clone() if coded else over & (variance < self.modem.qam.unit**2 / _ERROR_FREE)
            latest = Outcome(Reception(decoded.bits, decoded.passed, done.llrs), finished, variance)
            if index == 0:
                best = latest
            else:
                best.improve(active, latest, sound, llrs=not coded)
            # As indices: a mask would make the host wait for an accelerator at each tensor that it selects from.
            going = (sound & ~over & ((waited < _PATIENCE) | (index + 1 < self.rounds))).nonzero()[:, 0]
            if index + 1 == self.rounds + self.extra_rounds or not len(going):
                break
            active, state, belief = active[going], take(state, going), self.belief(take(done, going))
            gained = belief.variance < _PROGRESS * lowest[going]
            lowest, waited = torch.where(gained, belief.variance, lowest[going]), (waited[going] + 1) * ~gained
        return best
