"""Two direct-conversion radios and the air between them, from the DAC's samples to the ADC's."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import from_band, to_band
from otsm_torch._compute.rotating import rotated
from otsm_torch._compute.spectral import mirrored
from otsm_torch.channels import ContinuousChannel
from otsm_torch.errors import InputError
from otsm_torch.impairments import AmplifierModel, MixerValues, PowerAmplifier, Predistorter, SampleClock
from otsm_torch.impairments.branch_filters import through_branches
from otsm_torch.impairments.oscillator import Density, check_mask_power, mask_density
from otsm_torch.link.pulse import ROLL_OFF
from otsm_torch.link.state import AnalogueEnd, AnalogueValues, Impairments, LinkState
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario

RX_PASSBAND = 0.45  # of the converters' rate, on either side of the carrier
MAX_DRIFT = 4  # symbols that a clock error may move the end of a frame by


def analogue_of(values: Impairments) -> AnalogueValues:
    if values.analogue is None:
        raise InputError("This state is of the paper's link. Draw one of an analogue scenario, such as 'clean'.")
    return values.analogue


class Radios(nn.Module):
    """For any waveform of unit mean power. Oscillators and amplifiers run at `oversampling` / 2 times its rate.

    Args:
        frame: Gives the symbol rate, in which delays, skews and Dopplers count.
        carrier_hz: For the oscillators' models.
        symbol_samples: The converters' samples a symbol.
        origin: The index among them of the time 0.
    """

    def __init__(self, frame: FrameFormat, carrier_hz: float, symbol_samples: float, origin: int) -> None:
        super().__init__()
        self.frame, self.carrier_hz, self.symbol_samples, self.origin = frame, carrier_hz, symbol_samples, origin
        self.rate_hz = frame.sample_rate_hz * symbol_samples
        self.amplifier = PowerAmplifier()
        self.channel, self.clock = ContinuousChannel(frame, symbol_samples, origin), SampleClock(origin=origin)

    def check(self, scenario: Scenario, channel: ChannelModel, symbols: int) -> None:
        """Refuse what this rate cannot hold. `symbols` is how long the clocks run without being set."""
        for name in ("tx_phase_mask", "rx_phase_mask"):
            check_mask_power(name, getattr(scenario, name), self.frame.sample_rate_hz, self.carrier_hz)
        self._check_rates(scenario)
        most = (0.5 - RX_PASSBAND) * self.rate_hz
        doppler_hz = channel.max_doppler_hz + abs(channel.common_doppler_hz)
        if "speed_kmh" not in channel.idle() and doppler_hz > most:
            raise InputError(
                f"The Doppler reaches {doppler_hz:.0f} Hz, and at this sample rate the analogue link holds "
                f"{most:.0f} Hz. Lower link.speed_kmh or link.carrier_hz."
            )
        if abs(scenario.cfo_hz) > self.rate_hz / 2:
            raise InputError(f"cfo_hz moves the signal out of the band. Keep it within {self.rate_hz / 2:g} Hz.")
        if (drift := abs(scenario.clock_error_ppm) * 1e-6 * symbols) > MAX_DRIFT:
            raise InputError(
                f"clock_error_ppm moves the frame's end by {drift:.1f} symbols, over the limit of {MAX_DRIFT}. "
                "Lower it, or shorten the frame."
            )

    def _check_rates(self, scenario: Scenario) -> None:
        """A measurement says nothing of frequencies that it did not hold."""
        needed = (1 + ROLL_OFF) * self.frame.sample_rate_hz
        rate = None if scenario.pa_model is None else AmplifierModel.load(scenario.pa_model).sample_rate_hz
        if rate is not None and rate < needed:
            raise InputError(
                f"{scenario.pa_model} was measured at {rate:g} samples a second, and the link's signal is "
                f"{needed:g} Hz wide. Set link.sample_rate_hz={rate / 4:g}, or measure at a higher rate."
            )
        if scenario.dpd is not None:
            Predistorter.load(scenario.dpd).check_symbol_rate(self.frame.sample_rate_hz)

    def phase_density(self, mixer: MixerValues, end: AnalogueEnd) -> Density | None:
        """Of an oscillator's mask and its Wiener process together, or None if it has neither."""
        walks = bool(mixer.phase_noise_deg2.any())
        factor = end.mask_factor[:, None] if (end.mask_factor != 1).any() or end.mask_factor.requires_grad else 1
        walk = mixer.phase_noise_deg2[:, None] * (math.radians(1) ** 2 * self.frame.sample_rate_hz)

        def density(hz: Tensor) -> Tensor:
            masked = 0 if end.mask is None else factor * mask_density(end.mask, hz, self.carrier_hz)
            return torch.as_tensor(masked + walk / (2 * math.pi * hz).square() if walks else masked)

        return density if walks or end.mask is not None else None

    def mix(self, band: Tensor, length: int, mixer: MixerValues, end: AnalogueEnd) -> Tensor:
        """The I and Q branches on the band of `length` samples: their imbalance, their filters and their DC offset."""
        alpha, beta = (part[:, None] for part in mixer.iq)
        if end.skew is None:
            mixed = torch.addcmul(alpha * band, beta, mirrored(band))
        else:
            mixed = through_branches(band, length, end.skew * self.symbol_samples, end.taps, alpha - beta.conj())
        mixed[:, band.shape[1] // 2] += mixer.dc
        return mixed

    def drive(self, samples: Tensor, state: LinkState, rounding: bool = True) -> Tensor:
        """The amplifier's input, at the analogue rate."""
        end, length, fast = analogue_of(state.impairments).tx, samples.shape[1], state.tx_phase_rad.shape[1]
        if (predistortion := state.impairments.amplifier.predistortion) is not None:  # It needs a DAC of that rate.
            samples = predistortion(from_band(to_band(samples), fast), self.rate_hz * fast / length)
        mixed = self.mix(to_band(end.converter(samples, rounding=rounding)), length, state.impairments.tx, end)
        return rotated(from_band(mixed, fast), state.tx_phase_rad, -1)

    def transmit(self, samples: Tensor, state: LinkState, rounding: bool = True) -> Tensor:
        """The amplifier's output."""
        drive, values = self.drive(samples, state, rounding), state.impairments.amplifier
        return self.amplifier(drive, values, self.rate_hz * drive.shape[1] / samples.shape[1])

    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None) -> Tensor:
        """To the converters' rate, which holds all that the receiver's filter lets through."""
        count = 2 * samples.shape[1] // analogue_of(state.impairments).oversampling
        arriving = self.channel.echoes(to_band(samples, count // 2), count, state.paths)
        if noise is None:
            return arriving
        return torch.addcmul(arriving, noise, (self.symbol_samples * state.noise_variance).sqrt()[:, None].to(noise))

    def rx_phase(self, state: LinkState) -> Tensor:
        """The phase that the receiver's oscillator takes off: its noise and its offset."""
        step, noise = 2 / analogue_of(state.impairments).oversampling, state.rx_phase_rad
        times = torch.arange(noise.shape[1]).to(noise) * step - self.origin
        return torch.addcmul(noise, state.impairments.cfo_hz[:, None] * (2 * math.pi / self.rate_hz), times)

    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """Filter, amplifier, oscillator, branches and sample clock: the ADC's input."""
        values, analogue, length = state.impairments, analogue_of(state.impairments), samples.shape[1]
        passed = from_band(to_band(samples, math.ceil(RX_PASSBAND * length) - 1), state.rx_phase_rad.shape[1])
        passed = rotated(passed if analogue.lna is None else analogue.lna(passed), self.rx_phase(state), -1)
        mixed = self.mix(to_band(passed, length // 2), length, values.rx, analogue.rx)
        return self.clock.read(mixed, length, values.timing_offset * self.symbol_samples, analogue.clock_error_ppm)

    def retime(self, samples: Tensor, values: Impairments) -> Tensor:
        """The ADC's samples on the transmitter's clock."""
        return self.clock.undo(samples, values.timing_offset * self.symbol_samples, analogue_of(values).clock_error_ppm)

    def unmix(self, samples: Tensor, state: LinkState) -> Tensor:
        """Retimed samples without the receiver's DC offset, branches and oscillator."""
        mixer, end, length = state.impairments.rx, analogue_of(state.impairments).rx, samples.shape[1]
        if end.skew is not None:
            band, skew = to_band(samples - mixer.dc[:, None]), end.skew * self.symbol_samples
            samples = (
                from_band(through_branches(band, length, skew, end.taps, inverse=True), length) + mixer.dc[:, None]
            )
        unmixed = from_band(to_band(mixer.undo(samples)), state.rx_phase_rad.shape[1])
        return from_band(to_band(rotated(unmixed, self.rx_phase(state)), length // 2), length)
