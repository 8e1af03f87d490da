"""What all detectors share."""

from torch import Tensor, nn

from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.link.qam import Qam
from otsm_torch.link.waveforms import Waveform
from otsm_torch.settings import FrameFormat


class Detector(nn.Module):
    """Turns samples, a banded channel and a noise variance into LLRs."""

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        self.frame = frame
        self.qam = Qam(frame.qam)
        self.waveform = Waveform(frame.waveform)

    def forward(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> Tensor:
        """Samples [batch, N, D + lags - 1] without the pilot, and a variance [batch], to LLRs [batch, frame bits]."""
        return self.qam.llrs(*self.estimate(samples, channel, noise_variance))

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Unbiased symbol estimates [batch, N, D], and their error variance in a shape that broadcasts."""
        raise NotImplementedError
