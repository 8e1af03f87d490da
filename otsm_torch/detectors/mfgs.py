"""Matched-filter Gauss-Seidel detection (Thaj, Viterbo and Hong, IEEE TWC 2021)."""

import torch
from torch import Tensor

from otsm_torch._compute import mean_power, pinned
from otsm_torch.detectors.banded import BandedChannel, NormalEquations
from otsm_torch.detectors.detector import Detector
from otsm_torch.detectors.single_tap import SingleTap
from otsm_torch.errors import check_number
from otsm_torch.settings import FrameFormat

# Denser constellations make more wrong decisions, so less of each is mixed back in.
_DENSE_RELAXATION = 0.25


@pinned
class Mfgs(SingleTap):
    """Matched-filter Gauss-Seidel: from the single-tap estimate, sweep and decide until the residual stops falling.

    Args:
        frame: The frame format.
        rounds: The most sweeps.
        relaxation: The share of each decision that is mixed back in. None means 1 up to 16-QAM, and else 0.25.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([Mfgs(FrameFormat(), rounds=5)], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    waveforms = Detector.waveforms
    combines_antennas = True

    def __init__(self, frame: FrameFormat, rounds: int = 15, relaxation: float | None = None) -> None:
        super().__init__(frame)
        self.rounds = rounds
        usual = 1.0 if frame.qam <= 16 else _DENSE_RELAXATION
        self.relaxation = usual if relaxation is None else relaxation
        check_number("rounds", rounds, 1, 1000, whole=True)
        check_number("relaxation", self.relaxation, 0, 1)

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        equations = NormalEquations(channel, samples, noise_variance)
        symbols, start_variance = super().estimate(samples, channel, noise_variance)
        current = self.waveform(self.qam.decide(symbols))
        estimates = torch.empty_like(symbols)
        active = torch.arange(len(samples), device=samples.device)
        lowest = torch.full_like(noise_variance, torch.inf)
        for _ in range(self.rounds):
            swept, cost = equations.sweep(active, current)
            falling = cost < lowest
            if not falling.all():
                active, swept, cost = active[falling], swept[falling], cost[falling]
                if not len(active):
                    break
            lowest, symbols = cost, self.waveform.demodulate(swept)
            estimates[active] = symbols
            current = self.waveform(self.qam.decide(symbols))
            if self.relaxation < 1:
                current = torch.lerp(swept, current, self.relaxation + 0j)
        if self.waveform.on_subcarriers:  # Decisions lift no subcarrier out of a fade.
            return estimates, start_variance
        return estimates, self._variance(estimates, equations.energy, noise_variance)

    def _variance(self, estimates: Tensor, energy: Tensor, noise_variance: Tensor) -> Tensor:
        """The matched-filter bound, or the distance to the decisions where wrong ones leave more than that."""
        matched_bound = noise_variance * (1 / energy.clamp_min(1e-20)).mean((1, 2))
        return torch.maximum(matched_bound, mean_power(estimates - self.qam.decide(estimates)))[:, None, None]
