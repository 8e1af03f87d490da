"""The impairments that a receiver reports, in physical units."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, power
from otsm_torch.estimators.cells import PILOT_FILTER_TAPS
from otsm_torch.link.link import Link, LinkState


@dataclass(frozen=True)
class Estimates:
    """Each is real and [batch]."""

    rx_iq_gain_db: Tensor
    rx_iq_phase_deg: Tensor
    rx_dc_real: Tensor  # in the units of the samples
    rx_dc_imag: Tensor
    timing_offset: Tensor  # in samples
    cfo_hz: Tensor  # one link cannot tell it from the mean Doppler
    phase_noise_deg2: Tensor  # Tx and Rx together, per sample
    tx_dc_ratio: Tensor  # |d / alpha|: the carrier leak over the data's RMS amplitude
    tx_image_ratio: Tensor  # |beta / alpha|
    pa_compression_db: Tensor  # the gain of the pilot under that of the data
    pa_rotation_deg: Tensor  # the phase of the pilot over that of the data
    snr_db: Tensor  # of the data rows of this frame, at the antenna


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
    amplitude = values.tx.iq[0].abs()[:, None] * link.frame.pilot_amplitude
    filters = (
        values.amplifier.response(amplitude)[..., 0] / amplitude,
        values.amplifier.linear_part(values.drive_power)[0],
    )
    return divide_filters(*(torch.nn.functional.pad(f, (0, PILOT_FILTER_TAPS - f.shape[1])) for f in filters))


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
