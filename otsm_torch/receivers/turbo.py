"""Detection with the decoder in the loop, shared by the oracle and the compensating receivers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, power, real_inner, take
from otsm_torch.coding.modem import Decoded, Modem
from otsm_torch.detectors import Lmmse
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.receivers.receiver import Reception

_State = TypeVar("_State")
# Below this variance the symbols of an uncoded frame are as good as decided.
_SETTLED = 1e-5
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


def _fourth_power_turn(symbols: Tensor, variance: Tensor, prior_variance: Tensor, sign: complex) -> Tensor:
    """The turn that squares up the constellation, shrunk towards none by how noisy its estimate is."""
    fourth = (symbols.square().square() / (1 + variance) ** 4).flatten(1)
    total = sign * fourth.sum(1)
    error = power(fourth).sum(1) / (32 * power(total).clamp_min(1e-20))
    angle = total.angle() / 4 * prior_variance / (prior_variance + error * (1 + 100 * error))
    return torch.polar(torch.ones_like(angle), -angle)[:, None, None]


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

    def __init__(self, modem: Modem, rounds: int) -> None:
        self.modem, self.rounds = modem, rounds
        self.lmmse = Lmmse(modem.frame)

    def blank(self, like: Tensor) -> Belief:
        frame = self.modem.frame
        return Belief.blank(like.new_empty(len(like), frame.sequency_bins, frame.data_rows))

    @torch.no_grad()
    def round(self, model: Linearisation, belief: Belief) -> Round:
        symbols, variance = self.lmmse.estimate(model.residual, model.channel, model.noise_variance, belief.variance)
        symbols = symbols + belief.mean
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
    ) -> Reception:
        """Iterate. A frame leaves as soon as all its codewords pass their parity checks."""
        active = torch.arange(len(belief.mean), device=belief.mean.device)
        for index in range(self.rounds):
            state, model = linearise(state, belief, index)
            done = self.round(model, belief)
            sound = mean_power(done.symbols).isfinite()
            latest = Reception(done.decoded.bits, done.decoded.passed, done.llrs)
            if index == 0:
                best = latest
            else:
                # A model can drift, so a later round only counts if it decodes no fewer words.
                better = sound & (latest.passed.sum(1) >= best.passed[active].sum(1))
                for name in ("bits", "passed", *(() if self.modem.frame.coded else ("llrs",))):
                    getattr(best, name)[active[better]] = getattr(latest, name)[better]
            going = sound & (~latest.passed.all(1) if self.modem.frame.coded else belief.variance > _SETTLED)
            if index + 1 == self.rounds or not going.any():
                break
            active, state, belief = active[going], take(state, going), self.belief(take(done, going))
        return best
