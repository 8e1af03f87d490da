"""Detection with the decoder in the loop, shared by the oracle and the compensating receivers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, power, real_inner, take
from otsm_torch.coding.modem import Decoded, Modem
from otsm_torch.detectors import Lmmse
from otsm_torch.detectors.coloured import coloured_estimate
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.link import Constellation, Qam
from otsm_torch.receivers.receiver import Reception

_State = TypeVar("_State")
EXTRA_ROUNDS = 40
# Below this variance the symbols of an uncoded frame are as good as decided.
_SETTLED = 1e-5
_ERROR_FREE = 20  # half the symbols' spacing, squared, over their variance: one in 10^9 is then wrong
# Above this variance of the belief, the symbols' power is a surer guide to their scale than the fitted gain is.
_UNSURE_GAIN = 0.3
_OFFSETS, _OFFSET_PRIOR = 9, 20.0  # trials within a symbol spacing on either side; the log odds against the outermost
# A frame gets further rounds while its belief's variance has fallen by this factor within so many rounds.
_PROGRESS, _PATIENCE = 0.99, 6
# A belief with less variance than this cannot be checked against one frame of symbols.
_MEASURABLE = 0.05
# A constellation with a smaller fourth moment is too round to show a turn in it.
_SQUARE = 0.2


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
    variance: Tensor  # of the belief that the round started from, or on an uncoded link of its symbols

    def improve(self, frames: Tensor, other: "Outcome", allowed: Tensor | bool = True, *, llrs: bool) -> None:
        """Take over, for these frames, what decodes more words, or as many from a belief that is no worse."""
        more = other.reception.passed.sum(1) - self.reception.passed[frames].sum(1)
        better = allowed & ((more > 0) | ((more == 0) & (other.finished | (other.variance <= self.variance[frames]))))
        for name in ("bits", "passed", *(("llrs",) if llrs else ())):
            getattr(self.reception, name)[frames[better]] = getattr(other.reception, name)[better]
        self.finished[frames[better]], self.variance[frames[better]] = other.finished[better], other.variance[better]


def _fourth_power_turn(symbols: Tensor, variance: Tensor, prior_variance: Tensor, sign: complex) -> Tensor:
    """The turn that squares up the constellation, shrunk towards none by how noisy its estimate is."""
    fourth = (symbols.square().square() / (1 + variance) ** 4).flatten(1)
    total = sign * fourth.sum(1)
    error = power(fourth).sum(1) / (32 * power(total).clamp_min(1e-20))
    angle = total.angle() / 4 * prior_variance / (prior_variance + error * (1 + 100 * error))
    return torch.polar(torch.ones_like(angle), -angle)[:, None, None]


def _column_offsets(qam: Qam | Constellation, symbols: Tensor, variance: Tensor) -> Tensor:
    """The offset that the symbols of each sequency share, [batch, N, 1]: its posterior mean on a grid.

    An error of the Tx DC's track shifts them together. Without a code, wrong decisions would then confirm the error.
    """
    spacing, offsets = 2 * qam.unit, torch.zeros_like(symbols[..., :1])
    grid = spacing * torch.linspace(-1, 1, _OFFSETS, dtype=variance.dtype, device=variance.device)
    sharp = variance.mean((1, 2), keepdim=True) < qam.unit**2  # Else the constellation has no grain to go by.
    for axis in (1, 1j):
        trials = (symbols - offsets - axis * shift for shift in grid)
        costs = torch.stack([(power(trial - qam.decide(trial)) / variance).sum(2) for trial in trials], 2)
        weights = (-costs - _OFFSET_PRIOR * grid.abs() / spacing).softmax(2)
        offsets = offsets + axis * sharp * (weights @ grid)[..., None]
    return offsets


def _calibrated(belief: Belief, symbols: Tensor) -> Belief:
    """Shrink a belief that is surer than the symbols bear out, as happens while the model is still poor.

    An extrinsic mean is independent of the noise on `symbols`, so its slope against them should be 1.
    """
    size = mean_power(belief.mean)
    slope = (real_inner(belief.mean, symbols) / (symbols[0].numel() * size.clamp_min(1e-12))).clamp(0, 1)
    slope = 1 - (1 - slope) * (belief.variance / _MEASURABLE).clamp_max(1)
    slope = torch.minimum(slope, ((1 + _MEASURABLE - belief.variance) / size.clamp_min(1e-12)).sqrt())
    variance = torch.maximum(belief.variance, 1 - _MEASURABLE - slope.square() * size)
    return Belief(belief.mean * slope[:, None, None], variance)


class Turbo(Generic[_State]):
    """Rounds of an LMMSE step and the decoder, or the QAM posterior on an uncoded link, passing extrinsic beliefs."""

    def __init__(self, modem: Modem, rounds: int, extra_rounds: int = 0) -> None:
        check_number("rounds", rounds, 1, 100, whole=True)
        check_number("extra_rounds", extra_rounds, 0, 1000, whole=True)
        self.modem, self.rounds, self.extra_rounds = modem, rounds, extra_rounds
        self.lmmse = Lmmse(modem.frame)

    def blank(self, like: Tensor) -> Belief:
        frame = self.modem.frame
        return Belief.blank(like.new_empty(len(like), frame.sequency_bins, frame.data_rows))

    @torch.no_grad()
    def round(self, model: Linearisation, belief: Belief) -> Round:
        if model.gain is None:
            symbols, variance = self.lmmse.estimate(
                model.residual, model.channel, model.noise_variance, belief.variance
            )
            symbols = symbols + belief.mean
        else:
            symbols, variance = coloured_estimate(model, model.gain, self.lmmse.waveform, belief.variance)
            symbols = symbols + belief.mean
            size = ((1 + variance.mean((1, 2))) / mean_power(symbols)).sqrt()
            symbols = symbols * (1 + (size - 1) * (belief.variance / _UNSURE_GAIN).clamp_max(1))[:, None, None]
            if not self.modem.frame.coded and self.lmmse.waveform.spreads_over_blocks:
                symbols = symbols - _column_offsets(self.modem.qam, symbols, variance)
        if model.rotation_variance is not None and abs(moment := self.modem.qam.fourth_moment) > _SQUARE:
            sign = moment.conjugate() / abs(moment)
            symbols = symbols * _fourth_power_turn(symbols, variance, model.rotation_variance, sign)
        llrs = self.modem.qam.llrs(symbols, variance).nan_to_num(0.0)  # A fit that has diverged knows nothing.
        return Round(symbols, variance, belief.variance, llrs, self.modem.decode(llrs))

    @torch.no_grad()
    def belief(self, done: Round) -> Belief:
        """What the next round may take as known."""
        posterior = self.modem.qam.posterior(done.symbols, done.variance, self.modem.extrinsic(done.llrs, done.decoded))
        return _calibrated(Belief(*posterior).divided(done.symbols, done.variance, done.prior_variance), done.symbols)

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
            # Without a code, wrong decisions can settle too. Only the symbols' own variance shows that.
            variance = belief.variance.clone() if coded else done.variance.mean((1, 2))
            finished = over.clone() if coded else over & (variance < self.modem.qam.unit**2 / _ERROR_FREE)
            latest = Outcome(Reception(decoded.bits, decoded.passed, done.llrs), finished, variance)
            if index == 0:
                best = latest
            else:
                if not coded:  # Its variance is too modest at first, so within a run the latest round counts.
                    best.variance[active[sound]] = torch.inf
                best.improve(active, latest, sound, llrs=not coded)
            going = sound & ~over & ((waited < _PATIENCE) | (index + 1 < self.rounds))
            if index + 1 == self.rounds + self.extra_rounds or not going.any():
                break
            active, state, belief = active[going], take(state, going), self.belief(take(done, going))
            gained = belief.variance < _PROGRESS * lowest[going]
            lowest, waited = torch.where(gained, belief.variance, lowest[going]), (waited[going] + 1) * ~gained
        return best
