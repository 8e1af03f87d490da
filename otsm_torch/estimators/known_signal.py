"""LMMSE estimation of the channel from any known signal."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import mean_power, phasor, power
from otsm_torch.estimators.channel_estimate import ChannelEstimate
from otsm_torch.estimators.scattering import Gaussian, Scattering
from otsm_torch.estimators.sounding import sounding_of
from otsm_torch.settings import FrameFormat

_PASSES = 8  # More learn a sharper prior at a high SNR, and cost as much more time.
_NOISE_STEP_RANGE = (1 / 3, 10)  # A faster fall lets the prior take up noise before the estimate has settled.
_LEAST_NOISE = 1e-6  # of the channel's power
_PHASORS_AT_ONCE = 2**22


def _solve_cells(
    observed: Tensor, regressors: Tensor, weight: Tensor, prior: Gaussian
) -> tuple[Tensor, Tensor, Tensor]:
    """What each cell's rows add to the prior of its modes: a value times its precision, and that precision.

    Also the step of Fisher scoring on the noise variance, `[batch]`.
    """
    matched, mean = (regressors.conj() * weight[..., None]).mT, prior.mean.mT[..., None]
    information, error = matched @ regressors, observed[..., None] - regressors @ mean
    covariance = torch.linalg.inv_ex(information + (1 / prior.variance.mT).diag_embed()).inverse
    gains = covariance @ matched
    step, variance = gains @ error, covariance.diagonal(0, -2, -1).real
    precision = (covariance * information.mT).sum(-1).real.clamp(0, 1) / variance
    leverage = (regressors * gains.mT).sum(-1).real  # the share of each row that the step takes up
    expected = weight * (1 - leverage).clamp_min(0)
    excess = (power(error - regressors @ step)[..., 0] * weight.square() - expected).sum((1, 2))
    return (precision * mean[..., 0] + step[..., 0] / variance).mT, precision.mT, excess / expected.square().sum((1, 2))


class KnownSignalEstimator(nn.Module):
    """It is told neither the channel's statistics nor the noise, and learns both from the frame.

    Each pass takes two steps, which give each other only what is new to them (expectation propagation). The first
    solves for all taps of one cell. The second smooths one mode of the taps over all cells.
    """

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        self.frame, self.sounding = frame, sounding_of(frame)
        cells_a_block = frame.delay_bins / self.sounding.spacing
        self.shift_cycles, self.doppler_cycles = 0.5 * cells_a_block, self.sounding.doppler_cycles * cells_a_block
        self.reliable_qam = math.inf if self.sounding.is_clear_of_data() else 4

    def forward(self, samples: Tensor) -> ChannelEstimate:
        sounding, time = self.sounding, torch.arange(samples.shape[1]).to(samples.real)
        signal = samples * phasor(-sounding.carrier_rad(samples)[:, None] * time)
        observed, gain = sounding.observe(signal), mean_power(samples) / self.frame.mean_power
        noise, cells = gain, observed.shape[1]
        refined = Scattering.broad(gain, sounding.lags, self.frame.max_delay, cells, sounding.doppler_cycles)
        rows = sounding.regressors.flatten(0, 1)
        earlier = refined.modes(torch.eye(len(sounding.lags)).to(samples))
        unknown = samples.new_zeros(len(gain), len(sounding.lags), cells)
        from_others = Gaussian(unknown, torch.ones_like(unknown.real))
        taps = from_others.in_basis(earlier.to_taps)
        for _ in range(_PASSES):
            data_power = torch.einsum("crl,blc->bcr", sounding.exposure, power(taps.mean) + taps.variance)
            prior, weight = refined, sounding.valid / (noise[:, None, None] + data_power)
            modes = prior.modes((rows.mH * weight.flatten(1)[:, None]) @ rows / cells)
            from_others = from_others.in_basis(modes.from_taps @ earlier.to_taps)
            regressors = (rows @ modes.to_taps).unflatten(1, (cells, -1))
            weighted, precision, noise_step = _solve_cells(observed, regressors, weight, from_others)
            noise = (noise + noise_step).clamp(*(noise * limit for limit in _NOISE_STEP_RANGE))
            noise = noise.clamp_min(_LEAST_NOISE * gain)
            smoothed = prior.smooth(weighted, precision)
            refined, taps = prior.refined(modes, smoothed), smoothed.posterior.in_basis(modes.to_taps)
            earlier, from_others = modes, smoothed.from_others
        error_power = self.frame.sizes.power_with_data * taps.variance.mean(2).sum(1)
        at_samples = self._at_samples(modes.to_taps @ (prior.doppler * smoothed.score), time)
        return ChannelEstimate(signal, at_samples, sounding.lags.start, noise + error_power)

    def _at_samples(self, amplitudes: Tensor, time: Tensor) -> Tensor:
        """The taps at every sample, from their amplitudes in the Doppler bins."""
        sounding, bins = self.sounding, amplitudes.shape[-1]
        rates_rad = torch.fft.fftfreq(bins, sounding.spacing / (2 * math.pi), dtype=time.dtype, device=time.device)
        at_start = amplitudes * phasor(-sounding.first_times[:, None] * rates_rad)
        pieces = time.split(_PHASORS_AT_ONCE // bins)
        return torch.cat([at_start @ phasor(rates_rad[:, None] * piece) for piece in pieces], -1)
