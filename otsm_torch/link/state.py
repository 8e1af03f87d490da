"""The truth about a batch of frames: their hardware, their channel and what was drawn for them."""

import cmath
import math
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from otsm_torch._compute import pinned, power
from otsm_torch._compute.antennas import as_rows
from otsm_torch.channels import Paths
from otsm_torch.impairments import (
    AmplifierModel,
    AmplifierValues,
    Converter,
    MixerValues,
    Predistorter,
    Saturation,
    StageDraws,
    soft_limiter_shape,
)
from otsm_torch.impairments.amplifier import FIT_RANGE
from otsm_torch.impairments.branch_filters import branch_taps
from otsm_torch.impairments.predistorter import Predistortion
from otsm_torch.settings import FrameFormat, Scenario
from otsm_torch.settings.masks import Mask


@dataclass(frozen=True)
class AnalogueEnd:
    """What one radio has beyond its `MixerValues`.

    Attributes:
        skew: The delay of Q after I, in symbols, `[batch]`. None if the branches do not differ with frequency.
        taps: Of the filters on I and Q, real `[batch, 2, lags]` with lag 0 in the middle.
        mask: The oscillator's, or None.
        mask_factor: On the mask's power, `[batch]`.
        converter: The DAC or the ADC.
    """

    skew: Tensor | None
    taps: Tensor
    mask: Mask | None
    mask_factor: Tensor
    converter: Converter


@dataclass(frozen=True)
class AnalogueValues:
    """The hardware that only the analogue link has.

    Attributes:
        oversampling: The samples a symbol at which oscillators and amplifiers run.
        tx: The transmitter's.
        rx: The receiver's.
        lna: The receiver's amplifier, or None.
        clock_error_ppm: `[batch]`, or None.
    """

    oversampling: int
    tx: AnalogueEnd
    rx: AnalogueEnd
    lna: Saturation | None
    clock_error_ppm: Tensor | None


def _column(scenario: Scenario, name: str, frames: int) -> Tensor:
    return torch.full((frames,), getattr(scenario, name), dtype=torch.float64)


def _analogue_values(scenario: Scenario, frames: int) -> AnalogueValues:
    def end(name: str, converter: Converter) -> AnalogueEnd:
        skew, filters = (
            _column(scenario, f"{name}_iq_skew", frames),
            [getattr(scenario, f"{name}_{b}_filter") for b in "iq"],
        )
        taps, mask = branch_taps(*filters).expand(frames, -1, -1), getattr(scenario, f"{name}_phase_mask")
        return AnalogueEnd(skew if skew.any() or any(filters) else None, taps, mask, torch.ones_like(skew), converter)

    return AnalogueValues(
        scenario.oversampling,
        end("tx", Converter(scenario.dac_bits, scenario.dac_headroom_db, gain_control=False)),
        end("rx", Converter(scenario.adc_bits, scenario.adc_headroom_db, scenario.adc_gain_control)),
        None if scenario.lna_backoff_db is None else Saturation.rapp(_column(scenario, "lna_backoff_db", frames), 1, 0),
        _column(scenario, "clock_error_ppm", frames) if scenario.clock_error_ppm else None,
    )


def amplifier_values(scenario: Scenario, backoff_db: Tensor) -> AmplifierValues:
    """A scenario's amplifier, with its predistorter, at each of these back-offs, `[batch]`."""
    model = None if scenario.pa_model is None else AmplifierModel.load(scenario.pa_model)
    if model is not None:
        values = AmplifierValues.at_backoff(model.coefficients, backoff_db, 1.0)
        if scenario.analogue and model.behaviour is not None:
            peak = 10 ** (backoff_db / 20)
            values = replace(values, limit=peak, behaviour=model.behaviour, sample_rate_hz=model.sample_rate_hz)
        elif model.behaviour is not None and model.behaviour.kind != "memory_polynomial":
            warnings.warn(
                f"The paper's link takes only the memory polynomial in {scenario.pa_model}. For its "
                f"{model.behaviour.kind} model, set scenario.analogue=true.",
                stacklevel=1,
            )
    elif scenario.pa_kind == "rapp":
        values = AmplifierValues.of_curve(Saturation.rapp(backoff_db, scenario.pa_smoothness, scenario.pa_am_pm_deg))
    elif scenario.pa_kind == "saleh":
        values = AmplifierValues.of_curve(Saturation.saleh(backoff_db, scenario.pa_saleh))
    else:
        shape = soft_limiter_shape(scenario.pa_depth, scenario.pa_order)
        values = AmplifierValues.at_backoff(shape, backoff_db, FIT_RANGE)
    if scenario.dpd is None:
        return values
    return replace(values, predistortion=_predistortion(Predistorter.load(scenario.dpd), model, backoff_db))


def _predistortion(predistorter: Predistorter, model: AmplifierModel | None, backoff_db: Tensor) -> Predistortion:
    """On the scale of the fitted amplifier, or of the scenario's that it was made for, or else of its own signal."""
    trained = torch.full_like(backoff_db, predistorter.rms / predistorter.drive_peak)
    if model is not None:
        level = model.input_peak / predistorter.drive_peak * 10 ** (-backoff_db / 20)
        return Predistortion(predistorter, level, torch.ones_like(level))
    own_db = backoff_db if predistorter.backoff_db is None else predistorter.backoff_db
    level_ratio = 10 ** ((own_db - backoff_db) / 20)
    return Predistortion(predistorter, trained * level_ratio, level_ratio)


@pinned
@dataclass(frozen=True)
class Impairments:
    """The hardware of each frame of a batch. Gradients reach every tensor.

    Attributes:
        tx: The transmitter's mixer.
        amplifier: Its amplifier.
        rx: The receiver's mixer.
        cfo_hz: The carrier frequency offset, `[batch]`.
        timing_offset: In samples, `[batch]`.
        csi_error_variance: The paper's b^2, `[batch]`.
        analogue: The rest of the analogue link's hardware, or None for the paper's link. With it, the DC offsets and
            the back-offs count from the frame's mean power, the pilot included.
    """

    tx: MixerValues
    amplifier: AmplifierValues
    rx: MixerValues
    cfo_hz: Tensor
    timing_offset: Tensor
    csi_error_variance: Tensor
    analogue: AnalogueValues | None = None

    @staticmethod
    def of(scenario: Scenario, frames: int = 1) -> "Impairments":
        """A scenario's values for each of `frames` frames, in double precision."""

        def column(name: str) -> Tensor:
            return _column(scenario, name, frames)

        def mixer(end: str) -> MixerValues:
            rotation = cmath.exp(1j * math.radians(getattr(scenario, f"{end}_dc_phase_deg")))
            dc = (10 ** (column(f"{end}_dc_db") / 20) - 1) * rotation
            gain, phase, walk = (column(f"{end}_{n}") for n in ("iq_gain_db", "iq_phase_deg", "phase_noise_deg2"))
            return MixerValues(gain, phase, dc, walk)

        amplifier = amplifier_values(scenario, column("pa_backoff_db"))
        cfo_hz, timing, csi_error = (column(name) for name in ("cfo_hz", "timing_offset", "csi_error_variance"))
        analogue = _analogue_values(scenario, frames) if scenario.analogue else None
        return Impairments(mixer("tx"), amplifier, mixer("rx"), cfo_hz, timing, csi_error, analogue)

    @property
    def drive_power(self) -> Tensor:
        """The mean power of a data sample at the amplifier's input."""
        return (1 + 10 ** (self.tx.iq_gain_db / 10)) / 2 + power(self.tx.dc)

    def drive_power_of(self, frame: FrameFormat) -> Tensor:
        """The same for this frame, whose data may have another power than 1, and a pilot on them."""
        return frame.sizes.power_with_data * (1 + 10 ** (self.tx.iq_gain_db / 10)) / 2 + power(self.tx.dc)


@dataclass(frozen=True)
class Capture:
    """What the analogue link made of a batch of frames, and where its loops settled.

    Attributes:
        recording: Two samples a symbol, from 36 symbols before the frame, `[batch, time]`.
        received: What the front end makes of it, `[batch, frame.samples]`.
        tx_gain: The factor that brings the amplifier's output to the power of an ideal frame, `[batch]`.
        adc_level: The RMS amplitude that the gain control found, `[batch]`.
        instant: How many of the recording's samples later than nominal the front end sampled, `[batch]`.
    """

    recording: Tensor
    received: Tensor
    tx_gain: Tensor
    adc_level: Tensor
    instant: Tensor


@dataclass(frozen=True)
class LinkState:
    """Everything about a batch of frames but their data and their noise samples.

    With several antennas, every tensor in it has their axis after the batch. The transmitter's values repeat along it.

    Attributes:
        impairments: The hardware.
        paths: The channel.
        csi_error: The error of each path's gain at unit variance, `[batch, paths]`.
        tx_phase_rad: The Tx phase noise, `[batch, time]`. On the analogue link, at its own rate and with its margins.
        rx_phase_rad: The Rx phase noise, without the carrier offset, `[batch, time]`.
        noise_variance: N0, `[batch]`.
        stages: What the further stages drew.
        capture: On the analogue link, once frames have been sent. Sending others then holds its gains and its instant.
    """

    impairments: Impairments
    paths: Paths
    csi_error: Tensor
    tx_phase_rad: Tensor
    rx_phase_rad: Tensor
    noise_variance: Tensor
    stages: StageDraws = field(default_factory=StageDraws)
    capture: Capture | None = None

    @property
    def antennas(self) -> int:
        return 1 if self.noise_variance.ndim < 2 else self.noise_variance.shape[1]

    def in_rows(self) -> "LinkState":
        """With each antenna as a frame of its own: `[batch x antennas, ...]`."""
        return as_rows(self, self.antennas)

    @property
    def estimated_paths(self) -> Paths:
        """The imperfect CSI of equation (48)."""
        return self.paths.estimated(self.csi_error, self.impairments.csi_error_variance)
