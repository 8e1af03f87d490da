"""The channel from the paper's embedded impulse."""

import math

from torch import Tensor, nn

from otsm_torch.estimators.carrier import MAX_DOPPLER_CYCLES, estimate_carrier, noise_bins
from otsm_torch.estimators.cells import NODE_TIMES, Cells
from otsm_torch.estimators.channel_estimate import ChannelEstimate
from otsm_torch.estimators.smoothing import doppler_periodogram, doppler_prior, smooth_taps
from otsm_torch.settings import FrameFormat


class ImpulseEstimator(nn.Module):
    """The impulse's echoes are the taps. A Wiener filter interpolates them, with their own Doppler spectrum."""

    shift_cycles, doppler_cycles = 0.5, MAX_DOPPLER_CYCLES  # a block
    reliable_qam = math.inf

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        self.cells = Cells(frame)

    def forward(self, samples: Tensor) -> ChannelEstimate:
        cells, amplitude = self.cells, self.cells.frame.pilot_amplitude
        signal = cells.from_samples(samples)
        carrier, spectrum = estimate_carrier(cells, signal)
        signal = cells.rotated(signal, -carrier)
        noise = spectrum[:, noise_bins(spectrum.shape[1], spectrum.device)].mean(1).clamp_min(1e-9)
        observed = cells.pilot_window(signal).mT / amplitude
        variance = (noise / amplitude**2)[:, None, None].expand(observed.shape)
        prior = doppler_prior(*doppler_periodogram(observed, variance))
        taps = cells.from_nodes(smooth_taps(observed, variance, prior, NODE_TIMES))
        floor = variance[..., :1]
        wiener_error = (prior * floor / (prior + floor)).mean(2).sum(1)
        return ChannelEstimate(cells.to_samples(signal), cells.to_samples(taps), 0, noise + wiener_error)
