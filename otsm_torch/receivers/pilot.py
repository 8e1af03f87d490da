"""The receiver that estimates the channel from the pilots, and has no model of the hardware."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import pinned
from otsm_torch._compute.antennas import by_antenna
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.detectors import BandedChannel, VampEm
from otsm_torch.detectors.combining import combined
from otsm_torch.detectors.systems import banded_systems
from otsm_torch.errors import InputError
from otsm_torch.estimators.channel_estimate import ChannelEstimate
from otsm_torch.estimators.common_phase import CommonPhaseEstimator
from otsm_torch.estimators.impulse import ImpulseEstimator
from otsm_torch.estimators.known_signal import KnownSignalEstimator
from otsm_torch.receivers.limits import OperatingRange
from otsm_torch.receivers.receiver import Receiver, Reception
from otsm_torch.settings import FrameFormat

_LEAST_NOISE = 3e-3  # of a symbol's energy, for the detector's windows. Estimates from pilots leave at least this.


def _estimator_for(frame: FrameFormat) -> ImpulseEstimator | KnownSignalEstimator:
    """An impulse that the data cannot reach needs no regression, which makes its estimator much faster."""
    try:
        return ImpulseEstimator(frame)
    except InputError:
        return KnownSignalEstimator(frame)


@pinned
class PilotReceiver(Receiver):
    """LMMSE estimation of the channel from the known signal, then VAMP-EM. It takes any frame with pilots.

    Where every block has known symbols among its data, it also takes off their common phase error. It compensates
    nothing else.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([PilotReceiver(FrameFormat(waveform="afdm"))], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    combines_antennas = True

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__(frame)
        self.estimator, self.detector, framer = _estimator_for(frame), VampEm(frame), self.modem.framer
        self.trackers = nn.ModuleList([CommonPhaseEstimator(framer)] if CommonPhaseEstimator.suits(framer) else [])
        limits = self.estimator
        self.operating_range = OperatingRange(limits.shift_cycles, limits.doppler_cycles, qam=limits.reliable_qam)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        each = self._for_detector(self._estimate(self.normalise(samples)[0]))
        return self.decode(self.detector(*combined(self.frame.rx_antennas, *each)))

    @torch.no_grad()
    def estimate_channel(self, samples: Tensor) -> tuple[Tensor, int]:
        scaled, peak = self.normalise(samples)
        estimate = self._estimate(scaled)
        carrier = (scaled * estimate.signal.conj()).sgn()
        taps = estimate.taps * (peak[:, None] * carrier)[:, None]
        return by_antenna(taps, self.frame.rx_antennas), estimate.first_lag

    def _estimate(self, samples: Tensor) -> ChannelEstimate:
        estimate = self.estimator(samples.to(torch.complex64))
        for tracker in self.trackers:
            estimate = replace(estimate, taps=estimate.taps * tracker(*self._for_detector(estimate))[:, None])
        return estimate

    def _for_detector(self, estimate: ChannelEstimate) -> tuple[Tensor, BandedChannel, Tensor]:
        """The samples without the pilots, the channel and the noise variance."""
        frame, signal, taps = self.frame, estimate.signal, estimate.taps
        residual = signal - apply_taps(taps, self.modem.framer.pilot.to(signal).expand_as(signal), estimate.first_lag)
        systems = banded_systems(frame, taps, estimate.first_lag, taps.shape[1] - 1, _LEAST_NOISE * frame.symbol_energy)
        channel = systems.channel(taps)
        return systems.observed(channel, residual), channel, estimate.noise_variance + systems.left_out(taps)
