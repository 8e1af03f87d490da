"""The one-tap equaliser in each block's frequency domain."""

import torch
from torch import Tensor

from otsm_torch._compute import pinned, power
from otsm_torch.detectors.banded import BandedChannel, wrap
from otsm_torch.detectors.detector import Detector
from otsm_torch.settings import WAVEFORMS


@pinned
class SingleTap(Detector):
    """Takes the channel as constant within a block; what it changes there counts as noise.

    For OFDM this is the usual receiver: drop the cyclic prefix, or overlap and add the zero padding, and
    then one tap for each subcarrier. Several antennas are joined there by maximal ratio combining.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([SingleTap(FrameFormat())], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    waveforms: tuple[str, ...] = (*WAVEFORMS, "own")
    combines_antennas = True

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.frame.data_rows
        circular = self.waveform.on_subcarriers or self.frame.cyclic
        bins = rows if circular else max(samples.shape[-1], self.frame.delay_bins)
        drift = power(channel.taps[..., -1] - channel.taps[..., 0]).sum(1) / (12 * channel.antennas)  # of a ramp
        noise = (noise_variance[:, None] * (samples.shape[-1] / bins) + drift).clamp_min(1e-12)[..., None]
        response, spectrum = channel.response(bins), torch.fft.fft(wrap(samples, bins), norm="ortho")
        strength = channel.over_antennas(power(response)).clamp_min(1e-20)
        matched = channel.over_antennas(spectrum * response.conj())
        if self.waveform.on_subcarriers:
            return matched / strength, noise / strength
        inverse = 1 / (strength + noise)
        axes = (2,) if self.waveform.within_blocks else (1, 2)
        gain = (strength * inverse).mean(axes, keepdim=True)
        equalised = torch.fft.ifft(matched * (inverse / gain), norm="ortho")[..., :rows]
        return self.waveform.demodulate(equalised), (noise * inverse).mean(axes, keepdim=True) / gain
