"""The whole impaired link, from the frame's time signal to the received samples."""

import cmath
import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import map_tensors, phasor, power, to_precision
from otsm_torch._compute.pinning import pinned
from otsm_torch._compute.randomness import FrameRandom
from otsm_torch.impairments.amplifier import FIT_RANGE, AmplifierValues, PowerAmplifier, soft_limiter_shape
from otsm_torch.impairments.amplifier_file import AmplifierModel
from otsm_torch.impairments.carrier_offset import CarrierOffset
from otsm_torch.impairments.dc_offset import DcOffset
from otsm_torch.impairments.iq_imbalance import IqImbalance
from otsm_torch.impairments.mixer import MixerValues
from otsm_torch.impairments.phase_noise import PhaseNoise
from otsm_torch.impairments.stages import StageDraws, Stages
from otsm_torch.impairments.timing_offset import TimingOffset
from otsm_torch.link.channel import DoublySpreadChannel, Paths, draw_paths
from otsm_torch.link.file_channel import draw_snapshots, file_digest, file_snapshots
from otsm_torch.link.tdl import draw_tdl_paths
from otsm_torch.settings import TDL_PROFILES, ChannelModel, FrameFormat, Scenario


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
    """

    tx: MixerValues
    amplifier: AmplifierValues
    rx: MixerValues
    cfo_hz: Tensor
    timing_offset: Tensor
    csi_error_variance: Tensor

    @staticmethod
    def of(scenario: Scenario, frames: int = 1) -> "Impairments":
        """A scenario's values for each of `frames` frames, in double precision."""

        def column(name: str) -> Tensor:
            return torch.full((frames,), getattr(scenario, name), dtype=torch.float64)

        def mixer(end: str) -> MixerValues:
            turn = cmath.exp(1j * math.radians(getattr(scenario, f"{end}_dc_phase_deg")))
            dc = (10 ** (column(f"{end}_dc_db") / 20) - 1) * turn
            gain, phase, walk = (column(f"{end}_{n}") for n in ("iq_gain_db", "iq_phase_deg", "phase_noise_deg2"))
            return MixerValues(gain, phase, dc, walk)

        if scenario.pa_model is None:
            shape, fit_range = soft_limiter_shape(scenario.pa_depth, scenario.pa_order), FIT_RANGE
        else:
            shape, fit_range = AmplifierModel.load(scenario.pa_model).coefficients, 1.0
        amplifier = AmplifierValues.at_backoff(shape, column("pa_backoff_db"), fit_range)
        others = (column(name) for name in ("cfo_hz", "timing_offset", "csi_error_variance"))
        return Impairments(mixer("tx"), amplifier, mixer("rx"), *others)

    @property
    def drive_power(self) -> Tensor:
        """The mean power of a data sample at the amplifier's input."""
        alpha, beta = self.tx.iq
        return power(alpha) + power(beta) + power(self.tx.dc)


@dataclass(frozen=True)
class LinkState:
    """Everything about a batch of frames but their data and their noise samples.

    Attributes:
        impairments: The hardware.
        paths: The channel.
        csi_error: The error of each path's gain at unit variance, `[batch, paths]`.
        tx_phase_rad: The Tx phase noise, `[batch, time]`.
        rx_phase_rad: The Rx phase noise, without the carrier offset, `[batch, time]`.
        noise_variance: N0, `[batch]`.
        stages: What the further stages drew.
    """

    impairments: Impairments
    paths: Paths
    csi_error: Tensor
    tx_phase_rad: Tensor
    rx_phase_rad: Tensor
    noise_variance: Tensor
    stages: StageDraws = field(default_factory=StageDraws)

    @property
    def estimated_paths(self) -> Paths:
        """The imperfect CSI of equation (48)."""
        return self.paths.estimated(self.csi_error, self.impairments.csi_error_variance)


def file_digests(channel: ChannelModel, scenario: Scenario) -> dict[str, str]:
    """Of what the files that these settings name hold, by path."""
    digests = {} if channel.paths_file is None else {channel.paths_file: file_digest(channel)}
    if scenario.pa_model is not None:
        coefficients = AmplifierModel.load(scenario.pa_model).coefficients
        digests[scenario.pa_model] = hashlib.sha256(coefficients.numpy().tobytes()).hexdigest()[:12]
    return digests


@pinned
class Link(nn.Module):
    """Tx mixer, amplifier, Tx stages, channel, noise, Rx mixer, timing offset and Rx stages, in that order.

    Example:
        >>> from otsm_torch import SCENARIOS
        >>> link = Link(FrameFormat(), ChannelModel())
        >>> state = link.draw(FrameRandom(0, "example", 0, 2), Impairments.of(SCENARIOS[4], 2), torch.zeros(2))
        >>> link(torch.ones(2, 4101, dtype=torch.complex64), state).shape
        torch.Size([2, 4101])
    """

    def __init__(self, frame: FrameFormat, channel: ChannelModel, stages: Stages | None = None) -> None:
        super().__init__()
        self.frame = frame
        self.stages = Stages.of(stages)
        self.channel_model = channel
        self.iq_imbalance = IqImbalance()
        self.dc_offset = DcOffset()
        self.amplifier = PowerAmplifier()
        self.channel = DoublySpreadChannel(frame, channel.spill_taps)
        self.carrier_offset = CarrierOffset(frame.sample_rate_hz, frame.prefix_samples)
        self.timing_offset = TimingOffset()

    @cached_property
    def _snapshots(self) -> Paths:
        return file_snapshots(self.channel_model, self.frame)

    def draw_paths(self, random: FrameRandom) -> Paths:
        """A channel for each frame, in double precision."""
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
        steps = convert(random.normal("phase", self.frame.samples))  # Each part has half the variance.
        return LinkState(
            impairments,
            paths,
            convert(random.normal("csi", paths.gains.shape[1])) * (paths.gains != 0),
            PhaseNoise.track(steps.real, 2 * impairments.tx.phase_noise_deg2),
            PhaseNoise.track(steps.imag, 2 * impairments.rx.phase_noise_deg2),
            noise_variance,
            map_tensors(self.stages.draw(random), convert),
        )

    def forward(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """[batch, time] to [batch, time]. `noise` has unit variance; without it the link adds none."""
        return self.receive(self.propagate(self.transmit(samples, state), state, noise), state)

    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """The channel and the noise alone."""
        arriving = self.channel(samples, state.paths)
        if noise is not None:
            arriving = torch.addcmul(arriving, noise, state.noise_variance.sqrt()[:, None].to(noise.dtype))
        return arriving

    def mix(self, samples: Tensor, phase_rad: Tensor, mixer: MixerValues) -> Tensor:
        """Through one mixer: its oscillator, its IQ imbalance and its DC offset."""
        turned = samples * phasor(-phase_rad)
        return self.dc_offset(self.iq_imbalance(turned, mixer.iq_gain_db, mixer.iq_phase_deg), mixer.dc)

    def transmit(self, samples: Tensor, state: LinkState) -> Tensor:
        """The transmitter's hardware alone."""
        values = state.impairments
        amplified = self.amplifier(self.mix(samples, state.tx_phase_rad, values.tx), values.amplifier)
        return self.stages.apply("tx", amplified, state.stages)

    def rx_phase(self, state: LinkState) -> Tensor:
        """The phase that the receiver's oscillator takes off: its noise and its offset."""
        return state.rx_phase_rad + self.carrier_offset.track(state.rx_phase_rad, state.impairments.cfo_hz)

    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """The receiver's hardware alone."""
        values = state.impairments
        sampled = self.timing_offset(self.mix(samples, self.rx_phase(state), values.rx), values.timing_offset)
        return self.stages.apply("rx", sampled, state.stages)

    def undo_receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """The inverse of `receive`, but for the stages."""
        values = state.impairments
        alpha, beta = (part[:, None] for part in values.rx.iq)
        mixed = self.timing_offset.undo(samples, values.timing_offset, ridge=1e-8) - values.rx.dc[:, None]
        turned = (alpha.conj() * mixed - beta * mixed.conj()) / (power(alpha) - power(beta))
        return turned * phasor(self.rx_phase(state))
