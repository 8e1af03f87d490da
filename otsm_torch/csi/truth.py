"""The impairments in physical units, and their true values on either link."""

import warnings
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed, delayed_rows, mean_power, phasor, pinned, power
from otsm_torch._compute.antennas import by_antenna
from otsm_torch.channels import DoublySpreadChannel
from otsm_torch.csi.analogue import AnalogueCsi
from otsm_torch.csi.symbol_rate import SymbolRateCsi
from otsm_torch.errors import InputError, suggest
from otsm_torch.link import Link, LinkState
from otsm_torch.link.analogue import RECORDED
from otsm_torch.link.pulse import pulse

PILOT_FILTER_TAPS = 3  # The amplifier's memory spreads the pilot, which drives it hardest, over this many samples.
_SINC_TAIL_TAPS = 8  # hold all but a few percent of a path's energy


@dataclass(frozen=True)
class Estimates:
    """The impairments in physical units. Each is real and `[batch]`, or `[batch, antennas]` if there are several.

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


def divide_filters(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The first taps of the causal filter numerator / denominator, [batch, taps]."""
    matrix = delayed_rows(denominator[:, None], range(denominator.shape[1])).mT
    return torch.linalg.solve_triangular(matrix, numerator[..., None], upper=False)[..., 0]


def _as_pilot_filter(taps: Tensor) -> Tensor:
    return nn.functional.pad(taps, (0, PILOT_FILTER_TAPS - taps.shape[1]))


class Truth:
    """What a perfect estimator would report of frames on the paper's link."""

    def __init__(self, link: Link, state: LinkState) -> None:
        self.link, self.state, self.values = link, state, state.impairments
        self.drive_power = self.values.drive_power_of(link.frame)
        self.pilot_drive = self.values.tx.iq[0].abs()[:, None] * (link.frame.pilot_amplitude or 1.0)

    def timing_offset(self) -> Tensor:
        return self.values.timing_offset

    def taps(self) -> tuple[Tensor, int]:
        """The link's linear part, from the frame's samples to the received ones, and its first lag."""
        csi = SymbolRateCsi(self.link, self.state, self.state.paths)
        return csi.direct(), csi.first_lag

    def channel_nmse(self, taps: Tensor, first_lag: int) -> Tensor:
        """The error of such taps over the true ones' power, where they carry data, `[batch]`."""
        true, true_first = self.taps()
        lags = range(min(first_lag, true_first), max(first_lag + taps.shape[1], true_first + true.shape[1]))
        found, true = (
            nn.functional.pad(each, (0, 0, first - lags.start, lags.stop - first - each.shape[1]))
            for each, first in ((taps, first_lag), (true, true_first))
        )
        weights = delayed_rows(self.link.framer.data_power.to(true.real)[None, None], lags)
        return (power(found - true) * weights).sum((1, 2)) / (power(true) * weights).sum((1, 2))

    def pilot_filter(self) -> Tensor:
        """The amplifier's response to the pilot over its best linear filter for the data, `[batch, 3]`."""
        amplifier = self.values.amplifier
        of_pilot = amplifier.response(self.pilot_drive)[..., 0] / self.pilot_drive
        of_data = amplifier.linear_part(self.drive_power)[0]
        return divide_filters(_as_pilot_filter(of_pilot), _as_pilot_filter(of_data))

    def pilot_filter_with_stages(self, data: Tensor) -> Tensor:
        """The same with the Tx stages, by correlation with what was sent. `data` are the frames' data samples."""
        if not self.link.stages.tx:
            return self.pilot_filter()
        sent, pilots = self.link.framer.assemble(data), self.link.framer.assemble(0 * data)
        radiated, rotation = self.link.transmit(sent, self.state).detach(), phasor(-self.state.tx_phase_rad)

        def response(part: Tensor) -> Tensor:
            lags = [torch.linalg.vecdot(delayed(part * rotation, lag), radiated) for lag in range(PILOT_FILTER_TAPS)]
            return torch.stack(lags, 1) / power(part).sum(1, keepdim=True)

        return divide_filters(response(pilots), response(sent - pilots))

    def channel_power(self, channel: DoublySpreadChannel) -> Tensor:
        frame = self.link.frame
        taps = channel.taps(self.state.paths, frame.samples)[..., :: frame.delay_bins]
        return mean_power(taps) * taps.shape[1]

    def data_power(self) -> Tensor:
        """At the receiver's antenna, for symbols of unit energy."""
        linear_gain = self.values.amplifier.linear_part(self.drive_power)[0][:, 0]
        return self.channel_power(self.link.channel) * power(self.values.tx.iq[0] * linear_gain)

    def estimates(self) -> Estimates:
        tx, rx, pilot_gain = self.values.tx, self.values.rx, self.pilot_filter()[:, 0]
        alpha, beta = tx.iq
        return Estimates(
            rx_iq_gain_db=rx.iq_gain_db,
            rx_iq_phase_deg=rx.iq_phase_deg,
            rx_dc_real=rx.dc.real,
            rx_dc_imag=rx.dc.imag,
            timing_offset=self.timing_offset(),
            cfo_hz=self.values.cfo_hz,
            phase_noise_deg2=tx.phase_noise_deg2 + rx.phase_noise_deg2,
            tx_dc_ratio=(tx.dc / alpha).abs(),
            tx_image_ratio=(beta / alpha).abs(),
            pa_compression_db=-20 * pilot_gain.abs().log10(),
            pa_rotation_deg=torch.rad2deg(pilot_gain.angle()),
            snr_db=10 * (self.link.frame.symbol_energy * self.data_power() / self.state.noise_variance).log10(),
        )


class AnalogueTruth(Truth):
    """There, DC offsets and back-offs count from the frame's mean power, and the amplifier always sends that power."""

    def timing_offset(self) -> Tensor:
        return 0 * self.values.timing_offset

    def taps(self) -> tuple[Tensor, int]:
        """Sampling late makes every path early."""
        paths, capture = self.state.paths, self.state.capture
        late = (self.values.timing_offset + (0 if capture is None else capture.instant / RECORDED))[:, None]
        rotation = phasor(-2 * torch.pi * self.values.cfo_hz[:, None] * late / self.link.frame.sample_rate_hz)
        early = replace(paths, gains=paths.gains * rotation, delays=paths.delays - late)
        csi = AnalogueCsi(self.link, self.state, early, joins_blocks=True)
        return csi.direct(), csi.first_lag

    def _linear_gain(self) -> Tensor:
        return self.values.amplifier.linear_part(self.drive_power / self.link.frame.mean_power)[0].sum(1)

    def pilot_filter(self) -> Tensor:
        """The whole pulse passes the amplifier, whose memory is much shorter than a symbol."""
        shape = torch.from_numpy(4 * abs(pulse(4))).to(self.pilot_drive)
        drive = self.pilot_drive * shape / self.link.frame.mean_power**0.5
        gain = (self.values.amplifier.response(drive).sum(1) * drive).sum(1) / drive.square().sum(1)
        return _as_pilot_filter((gain / self._linear_gain())[:, None])

    def pilot_filter_with_stages(self, data: Tensor) -> Tensor:
        """Its stages run at another rate, and are left out."""
        return self.pilot_filter()

    def data_power(self) -> Tensor:
        tx_gain = 1 if self.state.capture is None else self.state.capture.tx_gain
        amplitude = tx_gain * self.values.tx.iq[0].abs() * self._linear_gain().abs()
        return self.channel_power(DoublySpreadChannel(self.link.frame, _SINC_TAIL_TAPS)) * amplitude.square()

    def estimates(self) -> Estimates:
        truth, tx, rms = super().estimates(), self.values.tx, self.link.frame.mean_power**0.5
        if (predistortion := self.values.amplifier.predistortion) is not None:
            (alpha, beta), (image, dc) = tx.iq, predistortion.mixer()
            leak = tx.dc + alpha * dc + beta * dc.conj()
            truth = replace(truth, tx_dc_ratio=(leak / alpha).abs(), tx_image_ratio=(beta / alpha + image).abs())
        phase_steps = self.link.analogue.symbol_steps(self.state.tx_phase_rad + self.state.rx_phase_rad)
        return replace(
            truth,
            rx_dc_real=truth.rx_dc_real * rms,
            rx_dc_imag=truth.rx_dc_imag * rms,
            phase_noise_deg2=phase_steps.rad2deg().square().mean(1),
            tx_dc_ratio=truth.tx_dc_ratio * rms,
        )


def truth_of(link: Link, state: LinkState) -> Truth:
    """With a row for each antenna."""
    return (AnalogueTruth if state.impairments.analogue else Truth)(link, state.in_rows())


@pinned
def true_estimates(link: Link, state: LinkState) -> Estimates:
    """What a perfect estimator would report.

    On the analogue link the timing offset is 0: the front end times each frame, and the rest is part of the channel.
    """
    return by_antenna(truth_of(link, state).estimates(), state.antennas)


@pinned
def true_labels(link: Link, state: LinkState) -> dict[str, Tensor]:
    """`true_estimates` by name, and what the stages drew."""
    return vars(true_estimates(link, state)) | by_antenna(state.in_rows().stages.labels(), state.antennas)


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
        elif not isinstance(value, Tensor) or value.is_complex() or value.numel() != labels[quantity].numel():
            raise InputError(f"{name} must give {quantity} as a real tensor with one value for each frame and antenna.")
        else:
            errors[quantity] = value.flatten() - labels[quantity].flatten()
    return errors
