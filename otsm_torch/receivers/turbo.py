"""Detection with the decoder in the loop, shared by the oracle and the compensating receivers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from otsm_torch._compute import mean_power, take
from otsm_torch._compute.antennas import rows_of
from otsm_torch.detectors import Lmmse
from otsm_torch.detectors.coloured import coloured_estimate
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.frames import Decoded, Modem
from otsm_torch.receivers.receiver import Reception
from otsm_torch.receivers.symbols import borne_out, column_offsets, fourth_power_rotation, power_scale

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


def known_where(frames: Tensor, symbols: Tensor, belief: Belief) -> Belief:
    """The belief, with these symbols taken as certain in the frames that are marked."""
    return Belief(torch.where(frames[:, None, None], symbols, belief.mean), belief.variance.masked_fill(frames, KNOWN))


class Turbo(Generic[_State]):
    """An LMMSE step and the decoder pass extrinsic beliefs to each other. Uncoded, the QAM posterior stands in."""

    def __init__(self, modem: Modem, rounds: int, extra_rounds: int = 0) -> None:
        check_number("rounds", rounds, 1, 100, whole=True)
        check_number("extra_rounds", extra_rounds, 0, 1000, whole=True)
        self.modem, self.rounds, self.extra_rounds = modem, rounds, extra_rounds
        self.lmmse = Lmmse(modem.frame)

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

    def run(
        self,
        step: Callable[[_State, Belief, int], tuple[_State, Round]],
        state: _State,
        belief: Belief,
        budget: Tensor | None = None,
    ) -> Outcome:
        """Repeat `step` until each frame is decoded, makes no more progress, or has had its `budget` of iterations.

        The state has a row for each antenna.
        """
        coded, most = self.modem.frame.coded, self.rounds + self.extra_rounds
        active = torch.arange(len(belief.mean), device=belief.mean.device)
        lowest_variance, waited = belief.variance, torch.zeros_like(active)
        for index in range(most):
            state, done = step(state, belief, index)
            latest, finite = self._outcome(done), mean_power(done.symbols).isfinite()
            if index == 0:
                best = latest
            else:
                best = best.improved_by(
                    replace(latest, variance=latest.variance.masked_fill(~finite, torch.nan)), active, coded=coded
                )
            going = finite & ~(latest.finished if coded else belief.variance <= KNOWN)
            going &= (waited < _PATIENCE) | (index + 1 < self.rounds)
            going &= True if budget is None else index + 1 < budget[active]
            # As indices: a mask would make the host wait for an accelerator at each tensor that it selects from.
            going = going.nonzero()[:, 0]
            if index + 1 == most or not len(going):
                break
            active, belief = active[going], self.belief(take(done, going))
            state = take(state, rows_of(going, self.modem.frame.rx_antennas))
            gained = belief.variance < _PROGRESS * lowest_variance[going]
            lowest_variance = torch.where(gained, belief.variance, lowest_variance[going])
            waited = (waited[going] + 1) * ~gained
        return best
