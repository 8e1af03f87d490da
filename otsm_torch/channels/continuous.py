"""The doubly-spread channel on a band-limited signal, with nothing cut off."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_band, phasor, pinned, to_band, use_kernel
from otsm_torch._compute.echoing import summed_echoes
from otsm_torch._compute.rotating import ramped
from otsm_torch.channels.paths import Paths
from otsm_torch.settings import FrameFormat

_MANY_PATHS = 3  # With fewer, a DFT for each is faster than the kernel.


@pinned
class ContinuousChannel(nn.Module):
    """y(t) = sum_i h_i exp(2j pi k_i (t - l_i)/(M N)) x(t - l_i), for t and the delays l_i in symbols.

    The input counts as one period, so leave silence at its ends.

    Args:
        frame: The frame format.
        oversampling: The samples a symbol.
        origin: The index of the sample t = 0.

    Example:
        >>> late = Paths(torch.tensor([[1j]]), delays=torch.tensor([[1.5]]), dopplers=torch.zeros(1, 1))
        >>> ContinuousChannel(FrameFormat())(torch.eye(1, 6, dtype=torch.complex64), late).abs().round()
        tensor([[0., 0., 0., 1., 0., 0.]])
    """

    def __init__(self, frame: FrameFormat, oversampling: float = 2, origin: int = 0) -> None:
        super().__init__()
        self.frame, self.oversampling, self.origin = frame, oversampling, origin

    def forward(self, samples: Tensor, paths: Paths) -> Tensor:
        """`[batch, time]` to the same."""
        return self.echoes(to_band(samples), samples.shape[-1], paths)

    def echoes(self, band: Tensor, length: int, paths: Paths) -> Tensor:
        """`forward`, from the Fourier series of `length` samples in the order of its frequencies."""
        step, lowest, out = self.oversampling, -(length // 2), None
        cycles = paths.dopplers.double() / (self.frame.delay_bins * self.frame.sequency_bins)
        gains = paths.gains * phasor(-2 * torch.pi * cycles * (paths.delays + self.origin / step))
        plain = paths.fading is None and band.shape[:-1] == gains.shape[:1] and gains.shape[1] >= _MANY_PATHS
        if plain and use_kernel(band, paths.gains, paths.delays, paths.dopplers):
            return summed_echoes(band, length, paths.delays.double() * step, cycles / step, gains)
        for k in range(gains.shape[1]):
            late = delayed_band(band, paths.delays[:, k].double() * (step / length))
            late[:, 0] += late[:, length:].sum(1)
            # Out of a DFT's order the echo rotates, which the Doppler's ramp undoes.
            echo = torch.fft.ifft(late[:, :length], norm="forward")
            if paths.fading is not None:
                echo = echo * self._upsampled(paths.fading[:, k], length)
            out = ramped(echo, cycles[:, k] / step + lowest / length, 0, gains[:, k], out)
        assert out is not None
        return out

    def _upsampled(self, fading: Tensor, length: int) -> Tensor:
        """From a value for each symbol of the frame. Outside the frame the fading stands still."""
        times = (torch.arange(length).to(fading.real) - self.origin) / self.oversampling + self.frame.prefix_samples
        times = times.clamp(0, fading.shape[1] - 1)
        return fading[:, times.floor().long()].lerp(fading[:, times.ceil().long()], times.frac().to(fading))
