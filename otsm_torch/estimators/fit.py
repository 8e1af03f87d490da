"""What the estimators know of a batch of frames: its statistics, a first guess, and the fit that they refine."""

import inspect
from collections import ChainMap
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from otsm_torch._compute import fused, power

_Kind = TypeVar("_Kind")
_ARGUMENTS = [
    "samples",
    "front_end",
    "carrier_rad",
    "signal",
    "start",
    "nodes",
    "phase_rad",
    "phase_variance",
    "tx_dc",
    "tx_image",
    "cubic",
    "pilot_filter",
    "noise_variance",
    "features",
    "values",
    "bends",
    "skirt",
    "transmitter",
    "receiver",
]
FIT_FEATURES = 28
AMPLIFIER_LAGS = 3
KNOTS = (0.8, 1.4, 2.0, 2.6, 3.2, 3.8)  # amplitudes, over the data's RMS, at which the amplifier's gain may change


@fused(1)
def _unmixed(samples: Tensor, dc: Tensor, image: Tensor, gain: Tensor) -> Tensor:
    centred = samples - dc
    return centred.addcmul(image, centred.conj(), value=-1) * gain


@dataclass(frozen=True)
class FrontEnd:
    """The receiver's own hardware: samples = interpolate(scale (y + image conj(y)) + dc, timing).

    Attributes:
        scale: Brings y to unit power, `[batch]`.
        dc: The Rx DC offset in the units of the samples, `[batch]`, complex.
        image: beta / conj(alpha) of the Rx mixer, `[batch]`, complex.
        timing: The timing offset in samples, `[batch]`.
    """

    scale: Tensor
    dc: Tensor
    image: Tensor
    timing: Tensor

    def unmix(self, samples: Tensor) -> Tensor:
        """Samples `[batch, time]` without the DC, the image and the scale."""
        gain = (self.scale * (1 - power(self.image))).reciprocal()
        return _unmixed(samples, self.dc[:, None], self.image[:, None], gain[:, None])


@dataclass(frozen=True)
class Statistics:
    """Of a frame without its Rx DC and image, at unit power. Windows are rows around the pilot."""

    front_end: FrontEnd
    carrier_rad: Tensor  # the middle of the Doppler band, per sample
    pilot_covariance: Tensor  # [batch, window, window], of what changes slowly, for a pilot of unit energy
    rest_covariance: Tensor  # the same of data and noise
    autocorrelation: Tensor  # [batch, lags], of the data rows
    doppler_spectrum: Tensor  # [batch, N], of the pilots, with the band in the middle
    tone: Tensor  # [batch, 4]: the power and first correlations of each cell's mean, which is the Tx DC
    timing_costs: Tensor  # [batch, TIMING_GRID]


@dataclass(frozen=True)
class Start:
    """The first guess, which is also the prior of the later updates.

    Attributes:
        timing: The timing offset in samples, `[batch]`.
        timing_variance: Of its error, in samples^2, `[batch]`.
        pilot_filter: What the amplifier does to the pilot over what it does to the data, `[batch, 3]`, complex.
        rotation_variance: Of the phase of that filter's first tap, in rad^2, `[batch]`.
        cubic: The amplifier's third-order term at unit power, `[batch]`, complex.
        noise_variance: Relative to the frame's power, `[batch]`.
        context: Whatever else the policy wants to keep, `[batch, ...]`.
    """

    timing: Tensor
    timing_variance: Tensor
    pilot_filter: Tensor
    rotation_variance: Tensor
    cubic: Tensor
    noise_variance: Tensor
    context: Tensor

    @staticmethod
    def ideal(samples: Tensor, noise_variance: float) -> "Start":
        """The guess that the hardware has no impairment, with a timing offset of 0 +- 0.3 samples."""
        zero = torch.zeros_like(samples[:, 0])
        unit, real = torch.stack([zero + 1, zero, zero], 1), zero.real
        return Start(real, real + 0.3**2, unit, real, zero, real + noise_variance, real[:, None])


class _Value(Generic[_Kind]):
    """A value of a built-in estimator, as an attribute of `Fit`."""

    def __init__(self, end: str) -> None:
        self.end = end

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, fit: Any, _: type | None = None) -> _Kind:
        found: Any = self if fit is None else getattr(fit, self.end)[self.name]
        return found


@dataclass(frozen=True, init=False)
class Fit:
    """The values of the link model for each frame. An estimator returns a copy with its own part `updated`.

    Every estimator, built in or not, keeps its values by name in `transmitter` or in `receiver`, each with the batch
    first. The channel counts with the receiver. The built-in values are read as attributes. Those of further estimators
    lie under the key "further", so that their names cannot clash, and are read from `values`.

    Attributes:
        samples: As received, `[batch, time]`.
        signal: y, the samples without the front end and the carrier, in cell time, `[batch, N + 1, M]`.
        start: The first guess.
        noise_variance: Of noise and model error in y, `[batch]`.
        features: What the policy saw in the latest update, `[batch, 28]`.
        transmitter: The values that describe what was sent.
        receiver: The others.
    """

    samples: Tensor
    signal: Tensor
    start: Start
    noise_variance: Tensor
    features: Tensor
    transmitter: dict[str, Any]
    receiver: dict[str, Any]

    #: The Tx DC over the data's amplitude, `[batch, N + 1]`, complex.
    tx_dc = _Value[Tensor]("transmitter")
    #: The Tx image over the data, `[batch, N + 1]`, complex.
    tx_image = _Value[Tensor]("transmitter")
    #: The amplifier's third-order term, `[batch]`, complex.
    cubic = _Value[Tensor]("transmitter")
    #: Its further non-linear terms: at each of three lags, a cubic and a smooth step at each of six amplitudes,
    #: `[batch, 3, 7]`, complex. The first entry is 0, as `cubic` holds it.
    bends = _Value[Tensor]("transmitter")
    #: The amplifier's response to the pilot, `[batch, 3]`, complex.
    pilot_filter = _Value[Tensor]("transmitter")
    #: The pilot's outer taps, at the lags -2, -1, 3 and 4, `[batch, 4]`, complex.
    skirt = _Value[Tensor]("transmitter")
    #: The channel's taps at four times within each cell, `[batch, lags, N + 1, 4]`.
    nodes = _Value[Tensor]("receiver")
    #: The phase of both oscillators together, `[batch, segments]`.
    phase_rad = _Value[Tensor]("receiver")
    #: The variance of its step from one sample to the next, in rad^2, `[batch]`.
    phase_variance = _Value[Tensor]("receiver")
    #: The carrier offset and the mean Doppler, in radians a sample, `[batch]`.
    carrier_rad = _Value[Tensor]("receiver")
    #: The Rx DC, image and timing offset.
    front_end = _Value[FrontEnd]("receiver")

    def __init__(self, *ordered: Any, **named: Any) -> None:
        """Takes the fields, any built-in values, and further `values` as a dict. So does `dataclasses.replace`."""
        named |= dict(zip(_ARGUMENTS, ordered))
        ends = {end: {"further": {}} | named.pop(end, {}) for end in ("transmitter", "receiver")}
        for name, value in named.pop("values", {}).items():
            end = ends["transmitter" if name in ends["transmitter"]["further"] else "receiver"]
            end["further"] = end["further"] | {name: value}
        for name, value in named.items():
            if name not in _ARGUMENTS:
                raise TypeError(f"Fit has no {name}. Give a value of your own in values.")
            place = getattr(Fit, name, None)
            (vars(self) if place is None else ends[place.end])[name] = value
        vars(self).update(ends)

    __signature__ = inspect.Signature(
        [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in _ARGUMENTS]
    )

    @property
    def values(self) -> Any:
        """Those of further estimators at both ends, by name."""
        return ChainMap(self.receiver["further"], self.transmitter["further"])

    def updated(self, **changes: Any) -> "Fit":
        """A copy with these fields or values replaced, by name."""
        further = {name: changes.pop(name) for name in changes.keys() - _ARGUMENTS if name in self.values}
        return Fit(**vars(self) | {"values": further} | changes)
