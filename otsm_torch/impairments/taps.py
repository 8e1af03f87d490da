"""Filters and delays on one period of a signal, `[batch, time]`.

`spacing` is how many of the signal's samples lie between two taps. They act through a DFT, so it need not be whole.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from otsm_torch._compute import centred_response, phasor

LINEAR_LEAD = 16  # samples by which a long linear filter looks ahead


def delay_responses(lags: Sequence[int], spacing: float, like: Tensor) -> Tensor:
    cycles = torch.fft.fftfreq(like.shape[-1], dtype=like.real.dtype, device=like.device)
    return phasor(-2 * math.pi * spacing * cycles.new_tensor(lags)[:, None] * cycles)


def response_of(pairs: Tensor, spacing: float, like: Tensor, lead: int | None = None) -> Tensor:
    """Of complex taps `[..., taps, 2]`, the first of which looks `lead` samples ahead, or else half their number."""
    taps = torch.view_as_complex(pairs).to(like)
    count = taps.shape[-1]
    lead = count // 2 if lead is None else lead
    if spacing != 1:
        return taps @ delay_responses(range(-lead, count - lead), spacing, like)
    late = count - 1 - 2 * lead
    return centred_response(nn.functional.pad(taps, (max(0, late), max(0, -late))), like.shape[-1])


def delayed(samples: Tensor, lags: Sequence[int], spacing: float) -> Tensor:
    """`[lags, batch, time]`."""
    if spacing == 1:
        return torch.stack([samples.roll(lag, -1) for lag in lags])
    return torch.fft.ifft(torch.fft.fft(samples) * delay_responses(lags, spacing, samples)[:, None])


def impulse(taps: int, place: int, size: float = 1.0) -> Tensor:
    pairs = torch.zeros(taps, 2, dtype=torch.float32)
    pairs[place, 0] = size
    return pairs


def near_lags(count: int) -> list[int]:
    """0, 1, -1, 2, -2 and so on."""
    return [(k + 1) // 2 * (1 if k % 2 else -1) for k in range(count)]
