"""What the estimators know of a batch of frames: its statistics, a first guess, and the fit that they refine."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from otsm_torch._compute.batched import power
from otsm_torch._compute.fusing import fused

FIT_FEATURES = 28
AMPLIFIER_LAGS = 3
KNOTS = (0.8, 1.4, 2.0, 2.6, 3.2, 3.8)  # amplitudes, over the data's RMS, at which the amplifier's gain may bend


@fused(1)
def _unmixed(samples: Tensor, dc: Tensor, image: Tensor, gain: Tensor) -> Tensor:
    centred = samples - dc
    return centred.addcmul(image, centred.conj(), value=-1) * gain


def _nothing() -> Tensor:
    return torch.zeros(0, dtype=torch.complex64)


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
        """The guess that the hardware has no fault, with a timing offset of 0 +- 0.3 samples."""
        zero = torch.zeros_like(samples[:, 0])
        unit, real = torch.stack([zero + 1, zero, zero], 1), zero.real
        return Start(real, real + 0.3**2, unit, real, zero, real + noise_variance, real[:, None])


@dataclass(frozen=True)
class Fit:
    """The values of the link model for each frame. An estimator returns a copy with its own part replaced.

    Attributes:
        samples: As received, `[batch, time]`.
        front_end: The Rx DC, image and timing offset.
        carrier_rad: The carrier offset and the mean Doppler, in radians a sample, `[batch]`.
        signal: y, the samples without the front end and the carrier, in cell time, `[batch, N + 1, M]`.
        start: The first guess.
        nodes: The channel's taps at four times within each cell, `[batch, lags, N + 1, 4]`.
        phase_rad: The phase of both oscillators together, `[batch, segments]`.
        phase_variance: Of its step from one sample to the next, in rad^2, `[batch]`.
        tx_dc: The Tx DC over the data's amplitude, `[batch, N + 1]`, complex.
        tx_image: The Tx image over the data, `[batch, N + 1]`, complex.
        cubic: The amplifier's third-order term, `[batch]`, complex.
        pilot_filter: The amplifier's response to the pilot, `[batch, 3]`, complex.
        noise_variance: Of noise and model error in y, `[batch]`.
        features: What the policy saw in the latest update, `[batch, 28]`.
        values: Those of further estimators, by name, each with the batch first.
        bends: The amplifier's further terms: for each of three lags a cubic, and a bend at each of six amplitudes,
            `[batch, 3, 7]`, complex. The first entry is 0, as `cubic` holds it.
        skirt: The pilot's further taps, at the lags -2, -1, 3 and 4, `[batch, 4]`, complex.
    """

    samples: Tensor
    front_end: FrontEnd
    carrier_rad: Tensor
    signal: Tensor
    start: Start
    nodes: Tensor
    phase_rad: Tensor
    phase_variance: Tensor
    tx_dc: Tensor
    tx_image: Tensor
    cubic: Tensor
    pilot_filter: Tensor
    noise_variance: Tensor
    features: Tensor
    values: dict[str, Tensor] = field(default_factory=dict)
    bends: Tensor = field(default_factory=_nothing)
    skirt: Tensor = field(default_factory=_nothing)
