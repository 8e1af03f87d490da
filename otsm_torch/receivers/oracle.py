"""The receiver that is told everything but the data and the noise samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, power
from otsm_torch._compute.pinning import pinned
from otsm_torch.detectors import BandedChannel
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import InputError
from otsm_torch.link.channel import apply_taps
from otsm_torch.link.state import LinkState
from otsm_torch.receivers.folding import Cascade
from otsm_torch.receivers.linearised import NEGLIGIBLE, strong_lags
from otsm_torch.receivers.linearised_analogue import LinearisedAnalogueLink
from otsm_torch.receivers.receiver import InformedReceiver, Reception
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Turbo
from otsm_torch.settings import ChannelModel, FrameFormat, check_guard


@dataclass(frozen=True)
class _Known:
    state: LinkState
    arrived: Tensor  # the samples before the receiver's hardware
    taps: Tensor
    linear_taps: Tensor  # from the data samples to `arrived`
    nonlinear_power: Tensor  # what image and distortion add while the data are unknown


@dataclass(frozen=True)
class _KnownAnalogue:
    state: LinkState
    arrived: Tensor
    linear_taps: Tensor
    nonlinear_power: Tensor
    noise_variance: Tensor  # with the converters' steps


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
            raise InputError("The oracle needs guard rows, which cp_ofdm lacks. Use single_tap, or waveform=ofdm.")
        check_guard(frame, self.link.channel_model)
        self._turbo: Turbo[Any] = Turbo(self.modem, rounds, extra_rounds)

    @torch.no_grad()
    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        link, values = self.link, state.impairments
        if values.analogue:
            return self._on_analogue(samples, state)
        taps, first = link.channel.taps(state.paths, samples.shape[1]), link.channel.first_lag
        memory, distortion = values.amplifier.linear_part(values.drive_power)
        memory = memory[:, : sum(strong_lags(memory, NEGLIGIBLE / 10))]
        alpha, beta = values.tx.iq
        mix, still = torch.stack([alpha, torch.zeros_like(alpha)], 1), torch.zeros_like(state.tx_phase_rad)
        factors = link.channel.factors(state.paths, samples.shape[1])
        cascade = Cascade(state.tx_phase_rad, memory, factors, first, still, mix, 1 + still[:, :1])
        nonlinear = mean_power(taps) * taps.shape[1] * (distortion + power(beta) * power(memory).sum(1))
        linear = cascade.fold(first, taps.shape[1] + memory.shape[1] - 1)
        known = _Known(state, link.undo_receive(samples, state), taps, linear, nonlinear)
        return self._turbo.run(known, self._turbo.blank(samples), self._linearise).reception

    def _on_analogue(self, samples: Tensor, state: LinkState) -> Reception:
        arrived = self.link.undo_receive(samples, state)
        model = LinearisedAnalogueLink(self.link, state, state.paths, undone=True)
        noise = state.noise_variance + model.rounding_power()
        known = _KnownAnalogue(state, arrived, model.direct(), model.nonlinear_power(), noise)
        return self._turbo.run(known, self._turbo.blank(samples), partial(self._linearise_analogue, model)).reception

    def _mean_sent(self, transmit: Callable[[Tensor], Tensor], belief: Belief) -> Tensor:
        """Four points on a circle give the transmitter's mean output, exactly so for a cubic amplifier."""
        framer = self.modem.framer
        data, spread = framer.waveform(belief.mean), belief.variance.sqrt()[:, None, None]
        return torch.stack([transmit(framer.assemble(data + spread * turn)) for turn in (1, 1j, -1, -1j)]).mean(0)

    def _linearisation(self, residual: Tensor, taps: Tensor, first_lag: int, noise: Tensor) -> Linearisation:
        start = self.frame.prefix_samples + first_lag
        channel = BandedChannel.from_time(taps, self.frame, start)
        return Linearisation(channel.observed(residual, self.frame, start), channel, noise)

    def _linearise(self, known: _Known, belief: Belief, index: int) -> tuple[_Known, Linearisation]:
        first = self.link.channel.first_lag
        sent = self._mean_sent(lambda samples: self.link.transmit(samples, known.state), belief)
        noise = known.state.noise_variance + known.nonlinear_power * belief.variance.clamp_min(1e-3)
        return known, self._linearisation(
            known.arrived - apply_taps(known.taps, sent, first), known.linear_taps, first, noise
        )

    def _linearise_analogue(
        self, model: LinearisedAnalogueLink, known: _KnownAnalogue, belief: Belief, index: int
    ) -> tuple[_KnownAnalogue, Linearisation]:
        sent = self._mean_sent(lambda samples: self.link.analogue.transmit(samples, known.state, False)[0], belief)
        residual = known.arrived - model.heard(sent, known.state)
        noise = known.noise_variance + known.nonlinear_power * belief.variance.clamp_min(1e-3)
        return known, self._linearisation(residual, known.linear_taps, model.first_lag, noise)
