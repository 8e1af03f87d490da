"""Amplifiers in closed form, without memory: Rapp's for solid state, and Saleh's for travelling-wave tubes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute import Array, kernel, phasor, pinned, power, routine, use_kernel
from otsm_torch._compute.rotating import cosine_sine
from otsm_torch.errors import check_number, plain
from otsm_torch.settings.scenario import LIMITS, SALEH, check_saleh

_F = np.float32
_FAINT = 1e-12  # keeps the logarithm of silence finite
_PIECE = 1024  # samples that stay in the cache between the kernel's passes


@pinned
@dataclass(frozen=True)
class Saturation:
    """The gain (1 + u^(2p))^-k exp(j t u^2 / (u^2 + v^2)) for u = |s| / A. Call it on samples `[batch, time]`.

    Attributes:
        amplitude: A, where the input saturates, `[batch]`.
        smoothness: p, `[batch]`.
        exponent: k, `[batch]`.
        turn_rad: t, the rotation that the phase tends to, `[batch]`.
        half_turn: v^2, the u^2 at which the phase has come half way, `[batch]`.
    """

    amplitude: Tensor
    smoothness: Tensor
    exponent: Tensor
    turn_rad: Tensor
    half_turn: Tensor

    @staticmethod
    def rapp(backoff_db: Tensor, smoothness: Tensor | float, am_pm_deg: Tensor | float) -> "Saturation":
        """With saturation `backoff_db`, `[batch]`, over unit power."""
        one = torch.ones_like(backoff_db)
        return Saturation(
            10 ** (backoff_db / 20), one * smoothness, one / (2 * smoothness), (one * am_pm_deg).deg2rad(), one
        )

    @staticmethod
    def saleh(backoff_db: Tensor, parameters: Sequence[float] = SALEH) -> "Saturation":
        """Scaled to a gain of 1 for small signals, with the peak of its output `backoff_db` over unit input power."""
        one, (_, beta, alpha_phase, beta_phase) = torch.ones_like(backoff_db), parameters
        return Saturation(
            10 ** (backoff_db / 20), one, one, one * (alpha_phase / beta_phase), one * (beta / beta_phase)
        )

    def gain(self, input_power: Tensor) -> Tensor:
        """Complex, for powers `[batch, points]`."""
        amplitude, smoothness, exponent, am_pm, half = (v.to(input_power)[:, None] for v in vars(self).values())
        drive = input_power / amplitude.square() + _FAINT
        size = (-exponent * nn.functional.softplus((smoothness * drive.log()).clamp_min(-40))).exp()
        return size * phasor(am_pm * drive / (drive + half))

    def response(self, amplitude: Tensor) -> Tensor:
        """As that of `AmplifierValues`."""
        return (amplitude * self.gain(amplitude.square()))[:, None]

    def __call__(self, samples: Tensor, sample_rate_hz: float | None = None) -> Tensor:
        values = torch.stack(list(vars(self).values()), 1).to(samples.real)
        if samples.ndim != 2 or not use_kernel(samples, values):
            return samples * self.gain(power(samples))
        out = torch.empty(samples.shape, dtype=samples.dtype)
        _saturate(len(out), samples.contiguous(), values.expand(len(out), -1).contiguous(), out)
        return out


@routine
def _log2(values: Array, whole: Array) -> None:
    """In place. This and `_exp2` are series, because calls to the maths library do not vectorise."""
    raw = values.view(np.int32)
    for q in range(len(values)):
        shift = np.int32(raw[q] - 0x3F3504F3) >> 23  # leaves a mantissa between sqrt(1/2) and sqrt(2)
        whole[q] = _F(np.int32(shift))
        raw[q] -= shift << 23
    for q in range(len(values)):
        t = (values[q] - _F(1)) / (values[q] + _F(1))
        u = t * t
        values[q] = whole[q] + t * _F(2 / np.log(2)) * (_F(1) + u * (_F(1 / 3) + u * (_F(1 / 5) + u * _F(1 / 7))))


@routine
def _exp2(values: Array, scale: Array) -> None:
    """In place, for values up to 0."""
    raw = scale.view(np.int32)
    for q in range(len(values)):
        exponent = max(values[q], _F(-60))
        whole = np.floor(exponent + _F(0.5))
        x = (exponent - whole) * _F(np.log(2))
        raw[q] = (np.int32(whole) + np.int32(127)) << np.int32(23)
        values[q] = _F(1) + x * (
            _F(1) + x * (_F(1 / 2) + x * (_F(1 / 6) + x * (_F(1 / 24) + x * (_F(1 / 120) + x * _F(1 / 720)))))
        )
    for q in range(len(values)):
        values[q] *= scale[q]


@routine
def _saturate_piece(samples: Array, values: Array, work: Array, out: Array) -> None:
    count, (amplitude, smoothness, exponent, am_pm, half) = len(samples) // 2, values
    drive, raised, size, spare = work[0, :count], work[1, :count], work[2, :count], work[3, :count]
    for q in range(count):
        real, imag = samples[2 * q], samples[2 * q + 1]
        drive[q] = raised[q] = (real * real + imag * imag) / (amplitude * amplitude) + _F(_FAINT)
    _log2(raised, spare)
    for q in range(count):  # log(1 + 2^x) = max(x, 0) + log(1 + 2^-|x|)
        size[q] = -abs(smoothness * raised[q])
    _exp2(size, spare)
    for q in range(count):
        size[q] += _F(1)
    _log2(size, spare)
    for q in range(count):
        size[q] = -exponent * (size[q] + max(smoothness * raised[q], _F(0)))
    _exp2(size, spare)
    for q in range(count):
        real, imag = cosine_sine(am_pm * drive[q] / (drive[q] + half))
        out[2 * q] = size[q] * (samples[2 * q] * real - samples[2 * q + 1] * imag)
        out[2 * q + 1] = size[q] * (samples[2 * q] * imag + samples[2 * q + 1] * real)


@kernel
def _saturate(first: int, last: int, samples: Array, values: Array, out: Array) -> None:
    work = np.empty((4, _PIECE), _F)
    for frame in range(first, last):
        for start in range(0, samples.shape[1], _PIECE):
            piece = slice(start, start + _PIECE)
            _saturate_piece(samples[frame, piece].view(_F), values[frame], work, out[frame, piece].view(_F))


def _backoff(samples: Tensor, backoff_db: Tensor | float) -> Tensor:
    return torch.as_tensor(backoff_db, dtype=samples.real.dtype, device=samples.device).reshape(-1)


@pinned
class RappAmplifier(nn.Module):
    """s (1 + u^(2p))^(-1/(2p)) exp(j t u^2 / (1 + u^2)), for u = |s| / A.

    Args:
        backoff_db: A, the saturation over unit power.
        smoothness: p. A large one makes a hard limiter.
        am_pm_deg: The phase rotation t that it tends to.

    Example:
        >>> RappAmplifier(backoff_db=0.0)(torch.tensor([[0.1 + 0j, 1.0, 100.0]])).abs().round(decimals=2)
        tensor([[0.1000, 0.8400, 1.0000]])
    """

    def __init__(self, backoff_db: float = 18.0, smoothness: float = 2.0, am_pm_deg: float = 30.0) -> None:
        super().__init__()
        check_number("smoothness", smoothness, *LIMITS["pa_smoothness"])
        self.backoff_db, self.smoothness, self.am_pm_deg = backoff_db, smoothness, am_pm_deg

    def forward(self, samples: Tensor, backoff_db: Tensor | float | None = None) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        backoff_db = _backoff(samples, self.backoff_db if backoff_db is None else backoff_db)
        return Saturation.rapp(backoff_db, self.smoothness, self.am_pm_deg)(samples)


@pinned
class SalehAmplifier(nn.Module):
    """s / (1 + b r^2) exp(j a' r^2 / (1 + b' r^2)), for r = |s| / (A sqrt(b)). The output falls again past A.

    Args:
        backoff_db: A, the input of the largest output, over unit power.
        parameters: Saleh's a, b, a' and b'. The gain a is scaled away.

    Example:
        >>> SalehAmplifier(backoff_db=0.0)(torch.tensor([[0.1 + 0j, 1.0, 2.0]])).abs().round(decimals=2)
        tensor([[0.1000, 0.5000, 0.4000]])
    """

    def __init__(self, backoff_db: float = 18.0, parameters: Sequence[float] = SALEH) -> None:
        super().__init__()
        check_saleh("parameters", parameters)
        self.backoff_db, self.saleh = backoff_db, plain(parameters)

    def forward(self, samples: Tensor, backoff_db: Tensor | float | None = None) -> Tensor:
        """`[batch, time]` to the same. A value given here, a number or `[batch]`, overrules the module's own."""
        backoff_db = _backoff(samples, self.backoff_db if backoff_db is None else backoff_db)
        return Saturation.saleh(backoff_db, self.saleh)(samples)
