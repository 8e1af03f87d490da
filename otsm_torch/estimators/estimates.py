"""The impairments that a receiver reports, in physical units."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, power
from otsm_torch._compute.pinning import pinned
from otsm_torch.errors import InputError, suggest
from otsm_torch.estimators.cells import PILOT_FILTER_TAPS
from otsm_torch.link.link import Link, LinkState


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


def iq_from_image(image: Tensor) -> tuple[Tensor, Tensor]:
    """Gain in dB and phase in degrees from beta / conj(alpha)."""
    branch = (1 - image) / (1 + image)
    return 20 * branch.abs().log10(), 2 * torch.rad2deg(branch.angle())


def divide_filters(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The first taps of the causal filter numerator / denominator, [batch, taps]."""
    taps: list[Tensor] = []
    for k in range(numerator.shape[1]):
        known = sum(taps[k - i] * denominator[:, i] for i in range(1, k + 1))
        taps.append((numerator[:, k] - known) / denominator[:, 0])
    return torch.stack(taps, 1)


def true_pilot_filter(link: Link, state: LinkState) -> Tensor:
    """The amplifier's response to the pilot over its best linear filter for the data, [batch, 3]."""
    values = state.impairments
    amplitude = values.tx.iq[0].abs()[:, None] * (link.frame.pilot_amplitude or 1.0)
    filters = (
        values.amplifier.response(amplitude)[..., 0] / amplitude,
        values.amplifier.linear_part(values.drive_power)[0],
    )
    return divide_filters(*(torch.nn.functional.pad(f, (0, PILOT_FILTER_TAPS - f.shape[1])) for f in filters))


@pinned
def true_estimates(link: Link, state: LinkState) -> Estimates:
    """What a perfect estimator would report."""
    values = state.impairments
    alpha, beta = values.tx.iq
    pilot = true_pilot_filter(link, state)[:, 0]
    taps = link.channel.taps(state.paths, link.frame.samples)[..., :: link.frame.delay_bins]
    signal = mean_power(taps) * taps.shape[1] * power(alpha * values.amplifier.linear_part(values.drive_power)[0][:, 0])
    return Estimates(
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
