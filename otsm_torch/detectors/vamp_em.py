"""Vector approximate message passing with an EM noise estimate (Sui et al., arXiv 2307.03028)."""

import torch
from torch import Tensor

from otsm_torch._compute import mean_power, pinned, power, real_inner
from otsm_torch.detectors.banded import BandedChannel, NormalEquations
from otsm_torch.detectors.detector import Detector
from otsm_torch.detectors.lmmse import Belief, ridge_for, unbias
from otsm_torch.errors import check_number
from otsm_torch.settings import FrameFormat

# Of the channel's gain. The solver's own rounding is about this large, and messages that claim less noise diverge.
ROUNDING = 1e-5


def expected_noise(
    equations: NormalEquations,
    samples: Tensor,
    solution: Tensor,
    step: Tensor,
    diagonal: Tensor,
    ridge: Tensor,
    noise: Tensor,
) -> Tensor:
    """The EM update of the noise variance after an LMMSE step: the mean of |r - G x|^2 under that posterior."""
    observed, unknown = equations.channel.observations, solution[0].numel()
    energy = mean_power(samples) * samples[0].numel()
    # |r - G x|^2 follows from the normal equations that x solves, up to rounding.
    misfit = energy - real_inner(solution, equations.matched) - ridge * real_inner(solution, step)
    spread = noise * unknown * (1 - ridge * diagonal.mean((1, 2)))
    return (torch.maximum(misfit, 1e-6 * energy) + spread) / observed


@pinned
class VampEm(Detector):
    """Vector approximate message passing: alternates an LMMSE step in time with the QAM posterior.

    Expectation maximisation re-estimates the noise variance in each round.

    Args:
        frame: The frame format.
        rounds: The number of LMMSE steps.
        damping: The share of each new message. It may be a parameter, to train it.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([VampEm(FrameFormat(), rounds=8)], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    takes_any_frame = combines_antennas = True

    def __init__(self, frame: FrameFormat, rounds: int = 4, damping: float | Tensor = 0.9) -> None:
        super().__init__(frame)
        check_number("rounds", rounds, 1, 1000, whole=True)
        check_number("damping", damping, 0.01, 1)
        self.rounds, self.damping = rounds, damping

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        equations = NormalEquations(channel, samples, noise_variance)
        belief, noise = Belief.blank(channel.to_data(equations.matched)), noise_variance
        prior = channel.from_data(belief.mean)
        for done in range(1, self.rounds + 1):
            noise = torch.maximum(noise, ROUNDING * equations.gain)
            ridge = ridge_for(equations.gain, noise, belief.variance)
            right = torch.addcmul(equations.matched, prior, ridge[:, None, None].to(prior.dtype))
            solution, diagonal = equations.solve(right, ridge)
            step = solution - prior
            estimates, variance = unbias(channel, self.waveform, step, diagonal, ridge, noise)
            estimates = estimates + belief.mean
            if done == self.rounds:
                break
            if self.waveform.on_subcarriers:
                noise = noise * self._noise_ratio(estimates, variance)
            else:
                noise = expected_noise(equations, samples, solution, step, diagonal, ridge, noise)
            message = self._message(estimates, variance, belief.variance)
            share = self.damping if done > 1 else 1.0
            mean = belief.mean.lerp(message.mean, share + 0j)  # With a real tensor as its weight, backward fails.
            belief = Belief(mean, belief.variance.lerp(message.variance, share))
            prior = channel.from_data(self.waveform(belief.mean))
        return estimates, variance

    def _noise_ratio(self, estimates: Tensor, variance: Tensor) -> Tensor:
        """The EM update on subcarriers. There the prior has seen the noise, so that in time would come out low."""
        estimates, variance = self.symbol_map.pick(estimates), self.symbol_map.pick(variance)
        mean, posterior_variance = self.qam.moments(estimates, variance)
        return ((power(estimates - mean) + posterior_variance) / variance).mean((1, 2))

    def _message(self, estimates: Tensor, variance: Tensor, prior_variance: Tensor) -> Belief:
        """What the constellation adds. Without its pilots, the grid is 0 wherever it has no data."""
        estimates, variance = self.symbol_map.pick(estimates), self.symbol_map.pick(variance)
        message = Belief(*self.qam.posterior(estimates, variance)).divided(
            estimates, variance, prior_variance, self.waveform
        )
        return Belief(self.symbol_map.place(message.mean), message.variance)
