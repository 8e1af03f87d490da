"""A frame through pulses, two radios and the receiver's front end."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, mean_power, pinned
from otsm_torch.errors import InputError
from otsm_torch.impairments import Stages
from otsm_torch.impairments.oscillator import phase_track
from otsm_torch.link.base import BaseLink
from otsm_torch.link.front_end import LEAD, SymbolSampler
from otsm_torch.link.radios import Radios, analogue_of
from otsm_torch.link.state import Capture, Impairments, LinkState
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario

RECORDED = 2  # samples a symbol, as in a recording
ADDED_TAPS = 4  # to the channel, by the pulse's tails: two on either side


def _fast_length(least: int) -> int:
    """A power of two times a small odd factor. The frames that a seed gives depend on this rule."""
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (1, 3, 5, 9, 15, 35, 135))


@pinned
class AnalogueLink(nn.Module, BaseLink):
    """Pulses, DAC, Tx mixer, amplifier, Tx stages, channel, noise, Rx filter, Rx amplifier, Rx mixer, sample clock,
    ADC, Rx stages and front end, in that order. Each `Link` has one, and passes analogue states on to it.

    The amplifier's output is scaled to the power of the ideal frame, so no impairment buys SNR.

    Attributes:
        recorded_samples: The length of a frame's recording, at two samples a symbol.
        front_end: The `SymbolSampler`.

    Example:
        >>> from otsm_torch import ChannelModel
        >>> from otsm_torch.coding import FrameSource
        >>> frames = FrameSource(FrameFormat(), ChannelModel(), "cheap").draw(2, ebn0_db=10)
        >>> frames.received.shape, frames.recording.shape
        (torch.Size([2, 4101]), torch.Size([2, 8640]))
    """

    recorded_oversampling = RECORDED

    def __init__(self, frame: FrameFormat, carrier_hz: float, stages: Stages) -> None:
        super().__init__()
        self.frame, self.stages, self.front_end = frame, stages, SymbolSampler(frame, RECORDED)
        self.radios = Radios(frame, carrier_hz, RECORDED, RECORDED * (LEAD + frame.prefix_samples))
        self._symbols = _fast_length(frame.samples + 2 * LEAD + frame.max_delay)
        self.recorded_samples, self._rms = RECORDED * self._symbols, frame.mean_power**0.5

    def check(self, scenario: Scenario, channel: ChannelModel) -> None:
        self.radios.check(scenario, channel, self.frame.samples)

    def added_taps(self, scenario: Scenario, channel: ChannelModel) -> tuple[int, str]:
        return ADDED_TAPS, "the pulse's tails"

    def draw_phases(self, random: FrameRandom, values: Impairments) -> list[Tensor]:
        """Of the Tx and the Rx oscillator, at the analogue rate."""
        analogue, like, tracks = analogue_of(values), values.cfo_hz, []
        rate_hz, length = self.frame.sample_rate_hz * analogue.oversampling, self._symbols * analogue.oversampling
        for name, mixer, end in (("tx", values.tx, analogue.tx), ("rx", values.rx, analogue.rx)):
            if density := self.radios.phase_density(mixer, end):
                tracks.append(phase_track(density, rate_hz, random.branch(f"{name} phase"), length, like))
            else:
                tracks.append(like.new_zeros(()).expand(random.count, length))
        return tracks

    def forward(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Capture:
        """From frames `[batch, frame.samples]`. `noise` has unit variance, `[batch, recorded_samples]`."""
        sent, tx_gain = self.transmit(samples, state)
        recording, level = self.record(self.propagate(sent, state, noise), state)
        received, instant = self.sample(recording, state)
        return Capture(recording, received, tx_gain, level, instant)

    def send(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> tuple[Tensor, LinkState]:
        capture = self(samples, state, noise)
        return capture.received, replace(state, capture=capture)

    def radiate(self, samples: Tensor, state: LinkState, rounding: bool = True) -> Tensor:
        return self.transmit(samples, state, rounding)[0]

    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        return self.frames_in(self.record(samples, state)[0], state)

    def undo_receive(self, samples: Tensor, state: LinkState) -> Tensor:
        return self.undo(self.recording_of(samples, state), state)

    def recorded(self, samples: Tensor, state: LinkState) -> Tensor:
        return self.record(samples, state, rounding=False)[0]

    def arriving(self, radiated: Tensor, state: LinkState, rounding: bool = False) -> Tensor:
        return self.undo(self.record(self.propagate(radiated, state), state, rounding)[0], state)

    def frames_in(self, recording: Tensor, state: LinkState) -> Tensor:
        return self.sample(recording, state)[0]

    def rx_phase(self, state: LinkState) -> Tensor:
        return self.radios.rx_phase(state)

    def phase_noise(self, state: LinkState) -> tuple[Tensor, Tensor]:
        return self.at_symbols(state.tx_phase_rad), self.at_symbols(state.rx_phase_rad)

    def in_frame(self, samples: Tensor) -> Tensor:
        """Without the silence around the frame, at any rate."""
        step = samples.shape[1] // self._symbols
        return samples[:, LEAD * step : (LEAD + self.frame.samples) * step]

    def at_symbols(self, track: Tensor) -> Tensor:
        """The mean of a real track over each symbol of the frame."""
        step = track.shape[1] // self._symbols
        return self.in_frame(track.roll(step // 2, 1)).unflatten(1, (-1, step)).mean(2)

    def symbol_steps(self, track: Tensor) -> Tensor:
        """How a real track changes from each symbol of the frame to the next."""
        return self.in_frame(track)[:, :: track.shape[1] // self._symbols].diff()

    def shape(self, samples: Tensor) -> Tensor:
        """Frames as the DAC gets them: pulses of unit mean power, with silence around them."""
        if samples.ndim != 2 or samples.shape[1] != self.frame.samples:
            raise InputError(
                f"The analogue link takes frames [batch, {self.frame.samples}], not {list(samples.shape)}."
            )
        return self.front_end.pulse(
            nn.functional.pad(samples * (1 / self._rms), (LEAD, self._symbols - LEAD - samples.shape[1]))
        )

    def transmit(self, samples: Tensor, state: LinkState, rounding: bool = True) -> tuple[Tensor, Tensor]:
        """What the antenna sends, at the analogue rate, and the gain that gave it the ideal frame's power."""
        shaped = self.shape(samples)
        sent = self.radios.transmit(shaped, state, rounding)
        if state.capture is None:
            gain = (mean_power(self.in_frame(shaped)) / mean_power(self.in_frame(sent)).clamp_min(1e-30)).sqrt()
        else:
            gain = state.capture.tx_gain
        scale = (self._rms * gain[:, None]).to(sent)
        return self.stages.apply("tx", sent * scale if sent.requires_grad else sent.mul_(scale), state.stages), gain

    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """What the receiver's antenna gets, at two samples a symbol."""
        if noise is not None and noise.shape[-1] != self.recorded_samples:
            raise InputError(f"The analogue link takes {self.recorded_samples} noise samples a frame. Use draw_noise.")
        return self.radios.propagate(samples, state, noise)

    def record(self, samples: Tensor, state: LinkState, rounding: bool = True) -> tuple[Tensor, Tensor]:
        """The recording, and the level that the ADC's gain control settled on."""
        adc, sampled = (
            analogue_of(state.impairments).rx.converter,
            self.radios.receive(samples * (1 / self._rms), state),
        )
        level = adc.level(self.in_frame(sampled)) if state.capture is None else state.capture.adc_level
        return self.stages.apply("rx", self._rms * adc(sampled, level, rounding=rounding), state.stages), level

    def sample(self, recording: Tensor, state: LinkState) -> tuple[Tensor, Tensor]:
        """The front end's symbols, and its instant."""
        filtered = self.front_end.pulse.matched(recording)
        instant = self.front_end.instant(filtered) if state.capture is None else state.capture.instant
        return self.front_end.symbols(filtered, instant), instant

    def recording_of(self, samples: Tensor, state: LinkState) -> Tensor:
        """For a receiver that is told the timing, which one sample a symbol cannot be moved to."""
        if state.capture is None or not torch.equal(samples, state.capture.received):
            raise InputError(
                "On the analogue link an informed receiver reads the recording in its state, and these samples are not "
                "that recording's. Take both from Link.send, and change samples in a stage."
            )
        return state.capture.recording

    def retimed(self, recording: Tensor, state: LinkState) -> Tensor:
        """The matched filter on the transmitter's clock, `[batch, frame.samples]`."""
        return self.on_time(self.radios.retime(recording, state.impairments))

    def undo(self, recording: Tensor, state: LinkState) -> Tensor:
        """The same, without the receiver's mixer and oscillator."""
        retimed = self.radios.retime(recording / self._rms, state.impairments)
        return self._rms * self.on_time(self.radios.unmix(retimed, state))

    def on_time(self, samples: Tensor) -> Tensor:
        """The matched filter at the instants when the symbols were sent."""
        return self.in_frame(self.front_end.pulse.matched(samples))[:, ::RECORDED]
