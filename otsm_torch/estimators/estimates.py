"""The impairments that a receiver reports, in physical units."""

import math
import warnings
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from otsm_torch._compute.batched import delayed, mean_power, phasor, power
from otsm_torch._compute.filtering import delayed_rows
from otsm_torch._compute.pinning import pinned
from otsm_torch.errors import InputError, suggest
from otsm_torch.estimators.cells import PILOT_FILTER_TAPS
from otsm_torch.link.channel import DoublySpreadChannel
from otsm_torch.link.link import Link
from otsm_torch.link.pulse import pulse
from otsm_torch.link.state import LinkState

_SPILL_TAPS = 8  # hold all but a few percent of a path's energy


@dataclass(frozen=True)
class Estimates:
    """The impairments in physical units. Each is real and `[batch]`.

    Attributes:
        rx_iq_gain_db: The Rx mixer's gain imbalance.
        rx_iq_phase_deg: Its phase imbalance, the paper's phi.
        rx_dc_real: The Rx DC offset, in the units of the samples.
        rx_dc_imag: Its imaginary part.
        timing_offset: In samples.
        cfo_hz: The carrier frequency offset. One link cannot tell it from the mean Doppler.
        phase_noise_deg2: The variance of the phase's step, for Tx and Rx together, in deg^2 a sample.
        tx_dc_ratio: The magnitude of d / alpha: the carrier leak over the data's RMS amplitude.
        tx_image_ratio: The magnitude of beta / alpha.
        pa_compression_db: The gain of the pilot under that of the data.
        pa_rotation_deg: The phase of the pilot over that of the data.
        snr_db: Of the data rows of this frame, at the antenna.
    """

    rx_iq_gain_db: Tensor
    rx_iq_phase_deg: Tensor
    rx_dc_real: Tensor
    rx_dc_imag: Tensor
    timing_offset: Tensor
    cfo_hz: Tensor
    phase_noise_deg2: Tensor
    tx_dc_ratio: Tensor
    tx_image_ratio: Tensor
    pa_compression_db: Tensor
    pa_rotation_deg: Tensor
    snr_db: Tensor


NAMES = tuple(field.name for field in fields(Estimates))


def stacked(estimates: Estimates) -> Tensor:
    """`[batch, 12]`, in the order of `NAMES`. `Estimates(*values.unbind(1))` is the inverse."""
    return torch.stack([getattr(estimates, name) for name in NAMES], 1)


def iq_from_image(image: Tensor) -> tuple[Tensor, Tensor]:
    """Gain in dB and phase in degrees from beta / conj(alpha)."""
    branch = (1 - image) / (1 + image)
    return 20 * branch.abs().log10(), 2 * torch.rad2deg(branch.angle())


def divide_filters(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The first taps of the causal filter numerator / denominator, [batch, taps]."""
    matrix = delayed_rows(denominator[:, None], range(denominator.shape[1])).mT
    return torch.linalg.solve_triangular(matrix, numerator[..., None], upper=False)[..., 0]


def true_pilot_filter(link: Link, state: LinkState) -> Tensor:
    """The amplifier's response to the pilot over its best linear filter for the data, [batch, 3]."""
    values = state.impairments
    amplitude = values.tx.iq[0].abs()[:, None] * (link.frame.pilot_amplitude or 1.0)
    if values.analogue:  # The whole pulse passes the amplifier, whose memory is much shorter than a symbol.
        shape = torch.from_numpy(4 * abs(pulse(4))).to(amplitude)
        drive = amplitude * shape / link.frame.mean_power**0.5
        gain = (values.amplifier.response(drive).sum(1) * drive).sum(1) / drive.square().sum(1)
        gain = gain / values.amplifier.linear_part(values.drive_power / link.frame.mean_power)[0].sum(1)
        return torch.nn.functional.pad(gain[:, None], (0, PILOT_FILTER_TAPS - 1))
    filters = (
        values.amplifier.response(amplitude)[..., 0] / amplitude,
        values.amplifier.linear_part(values.drive_power)[0],
    )
    return divide_filters(*(torch.nn.functional.pad(f, (0, PILOT_FILTER_TAPS - f.shape[1])) for f in filters))


def measured_pilot_filter(link: Link, state: LinkState, sent: Tensor, pilots: Tensor) -> Tensor:
    """The same by correlation, through the paper's transmitter and its stages, for frames and their pilots alone."""
    out, turn = link.transmit(sent, state), phasor(-state.tx_phase_rad)

    def response(part: Tensor) -> Tensor:
        lags = [torch.linalg.vecdot(delayed(part * turn, lag), out) for lag in range(PILOT_FILTER_TAPS)]
        return torch.stack(lags, 1) / power(part).sum(1, keepdim=True)

    return divide_filters(response(pilots), response(sent - pilots))


@pinned
def true_estimates(link: Link, state: LinkState) -> Estimates:
    """What a perfect estimator would report.

    On the analogue link the timing offset is 0: the front end times each frame, and the rest is part of the channel.
    """
    values = state.impairments
    alpha, beta = values.tx.iq
    pilot = true_pilot_filter(link, state)[:, 0]
    taps = link.channel.taps(state.paths, link.frame.samples)[..., :: link.frame.delay_bins]
    signal = mean_power(taps) * taps.shape[1] * power(alpha * values.amplifier.linear_part(values.drive_power)[0][:, 0])
    truth = Estimates(
        values.rx.iq_gain_db,
        values.rx.iq_phase_deg,
        values.rx.dc.real,
        values.rx.dc.imag,
        values.timing_offset,
        values.cfo_hz,
        values.tx.phase_noise_deg2 + values.rx.phase_noise_deg2,
        (values.tx.dc / alpha).abs(),
        (beta / alpha).abs(),
        -20 * pilot.abs().log10(),
        torch.rad2deg(pilot.angle()),
        (10 / math.log(10)) * (signal / state.noise_variance).log(),
    )
    return _on_analogue(truth, link, state) if values.analogue else truth


def _on_analogue(truth: Estimates, link: Link, state: LinkState) -> Estimates:
    """Its DC offsets count from the frame's mean power, and its amplifier always sends that power."""
    frame, rms = link.frame, link.frame.mean_power**0.5
    spilling = DoublySpreadChannel(frame, _SPILL_TAPS).taps(state.paths, frame.samples)[..., :: frame.delay_bins]
    data = (1 if state.capture is None else state.capture.tx_gain) * state.impairments.tx.iq[0].abs()
    data = data * state.impairments.amplifier.linear_part(state.impairments.drive_power / rms**2)[0].sum(1).abs()
    if (predistortion := state.impairments.amplifier.predistortion) is not None:
        (alpha, beta), (image, dc) = state.impairments.tx.iq, predistortion.mixer()
        left = state.impairments.tx.dc + alpha * dc + beta * dc.conj()
        truth = replace(truth, tx_dc_ratio=(left / alpha).abs(), tx_image_ratio=(beta / alpha + image).abs())
    step = link.analogue.symbol_steps(state.tx_phase_rad + state.rx_phase_rad)
    return replace(
        truth,
        rx_dc_real=truth.rx_dc_real * rms,
        rx_dc_imag=truth.rx_dc_imag * rms,
        timing_offset=0 * truth.timing_offset,
        phase_noise_deg2=step.rad2deg().square().mean(1),
        tx_dc_ratio=truth.tx_dc_ratio * rms,
        snr_db=10 * (mean_power(spilling) * spilling.shape[1] * data.square() / state.noise_variance).log10(),
    )


@pinned
def true_labels(link: Link, state: LinkState) -> dict[str, Tensor]:
    """`true_estimates` by name, and what the stages drew."""
    return vars(true_estimates(link, state)) | state.stages.labels()


def errors_of(name: str, found: dict[str, Tensor], labels: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each estimate less its label. An estimate with no label cannot be scored, and gets a warning."""
    if not isinstance(found, dict):
        raise InputError(f"{name} must return its estimates as a dict, such as {{'cfo_hz': tensor}}.")
    errors = {}
    for quantity, value in found.items():
        if quantity not in labels:
            warnings.warn(
                f"{name} estimates '{quantity}', which has no label. {suggest(quantity, labels)}", stacklevel=2
            )
        elif not isinstance(value, Tensor) or value.is_complex() or value.numel() != len(labels[quantity]):
            raise InputError(f"{name} must give {quantity} as a real tensor with one value for each frame.")
        else:
            errors[quantity] = value.flatten() - labels[quantity]
    return errors
