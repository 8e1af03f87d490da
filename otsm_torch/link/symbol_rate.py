"""The paper's link, at one sample a symbol."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom
from otsm_torch._compute.rotating import rotated
from otsm_torch.impairments import PhaseNoise
from otsm_torch.link.base import BaseLink
from otsm_torch.link.state import Impairments, LinkState
from otsm_torch.settings import ChannelModel, Scenario

if TYPE_CHECKING:
    from otsm_torch.link.link import Link


class SymbolRateLink(BaseLink):
    """Tx mixer, amplifier, Tx stages, channel, noise, Rx mixer, timing offset and Rx stages, in that order.

    The modules that do each step belong to the `Link`, where a user can hook into them or replace them.
    """

    recorded_oversampling = 1

    def __init__(self, parts: "Link") -> None:
        self._parts, self.recorded_samples = parts, parts.frame.samples

    def check(self, scenario: Scenario, channel: ChannelModel) -> None:
        """It takes every scenario."""

    def added_taps(self, scenario: Scenario, channel: ChannelModel) -> tuple[int, str]:
        sinc_tails = 0 if channel.integer_delays else 2 * channel.spill_taps
        has_memory = bool(scenario.pa_model or (scenario.pa_depth and scenario.pa_order))
        taps = sinc_tails + 2 * bool(scenario.timing_offset) + has_memory
        return taps, "its timing offset, amplifier memory and spill_taps"

    def draw_phases(self, random: FrameRandom, values: Impairments) -> list[Tensor]:
        steps = random.normal("phase", self.recorded_samples).to(values.tx.dc)  # Each part has half the variance.
        return [
            PhaseNoise.track(steps.real, 2 * values.tx.phase_noise_deg2),
            PhaseNoise.track(steps.imag, 2 * values.rx.phase_noise_deg2),
        ]

    def send(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> tuple[Tensor, LinkState]:
        return self._parts(samples, state, noise), state

    def radiate(self, samples: Tensor, state: LinkState, rounding: bool = True) -> Tensor:
        parts, values = self._parts, state.impairments
        amplified = parts.amplifier(parts.mix(samples, state.tx_phase_rad, values.tx), values.amplifier)
        return parts.stages.apply("tx", amplified, state.stages)

    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        arriving = self._parts.channel(samples, state.paths)
        if noise is None:
            return arriving
        return torch.addcmul(arriving, noise, state.noise_variance.sqrt()[:, None].to(noise.dtype))

    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        parts, values = self._parts, state.impairments
        sampled = parts.timing_offset(parts.mix(samples, parts.rx_phase(state), values.rx), values.timing_offset)
        return parts.stages.apply("rx", sampled, state.stages)

    def undo_receive(self, samples: Tensor, state: LinkState) -> Tensor:
        retimed = self._parts.timing_offset.undo(samples, state.impairments.timing_offset, ridge=1e-8)
        return rotated(state.impairments.rx.undo(retimed), self._parts.rx_phase(state))

    def recorded(self, samples: Tensor, state: LinkState) -> Tensor:
        return self.receive(samples, state)

    def undo(self, recording: Tensor, state: LinkState) -> Tensor:
        return self.undo_receive(recording, state)

    def arriving(self, radiated: Tensor, state: LinkState, rounding: bool = False) -> Tensor:
        return self.propagate(radiated, state)

    def frames_in(self, recording: Tensor, state: LinkState) -> Tensor:
        return recording

    def rx_phase(self, state: LinkState) -> Tensor:
        return state.rx_phase_rad + self._parts.carrier_offset.track(state.rx_phase_rad, state.impairments.cfo_hz)

    def phase_noise(self, state: LinkState) -> tuple[Tensor, Tensor]:
        return state.tx_phase_rad, state.rx_phase_rad
