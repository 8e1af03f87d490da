"""Rotating samples by a phase, in one pass over them."""

import cmath
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.batched import phasor
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.kernels import Array, kernel, routine, use_kernel

_F = np.float32
_TABLE = 128  # samples whose phasors are tabulated once, and then rotated as a whole


@fused(1)
def rotated(samples: Tensor, angle_rad: Tensor, sign: int = 1) -> Tensor:
    """samples exp(j sign angle), for `[batch, time]`."""
    return samples * phasor(angle_rad if sign == 1 else -angle_rad)


def ramped(
    samples: Tensor, cycles: Tensor, first: int, gain: Tensor | None = None, onto: Tensor | None = None
) -> Tensor:
    """`onto` + gain samples[k] exp(2j pi cycles (first + k)), for `cycles` and a gain `[batch]`. `onto` is used up."""
    gain = torch.ones_like(cycles, dtype=samples.dtype) if gain is None else gain.to(samples.dtype)
    plain = samples.shape[:-1] == cycles.shape == gain.shape and samples.ndim == 2
    if plain and use_kernel(samples, cycles.float(), gain, *([] if onto is None else [onto])):
        out = torch.empty(samples.shape, dtype=samples.dtype) if onto is None else onto
        _ramp(len(out), samples.contiguous(), cycles.double().contiguous(), first, gain.contiguous(), onto is None, out)
        return out
    index = torch.arange(_TABLE, dtype=torch.float64, device=cycles.device)
    starts = torch.arange(first, first + samples.shape[-1], _TABLE).to(index)
    coarse, fine = (phasor(2 * math.pi * cycles.double()[..., None] * k).to(samples.dtype) for k in (starts, index))
    out = samples * ((gain[..., None] * coarse)[..., None] * fine[..., None, :]).flatten(-2)[..., : samples.shape[-1]]
    return out if onto is None else onto + out


@routine
def cosine_sine(angle: Any) -> tuple[Any, Any]:
    """By series of the half angle, because calls to the maths library do not vectorise."""
    cycles = angle * _F(0.5 / np.pi)
    x = (cycles - np.floor(cycles + _F(0.5))) * _F(np.pi)
    y = x * x
    sine = x + x * y * (_F(-1 / 6) + y * (_F(1 / 120) + y * (_F(-1 / 5040) + y * (_F(1 / 362880) - y * _F(2.5e-8)))))
    cosine = _F(1) + y * (_F(-1 / 2) + y * (_F(1 / 24) + y * (_F(-1 / 720) + y * (_F(1 / 40320) - y * _F(2.7e-7)))))
    return cosine * cosine - sine * sine, _F(2) * sine * cosine


@routine
def ramp_frame(samples: Array, cycles: float, start: int, gain: complex, fresh: bool, out: Array) -> None:
    """`ramped` for one frame, as floats. Unless it is `fresh`, `out` is added to."""
    cosine, sine = np.empty(_TABLE, _F), np.empty(_TABLE, _F)
    step, stride = cmath.exp(2j * np.pi * cycles), 1 + 0j
    for k in range(_TABLE):
        cosine[k], sine[k] = stride.real, stride.imag
        stride *= step
    rotation = gain * cmath.exp(2j * np.pi * cycles * start)
    for block in range(0, len(samples), 2 * _TABLE):
        source, target, a, b = samples[block : block + 2 * _TABLE], out[block:], _F(rotation.real), _F(rotation.imag)
        if fresh:
            for k in range(len(source)):
                target[k] = 0
        for k in range(len(source) // 2):
            real, imag = a * cosine[k] - b * sine[k], a * sine[k] + b * cosine[k]
            target[2 * k] += source[2 * k] * real - source[2 * k + 1] * imag
            target[2 * k + 1] += source[2 * k] * imag + source[2 * k + 1] * real
        rotation *= stride


@kernel
def _ramp(
    first: int, last: int, samples: Array, cycles: Array, start: int, gain: Array, fresh: bool, out: Array
) -> None:
    for frame in range(first, last):
        ramp_frame(samples[frame].view(_F), cycles[frame], start, gain[frame], fresh, out[frame].view(_F))
