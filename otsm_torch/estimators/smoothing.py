"""The Wiener smoother for channel taps with a Doppler spectrum."""

import torch
from torch import Tensor

from otsm_torch._compute import constant, phasor, power
from otsm_torch._compute.hermitian import toeplitz_solver

# A tap's spectrum is this share of its own, the rest from the other taps, and this much of the noise floor. More of its
# own follows an odd path, and is noisier. The floor lets a path in that the periodogram missed.
_OWN_SHARE, FLOOR_SHARE = 0.6, 0.005
_DETECTION_MARGIN = 1.2  # standard deviations over the noise, under which a Doppler bin counts as empty


@constant
def taper(count: int, device: torch.device) -> Tensor:
    """A mild window of unit energy: low leakage for little loss of resolution."""
    window = torch.sin(torch.pi * (torch.arange(count, device=device, dtype=torch.float32) + 0.5) / count).sqrt()
    return window / window.norm()


def doppler_periodogram(taps: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Of noisy taps [..., N + 1], on 2 N bins whose mean is the power. Also the part that noise adds, [..., 1]."""
    count = taps.shape[-1]
    window = taper(count, taps.device)
    return power(torch.fft.fft(taps * window, 2 * count - 2)), (variance * window**2).sum(-1, keepdim=True)


@constant
def _binomial(bins: int, passes: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = torch.eye(bins, dtype=dtype, device=device)
    for _ in range(passes):
        matrix = (matrix.roll(1, -1) + 2 * matrix + matrix.roll(-1, -1)) / 4
    return matrix


def blur(spectrum: Tensor, passes: int) -> Tensor:
    """Circular binomial smoothing of the last axis."""
    return spectrum @ _binomial(spectrum.shape[-1], passes, spectrum.dtype, spectrum.device)


def doppler_prior(periodogram: Tensor, floor: Tensor) -> Tensor:
    """An empirical spectrum for each tap, [batch, lags, bins].

    Paths show in all taps at once, so the taps pool their evidence on where the Dopplers are. Each tap then takes
    a share between its mean one and its own at that Doppler.
    """
    smoothed = blur(periodogram, 2)
    pooled, threshold = (smoothed / floor).mean(1, keepdim=True), 1 + _DETECTION_MARGIN / smoothed.shape[1] ** 0.5
    has_path = (1 - threshold / pooled.clamp_min(1e-12)).clamp_min(0)
    own_spectrum = (smoothed - floor).clamp_min(0) * has_path
    tap_share = own_spectrum.sum(2, keepdim=True) / own_spectrum.sum((1, 2), keepdim=True).clamp_min(1e-20)
    common_spectrum = tap_share * own_spectrum.sum(1, keepdim=True)
    return torch.lerp(common_spectrum, own_spectrum, _OWN_SHARE).add(floor, alpha=FLOOR_SHARE)


def smooth_taps(observed: Tensor, variance: Tensor, spectrum: Tensor, times: tuple[float, ...]) -> Tensor:
    """Wiener interpolation of noisy taps [..., N + 1] to `times` within each cell, [..., N + 1, times]."""
    count, bins = observed.shape[-1], spectrum.shape[-1]
    variance = variance + 1e-5 * spectrum.mean(-1, keepdim=True)  # keeps the factorisation safe in single precision
    solve = toeplitz_solver(torch.fft.ihfft(spectrum.detach())[..., :count], variance)
    weights = solve(observed.detach())
    if torch.is_grad_enabled() and any(each.requires_grad for each in (observed, variance, spectrum)):
        # One step of refinement has the exact solution's gradient, without a backward pass through the factors.
        fitted = torch.fft.ifft(spectrum * torch.fft.fft(weights, bins))[..., :count]
        weights = weights + solve(observed - fitted - variance * weights)
    return _at_times(spectrum * torch.fft.fft(weights, bins), times, count)


def filter_taps(observed: Tensor, variance: Tensor, spectrum: Tensor, times: tuple[float, ...]) -> Tensor:
    """As `smooth_taps`, by a filter that is the same for all cells. It needs no solve, but fades at the ends."""
    least = variance.amin(-1, keepdim=True)
    transformed = torch.fft.fft(observed * (least / variance), spectrum.shape[-1])
    return _at_times(transformed * (spectrum / (spectrum + least)), times, observed.shape[-1])


@constant
def _delay_phasors(times: tuple[float, ...], bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    frequency = torch.fft.fftfreq(bins, 0.5 / torch.pi, device=device, dtype=dtype)
    return phasor(frequency.new_tensor(times)[:, None] * frequency)


def _at_times(transformed: Tensor, times: tuple[float, ...], count: int) -> Tensor:
    rotations = _delay_phasors(times, transformed.shape[-1], transformed.dtype.to_real(), transformed.device)
    return torch.fft.ifft(transformed[..., None, :] * rotations)[..., :count].mT
