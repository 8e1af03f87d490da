"""The whole impaired link, from the frame's time signal to the received samples."""

import hashlib
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import map_tensors, per_frame, to_precision
from otsm_torch._compute.fusing import fused
from otsm_torch._compute.pinning import pinned
from otsm_torch._compute.randomness import FrameRandom
from otsm_torch._compute.turning import turned
from otsm_torch._identity import digest
from otsm_torch.impairments.amplifier import PowerAmplifier
from otsm_torch.impairments.amplifier_file import AmplifierModel
from otsm_torch.impairments.carrier_offset import CarrierOffset
from otsm_torch.impairments.dc_offset import DcOffset
from otsm_torch.impairments.iq_imbalance import IqImbalance, with_image
from otsm_torch.impairments.mixer import MixerValues
from otsm_torch.impairments.phase_noise import PhaseNoise
from otsm_torch.impairments.predistorter import Predistorter
from otsm_torch.impairments.stages import Stages
from otsm_torch.impairments.timing_offset import TimingOffset
from otsm_torch.link.analogue import AnalogueLink
from otsm_torch.link.channel import DoublySpreadChannel, Paths, draw_paths
from otsm_torch.link.cut_off import warn_cut_off
from otsm_torch.link.file_channel import draw_snapshots, file_digest, file_snapshots
from otsm_torch.link.state import Impairments, LinkState
from otsm_torch.link.tdl import draw_tdl_paths
from otsm_torch.settings import TDL_PROFILES, ChannelModel, FrameFormat, Scenario

_POWER_DRAWS = 256


def _is_plain(module: nn.Module, kind: type) -> bool:
    """Whether nobody has replaced a part or hooked into it, so that its work may be done in one pass with others'."""
    return type(module) is kind and not (
        module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    )


@fused(1)
def _mixed(samples: Tensor, phase_rad: Tensor, alpha: Tensor, beta: Tensor, dc: Tensor) -> Tensor:
    return with_image(turned(samples, phase_rad, -1), alpha, beta) + dc


def _content(model: AmplifierModel | Predistorter) -> str:
    numbers = [value for value in vars(model).values() if isinstance(value, int | float)]
    return repr((numbers, model.behaviour and model.behaviour.to_dict()))


def file_digests(channel: ChannelModel, scenario: Scenario) -> dict[str, str]:
    """Of what the files that these settings name hold, by path."""
    digests = {} if channel.paths_file is None else {channel.paths_file: file_digest(channel)}
    if scenario.pa_model is not None:
        model = AmplifierModel.load(scenario.pa_model)
        own = hashlib.sha256(model.coefficients.numpy().tobytes()).hexdigest()[:12]
        digests[scenario.pa_model] = own if model.behaviour is None else digest([own, _content(model)])
    if scenario.dpd is not None:
        digests[scenario.dpd] = digest([_content(Predistorter.load(scenario.dpd))])
    return digests


@pinned
class Link(nn.Module):
    """Tx mixer, amplifier, Tx stages, channel, noise, Rx mixer, timing offset and Rx stages, in that order.

    A state with analogue hardware goes through `analogue` in its place. `transmit` then gives the analogue rate, and
    `propagate` two samples a symbol. With `checks_power`, the first draw warns if the paper's channel would lose much
    of the paths' power past its taps.

    Example:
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
        self.frame = frame
        self.stages = Stages.of(stages)
        self.channel_model = channel
        self.iq_imbalance = IqImbalance()
        self.dc_offset = DcOffset()
        self.amplifier = PowerAmplifier()
        self.channel = DoublySpreadChannel(frame, channel.spill_taps)
        self.carrier_offset = CarrierOffset(frame.sample_rate_hz, frame.prefix_samples)
        self.timing_offset = TimingOffset()
        self.analogue = AnalogueLink(frame, channel.carrier_hz, self.stages)

    @cached_property
    def _snapshots(self) -> Paths:
        return file_snapshots(self.channel_model, self.frame)

    def draw_paths(self, random: FrameRandom) -> Paths:
        """A channel for each frame, in double precision."""
        if self._checks_power:
            self._checks_power = False
            count = 1 if self.channel_model.profile in TDL_PROFILES else _POWER_DRAWS  # A TDL draw is slow.
            warn_cut_off(self._paths(FrameRandom(0, "power", 0, count)), self.frame, self.channel_model.spill_taps)
        return self._paths(random)

    def _paths(self, random: FrameRandom) -> Paths:
        if self.channel_model.paths_file is not None:
            return draw_snapshots(self._snapshots, random)
        draw = draw_tdl_paths if self.channel_model.profile in TDL_PROFILES else draw_paths
        return draw(self.channel_model, self.frame, random)

    def draw(self, random: FrameRandom, impairments: Impairments, noise_variance: Tensor) -> LinkState:
        """Draw channels, phases and the stages' values, in the precision and on the device of `noise_variance`."""
        dtype, device = noise_variance.dtype.to_complex(), noise_variance.device

        def convert(tensor: Tensor) -> Tensor:
            return to_precision(tensor, dtype, device)

        impairments, paths = map_tensors(impairments, convert), map_tensors(self.draw_paths(random), convert)
        if impairments.analogue:
            tx_phase, rx_phase = self.analogue.draw_phases(random, impairments)
        else:
            steps = convert(random.normal("phase", self.frame.samples))  # Each part has half the variance.
            tx_phase = PhaseNoise.track(steps.real, 2 * impairments.tx.phase_noise_deg2)
            rx_phase = PhaseNoise.track(steps.imag, 2 * impairments.rx.phase_noise_deg2)
        return LinkState(
            impairments,
            paths,
            convert(random.normal("csi", paths.gains.shape[1])) * (paths.gains != 0),
            tx_phase,
            rx_phase,
            noise_variance,
            map_tensors(self.stages.draw(random), convert),
        )

    def draw_noise(self, random: FrameRandom, state: LinkState) -> Tensor:
        """Of unit variance, for `forward`. The analogue link takes a whole recording's worth."""
        length = self.analogue.recorded_samples if state.impairments.analogue else self.frame.samples
        return random.normal("noise", length).to(state.paths.gains)

    def send(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> tuple[Tensor, LinkState]:
        """What `forward` returns, and the state that an informed receiver needs: with the analogue link's capture."""
        if not state.impairments.analogue:
            return self(samples, state, noise), state
        capture = self.analogue(samples, state, noise)
        return capture.received, replace(state, capture=capture)

    def forward(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """[batch, time] to [batch, time]. `noise` has unit variance; without it the link adds none."""
        return self.receive(self.propagate(self.transmit(samples, state), state, noise), state)

    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """The channel and the noise alone."""
        if state.impairments.analogue:
            return self.analogue.propagate(samples, state, noise)
        arriving = self.channel(samples, state.paths)
        if noise is not None:
            arriving = torch.addcmul(arriving, noise, state.noise_variance.sqrt()[:, None].to(noise.dtype))
        return arriving

    def mix(self, samples: Tensor, phase_rad: Tensor, mixer: MixerValues) -> Tensor:
        """Through one mixer: its oscillator, its IQ imbalance and its DC offset."""
        if _is_plain(self.iq_imbalance, IqImbalance) and _is_plain(self.dc_offset, DcOffset):
            values = (per_frame(value, samples, samples.dtype) for value in (*mixer.iq, mixer.dc))
            return _mixed(samples, phase_rad, *values)
        mixed = self.iq_imbalance(turned(samples, phase_rad, -1), mixer.iq_gain_db, mixer.iq_phase_deg)
        return self.dc_offset(mixed, mixer.dc)

    def transmit(self, samples: Tensor, state: LinkState) -> Tensor:
        """The transmitter's hardware alone."""
        if state.impairments.analogue:
            return self.analogue.transmit(samples, state)[0]
        values = state.impairments
        amplified = self.amplifier(self.mix(samples, state.tx_phase_rad, values.tx), values.amplifier)
        return self.stages.apply("tx", amplified, state.stages)

    def rx_phase(self, state: LinkState) -> Tensor:
        """The phase that the receiver's oscillator takes off: its noise and its offset."""
        if state.impairments.analogue:
            return self.analogue.radios.rx_phase(state)
        return state.rx_phase_rad + self.carrier_offset.track(state.rx_phase_rad, state.impairments.cfo_hz)

    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """The receiver's hardware alone."""
        if state.impairments.analogue:
            return self.analogue.sample(self.analogue.record(samples, state)[0], state)[0]
        values = state.impairments
        sampled = self.timing_offset(self.mix(samples, self.rx_phase(state), values.rx), values.timing_offset)
        return self.stages.apply("rx", sampled, state.stages)

    def undo_receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """The inverse of `receive`, but for the stages, and for the analogue link's Rx amplifier and ADC."""
        values = state.impairments
        if values.analogue:
            return self.analogue.undo(self.analogue.recording_of(samples, state), state)
        sampled = self.timing_offset.undo(samples, values.timing_offset, ridge=1e-8)
        return turned(values.rx.undo(sampled), self.rx_phase(state))

    def phase_noise(self, state: LinkState) -> tuple[Tensor, Tensor]:
        """That of the transmitter and of the receiver at each symbol, `[batch, frame.samples]`."""
        tx, rx = state.tx_phase_rad, state.rx_phase_rad
        return (self.analogue.at_symbols(tx), self.analogue.at_symbols(rx)) if state.impairments.analogue else (tx, rx)
