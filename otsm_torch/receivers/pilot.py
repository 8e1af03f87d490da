"""The receiver that estimates the channel from the pilots and compensates nothing."""

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.detectors import BandedChannel, VampEm
from otsm_torch.estimators.carrier import estimate_carrier, noise_bins
from otsm_torch.estimators.cells import NODE_TIMES, Cells
from otsm_torch.estimators.smoothing import doppler_periodogram, doppler_prior, smooth_taps
from otsm_torch.receivers.limits import ONE_PILOT_A_BLOCK
from otsm_torch.receivers.receiver import Receiver, Reception
from otsm_torch.settings import FrameFormat


@pinned
class PilotReceiver(Receiver):
    """Wiener interpolation of the pilots with their own Doppler spectrum, then VAMP-EM. It compensates nothing.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([PilotReceiver(FrameFormat())], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    operating_range = ONE_PILOT_A_BLOCK

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__(frame)
        self.cells = Cells(frame)
        self.detector = VampEm(frame)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        cells, frame = self.cells, self.frame
        signal = cells.from_samples(self.normalise(samples)[0].to(torch.complex64))
        carrier, spectrum = estimate_carrier(cells, signal)
        signal = cells.rotated(signal, -carrier)
        noise = spectrum[:, noise_bins(spectrum.shape[1], spectrum.device)].mean(1).clamp_min(1e-9)
        observed = cells.pilot_window(signal).mT / frame.pilot_amplitude
        variance = (noise / frame.pilot_amplitude**2)[:, None, None].expand(observed.shape)
        prior = doppler_prior(*doppler_periodogram(observed, variance))
        taps = cells.from_nodes(smooth_taps(observed, variance, prior, NODE_TIMES)).flatten(2)
        pilots = cells.at_pilots(signal.new_full((len(signal), cells.count, 1), frame.pilot_amplitude))
        residual = signal.flatten(1) - apply_taps(taps, pilots.flatten(1))
        # The error of the estimate adds to the noise that the data see.
        floor = variance[..., :1]
        wiener_error = prior * floor / (prior + floor)
        noise = noise + wiener_error.mean(2).sum(1)
        channel = BandedChannel.from_time(taps, frame, cells.origin)
        return self.decode(self.detector(channel.observed(residual, frame, cells.origin), channel, noise))
