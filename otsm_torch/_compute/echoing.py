"""A kernel for many delayed and Doppler-shifted copies of one band-limited signal.

Its torch reference, in `ContinuousChannel`, takes a DFT for each copy. Here one DFT gives the signal at twice its rate,
and a short Kaiser-Bessel window interpolates each copy from that. The window's own response is divided out beforehand,
which leaves an error of 1e-7.
"""

import math

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.batched import constant
from otsm_torch._compute.kernels import Array, kernel
from otsm_torch._compute.rotating import ramp_frame
from otsm_torch._compute.spectral import from_band

_WIDTH = 8  # of the window, in samples of the doubled rate
_BETA = 0.75 * math.pi * _WIDTH  # puts the edge of its main lobe on the nearest image of the band


@constant
def _correction(reach: int, length: int) -> Tensor:
    cycles = torch.arange(-reach, reach + 1, dtype=torch.float64) / (2 * length)
    root = (_BETA**2 - (math.pi * _WIDTH * cycles).square()).sqrt()
    return (root / root.sinh() * (math.exp(_BETA) / _WIDTH)).to(torch.complex64)


def summed_echoes(band: Tensor, length: int, delays: Tensor, cycles: Tensor, gains: Tensor) -> Tensor:
    """out[q] = sum_i gain_i exp(2j pi cycles_i q) x(q - delay_i), for a band of `length` samples and [batch, paths]."""
    dense = from_band(band * _correction(band.shape[1] // 2, length), 2 * length)
    places = -2 * delays.double()
    firsts = places.floor() + (1 - _WIDTH // 2)
    apart = ((firsts - places)[..., None] + torch.arange(_WIDTH)) / (_WIDTH / 2)
    weights = (torch.special.i0(_BETA * (1 - apart.square()).clamp_min(0).sqrt()) * math.exp(-_BETA)).float()
    out = torch.empty(len(band), length, dtype=band.dtype)
    paths = firsts.long() % (2 * length), weights, cycles.double(), gains.to(band.dtype)
    _sum(len(out), dense.contiguous(), *(each.contiguous() for each in paths), out)
    return out


@kernel
def _sum(
    first: int, last: int, dense: Array, firsts: Array, weights: Array, cycles: Array, gains: Array, out: Array
) -> None:
    """The even and the odd samples lie apart, each for two periods and a little, so that any copy reads straight on."""
    length = out.shape[1]
    phases, echo = np.empty((2, 2 * length + _WIDTH), np.complex64), np.empty(2 * length, np.float32)
    for frame in range(first, last):
        even, odd, given = phases[0], phases[1], dense[frame]
        for q in range(length):
            even[q] = even[length + q] = given[2 * q]
            odd[q] = odd[length + q] = given[2 * q + 1]
        for q in range(_WIDTH):
            even[2 * length + q], odd[2 * length + q] = even[q % length], odd[q % length]
        for path in range(gains.shape[1]):
            start, w = firsts[frame, path], weights[frame, path]
            a = phases[start % 2].view(np.float32)[start // 2 * 2 :]
            b = phases[1 - start % 2].view(np.float32)[(start + 1) // 2 * 2 :]
            for q in range(2 * length):
                total = np.float32(0)
                for k in range(_WIDTH // 2):
                    total += w[2 * k] * a[q + 2 * k] + w[2 * k + 1] * b[q + 2 * k]
                echo[q] = total
            ramp_frame(echo, cycles[frame, path], 0, gains[frame, path], path == 0, out[frame].view(np.float32))
