"""The whole impaired link, from the frame's time signal to the received samples."""

import hashlib
from collections.abc import Callable
from functools import cached_property

from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, fused, map_tensors, per_frame, pinned, to_precision
from otsm_torch._compute.antennas import (
    antenna_stream,
    as_rows,
    by_antenna,
    for_each_antenna,
    of_antenna,
    side_by_side,
)
from otsm_torch._compute.rotating import rotated
from otsm_torch._identity import digest
from otsm_torch.channels import DoublySpreadChannel, Paths
from otsm_torch.channels.antennas import draw_channel
from otsm_torch.channels.cut_off import warn_cut_off
from otsm_torch.channels.from_file import file_digest, file_snapshots
from otsm_torch.frames import Framer
from otsm_torch.impairments import (
    AmplifierModel,
    CarrierOffset,
    DcOffset,
    IqImbalance,
    MixerValues,
    PowerAmplifier,
    Predistorter,
    Stages,
    TimingOffset,
)
from otsm_torch.impairments.iq_imbalance import with_image
from otsm_torch.link.analogue import AnalogueLink
from otsm_torch.link.antennas import hardware_at, oscillator_stream, stage_draws_at
from otsm_torch.link.base import BaseLink
from otsm_torch.link.state import Impairments, LinkState
from otsm_torch.link.symbol_rate import SymbolRateLink
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario
from otsm_torch.settings.channel import SIONNA_PROFILES

_POWER_DRAWS = 256


def _is_plain(module: nn.Module, kind: type) -> bool:
    """Whether nobody has replaced a part or hooked into it, so that its work may be done in one pass with others'."""
    return type(module) is kind and not (
        module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    )


@fused(1)
def _mixed(samples: Tensor, phase_rad: Tensor, alpha: Tensor, beta: Tensor, dc: Tensor) -> Tensor:
    return with_image(rotated(samples, phase_rad, -1), alpha, beta) + dc


def _at_each_antenna(step: Callable[[Tensor, LinkState], Tensor], samples: Tensor, state: LinkState) -> Tensor:
    return by_antenna(step(as_rows(samples, state.antennas), state.in_rows()), state.antennas)


def _content(model: AmplifierModel | Predistorter) -> str:
    numbers = [value for value in vars(model).values() if isinstance(value, int | float)]
    return repr((numbers, model.behaviour and model.behaviour.to_dict()))


def file_digests(frame: FrameFormat, channel: ChannelModel, scenario: Scenario) -> dict[str, str]:
    """Of what the files that these settings name hold, by path."""
    digests = {} if channel.paths_file is None else {channel.paths_file: file_digest(channel, frame)}
    if scenario.pa_model is not None:
        model = AmplifierModel.load(scenario.pa_model)
        own = hashlib.sha256(model.coefficients.numpy().tobytes()).hexdigest()[:12]
        digests[scenario.pa_model] = own if model.behaviour is None else digest([own, _content(model)])
    if scenario.dpd is not None:
        digests[scenario.dpd] = digest([_content(Predistorter.load(scenario.dpd))])
    return digests


@pinned
class Link(nn.Module):
    """The hardware of both ends and the channel between them.

    The state's hardware chooses the kind of link. The paper's has the Tx mixer, the amplifier, the Tx stages, the
    channel, noise, the Rx mixer, the timing offset and the Rx stages, in that order. With analogue hardware the
    `AnalogueLink` runs, whose `transmit` gives the analogue rate, and whose `propagate` two samples a symbol.

    With several antennas, what is sent stays `[batch, time]`, and what arrives is `[batch, antennas, time]`.

    With `checks_power`, the first draw warns if the paper's channel would lose much of the paths' power past its taps.

    Example:
        >>> import torch
        >>> from otsm_torch import SCENARIOS
        >>> link = Link(FrameFormat(), ChannelModel())
        >>> state = link.draw(FrameRandom(0, "example", 0, 2), Impairments.of(SCENARIOS[4], 2), torch.zeros(2))
        >>> link(torch.ones(2, 4101, dtype=torch.complex64), state).shape
        torch.Size([2, 4101])
    """

    def __init__(
        self, frame: FrameFormat, channel: ChannelModel, stages: Stages | None = None, *, checks_power: bool = True
    ) -> None:
        super().__init__()
        self._checks_power = checks_power
        self.frame, self.framer = frame, Framer(frame)
        self.stages = Stages.of(stages)
        self.channel_model = channel
        self.iq_imbalance = IqImbalance()
        self.dc_offset = DcOffset()
        self.amplifier = PowerAmplifier()
        self.channel = DoublySpreadChannel(frame, channel.spill_taps)
        self.carrier_offset = CarrierOffset(frame.sample_rate_hz, frame.prefix_samples)
        self.timing_offset = TimingOffset()
        self.symbol_rate, self.analogue = SymbolRateLink(self), AnalogueLink(frame, channel.carrier_hz, self.stages)

    def kind(self, hardware: Scenario | Impairments) -> BaseLink:
        """The link that simulates this hardware."""
        return self.analogue if hardware.analogue else self.symbol_rate

    @cached_property
    def _snapshots(self) -> Paths | None:
        return None if self.channel_model.paths_file is None else file_snapshots(self.channel_model, self.frame)

    def draw_paths(self, random: FrameRandom) -> Paths:
        """A channel for each frame, in double precision."""
        if self._checks_power:
            self._checks_power = False
            count = 1 if self.channel_model.profile in SIONNA_PROFILES else _POWER_DRAWS  # Its draws are slow.
            warn_cut_off(self._paths(FrameRandom(0, "power", 0, count)), self.frame, self.channel_model.spill_taps)
        return self._paths(random)

    def _paths(self, random: FrameRandom) -> Paths:
        return draw_channel(self.channel_model, self.frame, random, self._snapshots)

    def draw(self, random: FrameRandom, impairments: Impairments, noise_variance: Tensor) -> LinkState:
        """Draw channels, phases and the stages' values, in the precision and on the device of `noise_variance`.

        Both arguments have one value for each frame. The impairments are those of the first antenna.
        """
        dtype, device = noise_variance.dtype.to_complex(), noise_variance.device

        def convert(tensor: Tensor) -> Tensor:
            return to_precision(tensor, dtype, device)

        impairments, paths = map_tensors(impairments, convert), map_tensors(self.draw_paths(random), convert)
        frame, kind = self.frame, self.kind(impairments)
        tx_phase, rx_phase = kind.draw_phases(random, impairments)
        states = []
        for antenna in range(frame.rx_antennas):
            if (own := oscillator_stream(antenna, random, frame)) is not random:
                rx_phase = kind.draw_phases(own, impairments)[1]
            arriving = of_antenna(paths, antenna, frame.rx_antennas)
            errors = convert(antenna_stream(random, antenna).normal("csi", arriving.gains.shape[1]))
            hardware, draws = hardware_at(antenna, impairments, frame), stage_draws_at(antenna, random, self.stages)
            channel = arriving, errors * (arriving.gains != 0)
            states.append(
                LinkState(hardware, *channel, tx_phase, rx_phase, noise_variance, map_tensors(draws, convert))
            )
        return side_by_side(states)

    def draw_noise(self, random: FrameRandom, state: LinkState) -> Tensor:
        """Of unit variance, for `forward`. The analogue link takes a whole recording's worth."""
        length = self.kind(state.impairments).recorded_samples
        noise = [antenna_stream(random, antenna).normal("noise", length) for antenna in range(state.antennas)]
        return side_by_side(noise).to(state.paths.gains)

    def send(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> tuple[Tensor, LinkState]:
        """What `forward` returns, and the state that an informed receiver needs: with the analogue link's capture."""
        antennas, kind = state.antennas, self.kind(state.impairments)
        received, rows = kind.send(for_each_antenna(samples, antennas), state.in_rows(), as_rows(noise, antennas))
        return by_antenna(received, antennas), by_antenna(rows, antennas)

    def forward(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """[batch, time] to [batch, time]. `noise` has unit variance; without it the link adds none."""
        return self.receive(self.propagate(self.transmit(samples, state), state, noise), state)

    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """The channel and the noise alone."""
        antennas, kind = state.antennas, self.kind(state.impairments)
        arriving = kind.propagate(for_each_antenna(samples, antennas), state.in_rows(), as_rows(noise, antennas))
        return by_antenna(arriving, antennas)

    def mix(self, samples: Tensor, phase_rad: Tensor, mixer: MixerValues) -> Tensor:
        """Through one mixer: its oscillator, its IQ imbalance and its DC offset."""
        if _is_plain(self.iq_imbalance, IqImbalance) and _is_plain(self.dc_offset, DcOffset):
            values = (per_frame(value, samples, samples.dtype) for value in (*mixer.iq, mixer.dc))
            return _mixed(samples, phase_rad, *values)
        mixed = self.iq_imbalance(rotated(samples, phase_rad, -1), mixer.iq_gain_db, mixer.iq_phase_deg)
        return self.dc_offset(mixed, mixer.dc)

    def transmit(self, samples: Tensor, state: LinkState) -> Tensor:
        """The transmitter's hardware alone."""
        return self.kind(state.impairments).radiate(samples, of_antenna(state, 0, state.antennas))

    def rx_phase(self, state: LinkState) -> Tensor:
        """The phase that the receiver's oscillator takes off: its noise and its offset."""
        return by_antenna(self.kind(state.impairments).rx_phase(state.in_rows()), state.antennas)

    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """The receiver's hardware alone."""
        return _at_each_antenna(self.kind(state.impairments).receive, samples, state)

    def undo_receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """The inverse of `receive`, but for the stages, and for the analogue link's Rx amplifier and ADC."""
        return _at_each_antenna(self.kind(state.impairments).undo_receive, samples, state)

    def phase_noise(self, state: LinkState) -> tuple[Tensor, Tensor]:
        """That of the transmitter and of the receiver at each symbol, `[batch, frame.samples]`."""
        tx, rx = self.kind(state.impairments).phase_noise(state.in_rows())
        return by_antenna(tx, state.antennas), by_antenna(rx, state.antennas)
