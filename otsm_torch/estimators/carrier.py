"""The carrier offset, together with the mean Doppler."""

import torch
from torch import Tensor

from otsm_torch._compute import constant, power
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.smoothing import taper

_NOISE_SHARE = 0.4  # of the Doppler bins, taken to hold no path. More measures the noise better, and allows less speed.
MAX_DOPPLER_CYCLES = (1 - _NOISE_SHARE) / 2  # a block
_TIE_BREAK = 0.02  # a mild preference for the band's middle, where several bins leave the noise bins empty
_DOUBTFUL_CYCLES = 0.35  # a block. Past this the carrier may be its other alias; less retries more frames in vain.


@constant
def noise_bins(bins: int, device: torch.device) -> Tensor:
    """The Doppler bins that lie furthest from the band, once its middle is at bin 0."""
    frequency = torch.fft.fftfreq(bins, device="cpu", dtype=torch.float32)
    return (frequency.abs() > MAX_DOPPLER_CYCLES).nonzero()[:, 0].to(device)


@constant
def _penalties(bins: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each bin's frequency; for each middle, the bins from there on; and the cost of power in each bin."""
    frequency, index = torch.fft.fftfreq(bins, device=device, dtype=torch.float32), torch.arange(bins, device=device)
    penalty = (frequency.abs() - MAX_DOPPLER_CYCLES).clamp_min(0) + _TIE_BREAK * frequency**2
    return frequency, (index + index[:, None]) % bins, penalty[index[:, None] - index]


def estimate_carrier(cells: Cells, signal: Tensor) -> tuple[Tensor, Tensor]:
    """The middle of the pilots' Doppler band: the bin opposite the weakest stretch of their periodogram.

    The pilots come once a block, so they show a frequency only up to whole cycles a block. Of those aliases, this is
    the one that puts the paths' mean frequency within half a cycle a block. The middle itself may lie past that.

    Args:
        cells: The geometry of cell time.
        signal: In cell time, `[batch, N + 1, M]`.

    Returns:
        That frequency in radians a sample, `[batch]`, and the periodogram with it at bin 0, `[batch, N]`.
    """
    echoes = cells.pilot_window(signal)[:, 1:]
    bins = echoes.shape[1]
    spectrum = power(torch.fft.fft(echoes.mT * taper(bins, signal.device))).mean(1)
    frequency, centred, penalty = _penalties(bins, signal.device)
    middle = (spectrum @ penalty.to(spectrum.dtype)).argmin(1)
    spectrum = spectrum.gather(1, centred[middle])
    mean_frequency = frequency[middle] + (spectrum * frequency).sum(1) / spectrum.sum(1).clamp_min(1e-20)
    cycles_a_block = frequency[middle] - mean_frequency.round()
    return cycles_a_block * (2 * torch.pi / cells.size), spectrum


def alias_in_doubt(cells: Cells, carrier_rad: Tensor) -> Tensor:
    return carrier_rad.abs() > _DOUBTFUL_CYCLES * (2 * torch.pi / cells.size)


def other_alias(cells: Cells, carrier_rad: Tensor) -> Tensor:
    """The carrier one cycle a block away, on the other side of 0."""
    return carrier_rad - (2 * torch.pi / cells.size) * carrier_rad.sign()


@torch.no_grad()
def mean_shift(cells: Cells, fit: Fit) -> tuple[Tensor, Tensor]:
    """The fit's whole frequency shift in radians a sample, and the RMS spread of its Dopplers around that.

    The spread leaves out any phase that all taps share, as a fit may put phase noise into its taps.
    """
    phase = fit.phase_rad.view(len(fit.phase_rad), cells.count, -1).mean(2)
    taps = cells.centres(fit.nodes)
    later, earlier = taps[..., 1:], taps[..., :-1]
    correlations = (later * earlier.conj()).sum(1)
    coherence = correlations.abs().sum(1) / (power(later) + power(earlier)).sum((1, 2)).clamp_min(1e-12) * 2
    shift_rad = correlations.sum(1).angle() + phase.diff().mean(1)
    spread_rad = (-2 * coherence.clamp(1e-3, 1).log()).sqrt()  # as for a Gaussian Doppler spectrum
    return fit.carrier_rad + shift_rad / cells.size, spread_rad / cells.size
