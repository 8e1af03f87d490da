"""How strong the phase noise is."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from otsm_torch._compute import constant, pinned, power
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.residual import Residual

_BAND_EDGES = (0.05, 0.2, 0.5, 1.2, 2.5)  # cycles a block. The taps absorb part of the first band, and all below it.
# A track that is too stiff costs more than one that is too loose. So the estimate is raised by this factor, and by
# this many of its own standard errors.
_MARGIN, _STANDARD_ERRORS = 1.5, 0.5


@dataclass(frozen=True)
class PhaseNoiseLevel:
    """The variance of the phase's step, and the measurements behind it.

    Attributes:
        variance: In rad^2 a sample, `[batch]`.
        band_variances: The plain least-squares value in each of four frequency bands, `[batch, 4]`.
        band_floors: The level of the additive noise in each band, `[batch, 4]`.
        information: The mean Fisher information on a segment's phase, `[batch, 1]`.
    """

    variance: Tensor
    band_variances: Tensor
    band_floors: Tensor
    information: Tensor


@constant
def _bands(segments: int, size: int, segment: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A line from 0 to 1. Then, for each band: W in it and weights for its mean, [frequencies, 4], and sum W^2."""
    like: dict[str, Any] = {"dtype": torch.float32, "device": device}
    frequency, edges = torch.fft.rfftfreq(segments, **like)[:, None], torch.tensor(_BAND_EDGES, **like)
    cycles = frequency * (size / segment)
    bands = ((cycles >= edges[:-1]) & (cycles < edges[1:])).float()
    walks = bands * segment / (2 * torch.sin(torch.pi * frequency)).square().clamp_min(1e-9)
    means, energy = bands / bands.sum(0).clamp_min(1), walks.square().sum(0).clamp_min(1e-9)
    return torch.linspace(0, 1, segments, **like), walks, means, energy


@pinned
class PhaseNoiseEstimator(nn.Module):
    """Fits q W(f) to P_phase(f) - P_amplitude(f) by least squares, where W(f) = S / (2 sin(pi f))^2.

    Additive noise moves a segment's amplitude and phase alike, so the difference of their periodograms is phase noise.
    W is the spectrum of a unit random walk that is seen once in each segment of S samples.
    """

    def forward(self, fit: Fit, residual: Residual) -> PhaseNoiseLevel:
        cells, score, phase_rad = residual.cells, residual.gain_score.detach(), fit.phase_rad.detach()
        information = residual.gain_information.mean(1, keepdim=True).clamp_min(1e-6)
        line, walk_spectra, band_means, walk_energy = _bands(score.shape[1], cells.size, cells.segment, score.device)
        # Without the line between its ends the track is periodic, and does not leak.
        trend = torch.lerp(phase_rad[:, :1], phase_rad[:, -1:], line)
        phase, log_amplitude = (phase_rad - trend).addcdiv(score.imag, information), score.real / information
        of_phase, of_amplitude = power(torch.fft.rfft(torch.stack([phase, log_amplitude]), norm="ortho"))
        correlation, floors = (of_phase - of_amplitude) @ walk_spectra, of_amplitude @ band_means
        energy = walk_energy[1:].sum()  # The first band is left out.
        least_squares, standard_error = (correlation[:, 1:].sum(1) / energy).clamp_min(0), floors[:, 1] / energy.sqrt()
        variance = _MARGIN * least_squares + _STANDARD_ERRORS * standard_error + 1e-6
        return PhaseNoiseLevel(variance, correlation / walk_energy, floors, information)
