"""Wiener smoothers: for channel taps with a Doppler spectrum, and for random walks."""

import torch
from torch import Tensor

from otsm_torch._compute.batched import delayed, phasor, power

# A tap's spectrum is this share of its own, the rest from the other taps, and this much of the noise floor. More of its
# own follows an odd path, and is noisier. The floor lets a path in that the periodogram missed.
_OWN_SHARE, _FLOOR_SHARE = 0.6, 0.005
_DETECTION_MARGIN = 1.2  # standard deviations over the noise, under which a Doppler bin counts as empty


def smooth_walk(information: Tensor, score: Tensor, step_precision: Tensor) -> Tensor:
    """Solve (diag(information) + step_precision x the path graph's Laplacian) x = score on the last axis.

    This is the posterior mean of a random walk whose steps have precision `step_precision`. Cyclic reduction takes
    log2(length) steps. It carries each row's excess over its neighbours, so that nothing cancels.
    """
    length = information.shape[-1]
    left = delayed(step_precision.expand_as(information), 1)
    right = delayed(left, -1)
    sums = torch.stack([information, score.real, score.imag] if score.is_complex() else [information, score])
    shift = 1
    while shift < length:
        inverse = 1 / (sums[0] + left + right)
        shares = sums * inverse
        sums = sums.addcmul(left, delayed(shares, shift)).addcmul(right, delayed(shares, -shift))
        # A coupling that has died out would go on to denormal numbers, which are slow.
        left = torch.threshold(left * delayed(left * inverse, shift), 1e-8, 0.0)
        shift *= 2
        right = delayed(left, -shift)
    return (torch.complex(sums[1], sums[2]) if score.is_complex() else sums[1]) / sums[0]


def taper(count: int, like: Tensor) -> Tensor:
    """A mild window of unit energy: low leakage for little loss of resolution."""
    window = torch.sin(torch.pi * (torch.arange(count, device=like.device, dtype=torch.float32) + 0.5) / count).sqrt()
    return window / window.norm()


def doppler_periodogram(taps: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Of noisy taps [..., N + 1], on 2 N bins whose mean is the power. Also the part that noise adds, [..., 1]."""
    count = taps.shape[-1]
    window = taper(count, taps)
    return power(torch.fft.fft(taps * window, 2 * count - 2)), (variance * window**2).sum(-1, keepdim=True)


def blur(spectrum: Tensor, passes: int) -> Tensor:
    """Circular binomial smoothing of the last axis."""
    for _ in range(passes):
        spectrum = (spectrum.roll(1, -1) + 2 * spectrum + spectrum.roll(-1, -1)) / 4
    return spectrum


def doppler_prior(periodogram: Tensor, floor: Tensor) -> Tensor:
    """An empirical spectrum for each tap, [batch, lags, bins].

    Paths show in all taps at once, so the taps pool their evidence on where the Dopplers are. Each tap then takes
    a share between its mean one and its own at that Doppler.
    """
    own = blur(periodogram, 2)
    pooled, noise = (own / floor).mean(1, keepdim=True), 1 + _DETECTION_MARGIN / own.shape[1] ** 0.5
    present = (1 - noise / pooled.clamp_min(1e-12)).clamp_min(0)
    excess = (own - floor).clamp_min(0) * present
    share = excess.sum(2, keepdim=True) / excess.sum((1, 2), keepdim=True).clamp_min(1e-20)
    return _OWN_SHARE * excess + (1 - _OWN_SHARE) * share * excess.sum(1, keepdim=True) + _FLOOR_SHARE * floor


def smooth_taps(observed: Tensor, variance: Tensor, spectrum: Tensor, times: Tensor) -> Tensor:
    """Wiener interpolation of noisy taps [..., N + 1] to `times` within each cell, [..., N + 1, times]."""
    count, bins = observed.shape[-1], spectrum.shape[-1]
    variance = variance + 1e-5 * spectrum.mean(-1, keepdim=True)  # keeps the factorisation safe in single precision
    with torch.no_grad():
        correlation = torch.fft.ifft(spectrum)
        lags = torch.cat([correlation[..., bins - count + 1 :], correlation[..., :count]], -1)
        covariance = lags.unfold(-1, count, 1).flip(-1)
        covariance.diagonal(dim1=-2, dim2=-1).add_(variance)
        factor = torch.linalg.cholesky_ex(covariance).L

    def solve(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True)[..., 0]

    weights = solve(observed.detach())
    if torch.is_grad_enabled():
        # One step of refinement has the exact solution's gradient, without a backward pass through the factors.
        fitted = torch.fft.ifft(spectrum * torch.fft.fft(weights, bins))[..., :count]
        weights = weights + solve(observed - fitted - variance * weights)
    shifts = phasor(2 * torch.pi * times[:, None] * torch.fft.fftfreq(bins, device=times.device, dtype=times.dtype))
    return torch.fft.ifft((spectrum * torch.fft.fft(weights, bins))[..., None, :] * shifts)[..., :count].mT
