"""A sample clock that starts late and runs at the wrong rate, on a band-limited signal."""

import math

import scipy.fft
import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_band, from_band, per_frame, phasor, pinned, to_band


@pinned
class SampleClock(nn.Module):
    """out[q] = in(q / (1 + error) + offset), exactly: a phase ramp on the spectrum, or a chirp z-transform.

    The input counts as one period, so leave silence at its ends.

    Args:
        offset: In samples.
        error_ppm: How much faster this clock runs.
        origin: The index of the sample q = 0.

    Example:
        >>> tone = torch.exp(2j * torch.pi * torch.arange(360) / 36)[None]
        >>> (SampleClock(offset=0.5, error_ppm=1000)(tone) / tone)[0, ::100].angle().rad2deg().round()
        tensor([5., 4., 3., 2.])
    """

    def __init__(self, offset: float = 0.0, error_ppm: float = 0.0, origin: int = 0) -> None:
        super().__init__()
        self.offset, self.error_ppm, self.origin = offset, error_ppm, origin

    def forward(
        self, samples: Tensor, offset: Tensor | float | None = None, error_ppm: Tensor | float | None = None
    ) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        return self.read(to_band(samples), samples.shape[-1], offset, error_ppm)

    def undo(
        self, samples: Tensor, offset: Tensor | float | None = None, error_ppm: Tensor | float | None = None
    ) -> Tensor:
        """The inverse of `forward`."""
        offset, rate = self._values(samples, offset, error_ppm)
        inverse = (-offset, 0) if rate is None else (-offset * rate, 1e6 * (1 / rate - 1))
        return self(samples, *inverse)

    def _values(
        self, samples: Tensor, offset: Tensor | float | None, error_ppm: Tensor | float | None
    ) -> tuple[Tensor, Tensor | None]:
        """In double precision, which a part in a million needs. No rate stands for a right one."""
        offset = per_frame(self.offset if offset is None else offset, samples, torch.float64)
        error = self.error_ppm if error_ppm is None else error_ppm
        if not isinstance(error, Tensor) and error == 0:
            return offset, None
        return offset, 1 + 1e-6 * per_frame(error, samples, torch.float64)

    def read(
        self, band: Tensor, length: int, offset: Tensor | float | None, error_ppm: Tensor | float | None
    ) -> Tensor:
        """`forward`, from the Fourier series of `length` samples in the order of its frequencies."""
        offset, rate = self._values(band, offset, error_ppm)
        if rate is None:
            return from_band(delayed_band(band, -offset[..., 0] / length), length)
        # With m k = (m^2 + k^2 - (k - m)^2) / 2, the sum over the frequencies m is a convolution of chirps.
        reach, step, count = band.shape[-1] // 2, 1 / rate, band.shape[-1] + length - 1
        lags = torch.arange(count, dtype=torch.float64, device=band.device) - reach
        bins, times = lags[: 2 * reach + 1], lags[reach:][:length]
        first, size = offset + self.origin * (1 - step), scipy.fft.next_fast_len(count, real=True)

        def chirp(half_cycles: Tensor) -> Tensor:
            return phasor((half_cycles * (math.pi / length)).remainder(2 * math.pi).to(band.real.dtype))

        weighted = torch.fft.fft(band * chirp(bins * (2 * first + step * bins)), size)
        summed = torch.fft.ifft(weighted * torch.fft.fft(chirp(-step * lags.square()), size))
        return summed[..., 2 * reach : count] * chirp(step * times.square())
