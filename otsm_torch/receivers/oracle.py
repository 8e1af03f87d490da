"""The receiver that is told everything but the data and the noise samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.csi import OracleCsi, csi_class
from otsm_torch.detectors import BandedChannel
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import InputError
from otsm_torch.link import BaseLink, LinkState
from otsm_torch.receivers.receiver import InformedReceiver, Reception
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Round, Turbo
from otsm_torch.settings import ChannelModel, FrameFormat, check_guard

_LEAST_VARIANCE = 1e-3  # of the data, as far as it counts for the distortion that is still unknown


@dataclass(frozen=True)
class _Known:
    state: LinkState
    arrived: Tensor  # the samples without the receiver's hardware
    csi: OracleCsi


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

    def __init__(
        self, frame: FrameFormat, channel: ChannelModel, rounds: int = 8, extra_rounds: int = EXTRA_ROUNDS
    ) -> None:
        super().__init__(frame, channel)
        if frame.cyclic:
            raise InputError("The oracle needs guard rows in place of a cyclic prefix, as of cp_ofdm. Use single_tap.")
        check_guard(frame, self.link.channel_model)
        self._first_data_sample = frame.first_data_sample
        self._receiver_arguments = rounds, extra_rounds
        self._turbo: Turbo[_Known] = Turbo(self.modem, rounds, extra_rounds)

    @torch.no_grad()
    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        known = _Known(state, self.link.undo_receive(samples, state), csi_class(state).for_oracle(self.link, state))
        return self._turbo.run(self._step, known, self._turbo.blank(samples)).reception

    def _step(self, known: _Known, belief: Belief, index: int) -> tuple[_Known, Round]:
        csi, link = known.csi, self.link.kind(known.state.impairments)
        residual = known.arrived - link.arriving(self._mean_radiated(link, known.state, belief), known.state)
        noise_variance = csi.noise_variance + csi.nonlinear_power * belief.variance.clamp_min(_LEAST_VARIANCE)
        start = self._first_data_sample + csi.first_lag
        channel = BandedChannel.from_time(csi.taps, self.frame, start)
        model = Linearisation(channel.observed(residual, self.frame, start), channel, noise_variance)
        return known, self._turbo.round(model, belief)

    def _mean_radiated(self, link: BaseLink, state: LinkState, belief: Belief) -> Tensor:
        """Four points on a circle give the transmitter's mean output, exactly so for a cubic amplifier."""
        framer = self.modem.framer
        data, radius = framer.waveform(belief.mean), belief.variance.sqrt()[:, None, None]
        frames = (framer.assemble(data + radius * direction) for direction in (1, 1j, -1, -1j))
        return torch.stack([link.radiate(samples, state, rounding=False) for samples in frames]).mean(0)
