"""Band-limited signals through the DFT. The last axis counts as one period, so leave silence at its ends.

A band is the Fourier series of a period of n samples, in the order of its frequencies: -(n // 2) to n // 2. For an
even n the two ends share one bin of the DFT.
"""

import torch
from torch import Tensor

from otsm_torch._compute.rotating import ramped


def to_band(samples: Tensor, reach: int | None = None) -> Tensor:
    """With a `reach`, only the frequencies up to that one."""
    spectrum, length = torch.fft.fft(samples, norm="forward"), samples.shape[-1]
    reach = length // 2 if reach is None else reach
    band = torch.cat([spectrum[..., length - reach :], spectrum[..., : reach + 1]], -1)
    if 2 * reach == length:
        band[..., ::length] /= 2
    return band


def from_band(band: Tensor, length: int) -> Tensor:
    """The period in `length` samples, which are at least as many as the band came from."""
    reach = band.shape[-1] // 2
    if 2 * reach == length:
        parts = [band[..., reach:-1], band[..., -1:] + band[..., :1], band[..., 1:reach]]
    else:
        parts = [
            band[..., reach:],
            band.new_zeros(()).expand(*band.shape[:-1], length - band.shape[-1]),
            band[..., :reach],
        ]
    return torch.fft.ifft(torch.cat(parts, -1), norm="forward")


def mirrored(band: Tensor) -> Tensor:
    """The band of the conjugate signal."""
    return band.flip(-1).conj()


def delayed_band(band: Tensor, periods: Tensor, onto: Tensor | None = None) -> Tensor:
    """`onto` + the band delayed by a share of its period, `[batch]`. `onto` is used up."""
    return ramped(band, -periods, -(band.shape[-1] // 2), onto=onto)


def centred_response(taps: Tensor, length: int) -> Tensor:
    """At the bins of a DFT, of a filter whose middle tap is at lag 0, `[..., length]`."""
    count = taps.shape[-1]
    circle = torch.nn.functional.pad(taps, (0, -count % length)).unflatten(-1, (-1, length)).sum(-2)
    return torch.fft.fft(circle.roll(-(count // 2), -1))


def band_response(taps: Tensor, length: int, reach: int | None = None) -> Tensor:
    """The same, at the frequencies of a band. With a `reach`, up to that one."""
    reach = length // 2 if reach is None else reach
    return centred_response(taps, length)[..., torch.arange(-reach, reach + 1, device=taps.device) % length]


def stretched(values: Tensor, step: int) -> Tensor:
    """Straight lines from each point of the last axis to the next, in `step` samples. The last point is left out."""
    shares = torch.arange(step, dtype=values.dtype, device=values.device) / step
    return torch.addcmul(values[..., :-1, None], values.diff()[..., None], shares).flatten(-2)
