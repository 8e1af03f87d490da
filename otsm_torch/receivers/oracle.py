"""The receiver that is told everything but the data and the noise samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, phasor, power
from otsm_torch._compute.pinning import pinned
from otsm_torch.detectors import BandedChannel
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import InputError, check_number
from otsm_torch.link.channel import apply_taps
from otsm_torch.link.link import LinkState
from otsm_torch.receivers.folding import Cascade
from otsm_torch.receivers.linearised import NEGLIGIBLE, strong_lags
from otsm_torch.receivers.receiver import InformedReceiver, Reception
from otsm_torch.receivers.turbo import Turbo
from otsm_torch.settings import ChannelModel, FrameFormat, check_guard


@dataclass(frozen=True)
class _Known:
    state: LinkState
    arrived: Tensor  # the samples before the receiver's hardware
    taps: Tensor
    linear_taps: Tensor  # from the data samples to `arrived`
    nonlinear_power: Tensor  # what image and distortion add while the data are unknown


@pinned
class OracleReceiver(InformedReceiver):
    """Undoes the Rx chain exactly. Cancels the Tx image, DC and distortion with the decoder in the loop.

    It does not know of further stages, so with one it is no longer a bound.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([OracleReceiver(FrameFormat(), ChannelModel())], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    knows = "all_but_stages"

    def __init__(self, frame: FrameFormat, channel: ChannelModel, rounds: int = 8) -> None:
        super().__init__(frame, channel)
        check_number("rounds", rounds, 1, 100, whole=True)
        if frame.cyclic:
            raise InputError("The oracle needs guard rows, which cp_ofdm lacks. Use single_tap, or waveform=ofdm.")
        check_guard(frame, self.link.channel_model)
        self._turbo: Turbo[_Known] = Turbo(self.modem, rounds)

    @torch.no_grad()
    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        link, values = self.link, state.impairments
        taps, first = link.channel.taps(state.paths, samples.shape[1]), link.channel.first_lag
        memory, distortion = values.amplifier.linear_part(values.drive_power)
        memory = memory[:, : sum(strong_lags(memory, NEGLIGIBLE / 10))]
        alpha, beta = values.tx.iq
        mix, still = torch.stack([alpha, torch.zeros_like(alpha)], 1), torch.ones_like(samples)
        cascade = Cascade(phasor(-state.tx_phase_rad), memory, taps, first, still, mix, still.real[:, :1])
        nonlinear = mean_power(taps) * taps.shape[1] * (distortion + power(beta) * power(memory).sum(1))
        linear = cascade.fold(first, taps.shape[1] + memory.shape[1] - 1)
        known = _Known(state, link.undo_receive(samples, state), taps, linear, nonlinear)
        return self._turbo.run(known, self._turbo.blank(samples), self._linearise)

    def _linearise(self, known: _Known, belief: Belief, index: int) -> tuple[_Known, Linearisation]:
        link, framer, first = self.link, self.modem.framer, self.link.channel.first_lag
        data, spread = framer.waveform(belief.mean), belief.variance.sqrt()[:, None, None]
        # Four points on a circle give the transmitter's mean output, exactly so for a cubic amplifier.
        sent = [link.transmit(framer.assemble(data + spread * turn), known.state) for turn in (1, 1j, -1, -1j)]
        residual = known.arrived - apply_taps(known.taps, torch.stack(sent).mean(0), first)
        start = self.frame.prefix_samples + first
        channel = BandedChannel.from_time(known.linear_taps, self.frame, start)
        noise = known.state.noise_variance + known.nonlinear_power * belief.variance.clamp_min(1e-3)
        return known, Linearisation(channel.observed(residual, self.frame, start), channel, noise)
