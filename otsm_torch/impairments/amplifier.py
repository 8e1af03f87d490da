"""The memory-polynomial power amplifier, equation (12)."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute import Array, delayed_rows, fused, limited, pinned, power
from otsm_torch.errors import check_number
from otsm_torch.impairments.behaviour import Behaviour, spacing_of
from otsm_torch.impairments.predistorter import Predistortion
from otsm_torch.impairments.saturation import Saturation
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER

FIT_RANGE = 1.5  # in units of the saturation amplitude; a polynomial diverges outside its fit
MEMORY_RATIO = 0.1 * cmath.exp(0.25j * math.pi)
AM_PM_RAD = math.pi / 6
_NO_LIMIT = 1e18
_SAMPLES_AT_ONCE = 2**16  # A network's hidden layers then stay in the cache.


def amplified(behaviour: Behaviour, samples: Tensor, spacing: float) -> Tensor:
    """One period through a fitted amplifier, in units of its largest measured input."""
    frames = limited(samples, 1.0).split(max(1, _SAMPLES_AT_ONCE // samples.shape[1]))
    return torch.cat([behaviour.core(behaviour.mixer(part, spacing), spacing) for part in frames])


@dataclass(frozen=True)
class _Fitted:
    behaviour: Behaviour
    peak: Tensor
    sample_rate_hz: float | None

    def response(self, amplitude: Tensor) -> Tensor:
        peak = self.peak[:, None]
        return (peak * self.behaviour.steady(torch.minimum(amplitude, peak) / peak))[:, None]

    def __call__(self, samples: Tensor, sample_rate_hz: float | None = None) -> Tensor:
        peak = self.peak.to(samples.real)[:, None]
        return peak * amplified(self.behaviour, samples / peak, spacing_of(sample_rate_hz, self.sample_rate_hz))


@fused(1)
def _memory_polynomial(samples: Tensor, rho: Tensor, limit: Tensor) -> Tensor:
    size = samples.abs()
    held, (*lower, gain) = size.clamp_max(limit)[:, None], rho.unbind(2)
    for coefficient in reversed(lower):
        gain = torch.addcmul(coefficient, gain, held)
    terms = gain * (samples * (limit / size.clamp_min(limit)))[:, None]
    return delayed_rows(terms, range(rho.shape[1])).sum(1)


@dataclass(frozen=True)
class _Polynomial:
    rho: Tensor
    limit: Tensor

    def response(self, amplitude: Tensor) -> Tensor:
        held = torch.minimum(amplitude, self.limit[:, None])
        orders = torch.arange(1, self.rho.shape[-1] + 1).to(held)
        return self.rho @ (held[:, None] ** orders[:, None]).to(self.rho.dtype)

    def __call__(self, samples: Tensor, sample_rate_hz: float | None = None) -> Tensor:
        rho = self.rho.to(samples.dtype).expand(len(samples), -1, -1)
        limit = self.limit.to(samples.real.dtype).expand(len(samples))
        return _memory_polynomial(samples, rho[..., None], limit[:, None])


@pinned
@dataclass(frozen=True)
class AmplifierValues:
    """An amplifier for each frame.

    Attributes:
        coefficients: rho_ij, complex, `[batch, depth + 1, order + 1]`.
        limit: The largest input magnitude, `[batch]`.
        curve: A closed form that takes the polynomial's place, or None.
        behaviour: A fitted model that takes its place on the analogue link, or None.
        sample_rate_hz: That the model was fitted at, or None.
        predistortion: What the analogue link puts before its DAC, or None.
    """

    coefficients: Tensor
    limit: Tensor
    curve: Saturation | None = None
    behaviour: Behaviour | None = None
    sample_rate_hz: float | None = None
    predistortion: Predistortion | None = None

    @staticmethod
    def of_curve(curve: Saturation) -> "AmplifierValues":
        """An amplifier without memory."""
        gain = torch.ones_like(curve.amplitude)
        return AmplifierValues(gain[:, None, None] + 0j, _NO_LIMIT * gain, curve)

    @staticmethod
    def at_backoff(shape: Tensor, backoff_db: Tensor, fit_range: float = FIT_RANGE) -> "AmplifierValues":
        """From coefficients for a saturation amplitude of 1, with saturation `backoff_db` above unit power."""
        saturation = 10 ** (backoff_db / 20)
        orders = torch.arange(shape.shape[-1]).to(saturation)
        limit = fit_range * saturation if shape.shape[-1] > 1 else torch.full_like(saturation, _NO_LIMIT)
        return AmplifierValues(shape * (saturation[:, None, None] ** -orders), limit)

    def response(self, amplitude: Tensor) -> Tensor:
        """What one input sample of each amplitude [batch, points] adds at each lag, [batch, depth + 1, points].

        A fitted behaviour and a predistorter count as they answer a steady input, at lag 0.
        """
        if self.predistortion is not None:
            drive = self.predistortion.steady(amplitude)
            return (replace(self, predistortion=None).response(drive.abs()).sum(1) * drive.sgn())[:, None]
        return self._model().response(amplitude)

    def _model(self) -> "Saturation | _Fitted | _Polynomial":
        """Each kind can be called on samples, and has a `response`."""
        if self.curve is not None:
            return self.curve
        if self.behaviour is not None:
            return _Fitted(self.behaviour, self.limit, self.sample_rate_hz)
        return _Polynomial(self.coefficients, self.limit)

    def linear_part(self, input_power: Tensor) -> tuple[Tensor, Tensor]:
        """For a Gaussian input: the best linear filter, [batch, depth + 1], and the power it leaves, [batch]."""
        nodes, weights = (torch.from_numpy(a).to(input_power) for a in _laguerre())
        amplitude = (input_power[:, None] * nodes).sqrt()
        response = self.response(amplitude)
        gains = (response * (amplitude * weights)[:, None]).sum(-1) / input_power[:, None]
        return gains, (power(response - gains[..., None] * amplitude[:, None]) * weights).sum((1, 2))


@lru_cache
def _laguerre() -> tuple[Array, Array]:
    return np.polynomial.laguerre.laggauss(16)


@pinned
def soft_limiter_shape(
    depth: int, order: int, am_pm_rad: float = AM_PM_RAD, knee: float = 4.0, memory: complex = MEMORY_RATIO
) -> Tensor:
    """The coefficients of the scenarios' amplifier at a saturation amplitude of 1, [depth + 1, order + 1].

    c_0 = 1 and the other c_j are fitted to the gain (1 + u^knee)^(-1/knee) exp(j am_pm u^2/(1 + u^2)).
    Then rho_ij = memory^i c_j for j <= order - i.
    """
    u = np.linspace(0, FIT_RANGE, 151)
    gain = (1 + u**knee) ** (-1 / knee) * np.exp(1j * am_pm_rad * u**2 / (1 + u**2))
    lags, orders = np.arange(depth + 1)[:, None], np.arange(order + 1)
    curve = np.r_[1, np.linalg.lstsq(u[:, None] ** orders[1:], gain - 1, rcond=None)[0]]
    return torch.from_numpy(complex(memory) ** lags * curve * (lags + orders <= order))


@pinned
class PowerAmplifier(nn.Module):
    """out[q] = sum_ij rho_ij x[q - i] |x[q - i]|^j, where x is the input with its magnitude limited.

    Args:
        depth: The memory in samples, for the scenarios' curve, `soft_limiter_shape`.
        order: The largest j; 0 is linear.
        backoff_db: The saturation over unit power.

    Example:
        >>> PowerAmplifier(order=8, backoff_db=0.0)(torch.tensor([[0.1 + 0j, 1.0]])).abs().round(decimals=2)
        tensor([[0.1000, 0.8400]])
    """

    def __init__(self, depth: int = 0, order: int = 0, backoff_db: float = 18.0) -> None:
        super().__init__()
        check_number("depth", depth, 0, MAX_AMPLIFIER_DEPTH, whole=True)
        check_number("order", order, 0, MAX_AMPLIFIER_ORDER, whole=True)
        self.depth, self.order, self.backoff_db = depth, order, backoff_db

    def forward(
        self, samples: Tensor, values: AmplifierValues | None = None, sample_rate_hz: float | None = None
    ) -> Tensor:
        """`[batch, time]` to the same. `values` give each frame an amplifier of its own.

        A fitted behaviour takes the input as one period, at `sample_rate_hz`.
        """
        if values is None:
            shape = soft_limiter_shape(self.depth, self.order).to(samples.device, samples.dtype)
            values = AmplifierValues.at_backoff(shape, samples.real.new_full((1,), self.backoff_db))
        return values._model()(samples, sample_rate_hz)
