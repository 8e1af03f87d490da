"""A Wiener smoother for channel taps, whose prior is learned from the frame itself by maximum likelihood.

A path between two samples moves several taps together, and a short pilot measures several together. So the smoother
works on *modes*: mixtures of the taps that have unit power, fade independently, and are measured independently.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute import constant, phasor, power
from otsm_torch.estimators.pilot_filter import lag_sums

_LEAST_BINS = 128  # A short frame needs bins much finer than one cycle a frame, to show that its channel stands still.
# The first Doppler spectrum is flat over this share of the pilots' band, and then falls with this power of frequency.
# Many pilots widen it as far as the channel needs. Two cannot, and a wide spectrum would sag towards 0 between them.
_FLAT_SHARE, _ROLL_OFF_ORDER = 0.2, 6
_OUT_OF_BAND = 1e-4  # of its peak. More follows phase noise sooner, and mistakes aliases for paths.
_DELAYS_A_SAMPLE = 2  # More gain nothing.
_TAIL_POWER = 0.02  # of each tap outside the channel at first, over that of one inside
_STEP_RANGE = (0.1, 10)
_LEAST_DELAY_SHARE, _LEAST_DOPPLER_SHARE = 1e-5, 1e-6  # of the peak, so that a weak path can still be found
_PRECISION_RANGE = (1e-2, 1e5)  # of all cells together: what single precision resolves


@constant
def _phasors(cells: int, bins: int, device: torch.device) -> Tensor:
    """Of each Doppler bin in each cell, `[cells, bins]`."""
    steps = torch.arange(cells, device=device)[:, None] * torch.arange(bins, device=device) % bins
    return phasor(steps.float() * (2 * math.pi / bins))


@dataclass(frozen=True)
class Gaussian:
    """Of each tap or mode in each cell, `[batch, lags, cells]`."""

    mean: Tensor
    variance: Tensor

    def in_basis(self, matrix: Tensor) -> "Gaussian":
        """Through a matrix `[batch, lags, lags]`."""
        return Gaussian(matrix @ self.mean, power(matrix) @ self.variance)


@dataclass(frozen=True)
class Modes:
    """Two matrices that are each other's inverse, `[batch, lags, lags]`."""

    to_taps: Tensor
    from_taps: Tensor


@dataclass(frozen=True)
class Smoothed:
    posterior: Gaussian
    from_others: Gaussian  # what the other cells alone say of each cell
    score: Tensor  # for the amplitude of each mode in each Doppler bin, [batch, lags, bins]
    information: Tensor  # the mean of its power, if the prior is right


@dataclass(frozen=True)
class Scattering:
    """The scattering function, as a power delay profile times one Doppler spectrum."""

    responses: Tensor  # the taps of a path at each delay, [lags, delays]
    delay: Tensor  # [batch, delays, 1]
    doppler: Tensor  # [batch, 1, bins], with a sum of 1

    @staticmethod
    def broad(gain: Tensor, lags: range, max_delay: int, cells: int, doppler_cycles: float) -> "Scattering":
        """A first guess, for a channel of this power, with Doppler shifts of up to so many cycles a cell."""
        taps = torch.tensor(lags).to(gain)
        in_channel = (taps >= 0) & (taps <= max_delay)
        delays = torch.arange(_DELAYS_A_SAMPLE * max_delay + 1).to(gain) / _DELAYS_A_SAMPLE
        paths = torch.sinc(taps[:, None] - delays) * in_channel[:, None]
        tails = torch.eye(len(taps)).to(gain)[:, ~in_channel]
        shares = torch.cat([torch.ones_like(delays), torch.full_like(tails[0], _TAIL_POWER * _DELAYS_A_SAMPLE)])
        cycles = torch.fft.fftfreq(max(_LEAST_BINS, 2 * cells), device=gain.device, dtype=gain.dtype).abs()
        doppler = 1 / (1 + (cycles / (_FLAT_SHARE * doppler_cycles)) ** _ROLL_OFF_ORDER) + _OUT_OF_BAND
        delay = gain[:, None, None] * (shares / shares.sum())[:, None]
        return Scattering(torch.cat([paths, tails], 1), delay, (doppler / doppler.sum()).expand(len(gain), 1, -1))

    def modes(self, information: Tensor) -> Modes:
        """For pilots whose Fisher information on the taps is this, in the mean over the cells."""
        powers, vectors = torch.linalg.eigh(self.responses @ (self.delay * self.responses.T))
        amplitudes = powers.clamp_min(_LEAST_DELAY_SHARE * powers[:, -1:]).sqrt()[:, None]
        root, inverse_root = (vectors * amplitudes).to(information), (vectors / amplitudes).mT.to(information)
        rotation = torch.linalg.eigh(root.mH @ information @ root).eigenvectors
        return Modes(root @ rotation, rotation.mH @ inverse_root)

    def smooth(self, weighted: Tensor, precision: Tensor) -> Smoothed:
        """From measurements of the modes, `[batch, lags, cells]`: each times its precision, and that precision."""
        cells, bins = weighted.shape[-1], self.doppler.shape[-1]
        phasors, index = _phasors(cells, bins, weighted.device), torch.arange(cells, device=weighted.device)
        least, most = (limit / cells for limit in _PRECISION_RANGE)
        measured, precision = weighted / precision.clamp_min(least), precision.clamp(least, most)
        correlation = torch.fft.ifft(self.doppler, norm="forward")[..., index[:, None] - index]
        covariance = correlation.repeat(1, weighted.shape[1], 1, 1)
        covariance.diagonal(0, -2, -1).add_(1 / precision)
        inverse = torch.linalg.inv_ex(covariance).inverse
        weights = (inverse @ measured[..., None])[..., 0]
        score = weights @ phasors.conj()
        mean = (self.doppler * score) @ phasors.T
        # Leaving one measurement out needs only the diagonal of the inverse.
        others_variance = (1 / inverse.diagonal(0, -2, -1).real - 1 / precision).clamp(0.1 / (cells * most), 1)
        return Smoothed(
            posterior=Gaussian(mean, 1 / (1 / others_variance + precision)),
            from_others=Gaussian(mean - others_variance * weights, others_variance),
            score=score,
            information=torch.fft.hfft(lag_sums(inverse, cells), bins).clamp_min(0),
        )

    def refined(self, modes: Modes, smoothed: Smoothed) -> "Scattering":
        """One step up the likelihood (MacKay's): each power is multiplied by what was found over what was expected.

        What is expected is raised by its standard error, so that noise alone does not keep a delay or a bin alive.
        """
        of_modes, spectrum = (modes.from_taps @ self.responses.to(smoothed.score)).mH, self.delay * self.doppler
        found = spectrum * power(of_modes @ smoothed.score)
        expected = spectrum * (power(of_modes) @ smoothed.information)

        def factor(axis: int, alike: float) -> Tensor:
            """So many neighbours on the other axis measure the same."""
            total_found, total = (each.sum(axis, keepdim=True) + 1e-9 for each in (found, expected))
            relative_error = (1 + alike * total).rsqrt()
            return (total_found / (total * (1 + relative_error))).clamp(*_STEP_RANGE)

        delay = self.delay * factor(2, _DELAYS_A_SAMPLE)
        doppler = self.doppler * factor(1, self.doppler.shape[-1] / smoothed.posterior.mean.shape[-1])
        doppler = doppler.clamp_min(_LEAST_DOPPLER_SHARE * doppler.amax(2, keepdim=True))
        delay = delay.clamp_min(_LEAST_DELAY_SHARE * delay.amax(1, keepdim=True))
        return Scattering(self.responses, delay, doppler / doppler.sum(2, keepdim=True))
