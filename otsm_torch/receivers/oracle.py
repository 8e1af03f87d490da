"""The receiver that is told everything but the data and the noise samples."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch._compute.antennas import as_rows, for_each_antenna
from otsm_torch.csi import OracleCsi, csi_class
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.detectors.systems import Blocks, Gathered, banded_systems
from otsm_torch.link import BaseLink, LinkState
from otsm_torch.receivers.receiver import InformedReceiver, Reception
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Round, Turbo
from otsm_torch.settings import ChannelModel, FrameFormat

_LEAST_VARIANCE = 1e-3  # of the data, as far as it counts for the distortion that is still unknown


@dataclass(frozen=True)
class _Known:
    state: LinkState
    arrived: Tensor  # the samples without the receiver's hardware
    csi: OracleCsi
    systems: Blocks | Gathered


@pinned
class OracleReceiver(InformedReceiver):
    """Undoes the Rx chain exactly. Cancels the Tx image, DC and distortion with the decoder in the loop.

    On the analogue link it reads the recording, at the true timing, and cancels the pulse's tails and what the Rx
    amplifier and the converters clip in the same way. It does not know of further stages, so with one it is no
    longer a bound.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([OracleReceiver(FrameFormat(), ChannelModel())], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    knows = "all_but_stages"
    takes_any_frame = combines_antennas = True

    def __init__(
        self, frame: FrameFormat, channel: ChannelModel, rounds: int = 8, extra_rounds: int = EXTRA_ROUNDS
    ) -> None:
        super().__init__(frame, channel)
        self._receiver_arguments = rounds, extra_rounds
        self._turbo: Turbo[_Known] = Turbo(self.modem, rounds, extra_rounds)

    @torch.no_grad()
    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        samples, state = as_rows(samples, self.frame.rx_antennas), state.in_rows()
        csi = csi_class(state).for_oracle(self.link, state)
        systems = banded_systems(self.frame, csi.taps, csi.first_lag, csi.reach, state.noise_variance)
        known = _Known(state, self.link.undo_receive(samples, state), csi, systems)
        blank = self._turbo.blank(samples)
        budget = torch.full_like(blank.variance, math.inf)
        return self._turbo.run(lambda _: (known, blank), self._step, budget).reception

    def _step(self, known: _Known, belief: Belief, index: int) -> tuple[_Known, Round]:
        csi, link = known.csi, self.link.kind(known.state.impairments)
        antennas = self.frame.rx_antennas
        each = for_each_antenna(Belief(belief.mean, belief.variance), antennas)
        residual = known.arrived - link.arriving(self._mean_radiated(link, known.state, each), known.state)
        # All antennas get the same distortion, so combining them does not average it out.
        unknown_power = antennas * csi.nonlinear_power + known.systems.left_out(csi.taps)
        noise_variance = csi.noise_variance + unknown_power * each.variance.clamp_min(_LEAST_VARIANCE)
        channel = known.systems.channel(csi.taps)
        model = Linearisation(known.systems.observed(channel, residual), channel, noise_variance)
        return known, self._turbo.round(model.combined(antennas), belief)

    def _mean_radiated(self, link: BaseLink, state: LinkState, belief: Belief) -> Tensor:
        """Four points on a circle give the transmitter's mean output, exactly so for a cubic amplifier."""
        framer = self.modem.framer
        data, radius = framer.waveform(belief.mean), belief.variance.sqrt()[:, None, None]
        frames = (framer.assemble(data + radius * direction) for direction in (1, 1j, -1, -1j))
        return torch.stack([link.radiate(samples, state, rounding=False) for samples in frames]).mean(0)
