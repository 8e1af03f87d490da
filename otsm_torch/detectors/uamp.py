"""Approximate message passing with a unitary transform."""

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.detectors.banded import BandedChannel, NormalEquations
from otsm_torch.detectors.detector import Detector
from otsm_torch.detectors.lmmse import ridge_for
from otsm_torch.detectors.vamp_em import ROUNDING, expected_noise
from otsm_torch.errors import check_number
from otsm_torch.settings import FrameFormat


@pinned
class Uamp(Detector):
    """Approximate message passing on U^H r = L V x, for the singular value decomposition G = U L V of each block.

    The decomposition is never formed. With one variance t for the symbols, the whole linear half of a round is
    t u' = (G^H G + N0 / t I)^-1 G^H (r - G (x - t u)), which is a banded solve. N0 is estimated along the way.

    Args:
        frame: The frame format, of OTSM or OTFS.
        rounds: The number of rounds.

    Example:
        >>> from otsm_torch.evaluation import evaluate
        >>> frame = FrameFormat(64, 14, waveform="otfs")
        >>> evaluate([Uamp(frame)], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    waveforms = ("otsm", "otfs")
    combines_antennas = True

    def __init__(self, frame: FrameFormat, rounds: int = 10) -> None:
        super().__init__(frame)
        check_number("rounds", rounds, 1, 1000, whole=True)
        self.rounds = rounds

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        equations = NormalEquations(channel, samples, noise_variance)
        mean = onsager = torch.zeros_like(equations.matched)
        variance, noise = torch.ones_like(noise_variance), noise_variance
        for _ in range(self.rounds):
            noise = torch.maximum(noise, ROUNDING * equations.gain)
            ridge = ridge_for(equations.gain, noise, variance)
            variance = (noise / ridge)[:, None, None]
            prior = mean - variance * onsager
            solution, diagonal = equations.solve(equations.matched + ridge[:, None, None] * prior, ridge)
            step = solution - prior
            gain = (1 - ridge[:, None, None] * diagonal.mean((1, 2), keepdim=True)).clamp_min(1e-4)
            estimates, error_variance, onsager = (
                self.waveform.demodulate(mean + step / gain),
                variance / gain,
                step / variance,
            )
            noise = expected_noise(equations, samples, solution, step, diagonal, ridge, noise)
            symbols, variance = self.qam.posterior(estimates, error_variance)
            mean, variance = self.waveform(symbols), variance.clamp_min(1e-9)
        return estimates, error_variance
