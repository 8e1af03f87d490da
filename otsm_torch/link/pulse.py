"""The root-raised-cosine pulse, for simulated frames and for recordings."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute import Array, centred_response, constant, pinned
from otsm_torch.errors import check_number

MAX_OVERSAMPLING = 64
ROLL_OFF = 0.25
CHANNEL_WIDTH = 1 + ROLL_OFF  # and the spacing of the channels, in symbol rates
PULSE_REACH = 12  # symbols on either side


@lru_cache
def pulse(oversampling: int) -> Array:
    """The root-raised-cosine pulse, with a gain of 1 at frequency 0. At one sample a symbol there is none."""
    if oversampling == 1:
        return np.ones(1)
    beyond = (abs(np.fft.fftfreq(1024 * oversampling, 1 / oversampling)) - (1 - ROLL_OFF) / 2) / ROLL_OFF
    impulse = np.fft.ifft(np.cos(np.pi / 2 * beyond.clip(0, 1))).real
    taps = impulse[np.arange(-PULSE_REACH * oversampling, PULSE_REACH * oversampling + 1)]
    return taps / taps.sum()


@pinned
class Pulse(nn.Module):
    """A root-raised cosine of roll-off 0.25 and 12 symbols on either side. Both ways keep the power and add no delay.

    The input counts as one period, so leave silence at its ends.

    Args:
        oversampling: The samples a symbol.

    Example:
        >>> shaped = Pulse(2)(torch.eye(41, dtype=torch.complex64)[20:21])
        >>> shaped.shape, Pulse(2).matched(shaped)[0, 38:44:2].abs().round(decimals=2)
        (torch.Size([1, 82]), tensor([0., 1., 0.]))
    """

    def __init__(self, oversampling: int = 2) -> None:
        super().__init__()
        check_number("oversampling", oversampling, 1, MAX_OVERSAMPLING, whole=True)
        self.oversampling = oversampling

    def forward(self, symbols: Tensor) -> Tensor:
        """`[batch, time]` to `[batch, oversampling x time]`."""
        step, spectrum = self.oversampling, torch.fft.fft(symbols)
        response = step * _response(step, step * symbols.shape[-1], symbols.dtype, symbols.device)
        return torch.fft.ifft((spectrum[..., None, :] * response.view(step, -1)).flatten(-2))

    def matched(self, samples: Tensor) -> Tensor:
        """The matched filter, `[batch, time]` to the same."""
        if self.oversampling == 1:
            return samples
        response = _response(self.oversampling, samples.shape[-1], samples.dtype, samples.device)
        return torch.fft.ifft(torch.fft.fft(samples) * response)


@constant
def _response(oversampling: int, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return centred_response(torch.from_numpy(pulse(oversampling)), length).to(device, dtype)
