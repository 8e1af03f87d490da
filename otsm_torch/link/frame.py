"""The frame: data rows, guard rows, pilot and cyclic prefix."""

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import padded
from otsm_torch._compute.pinning import pinned
from otsm_torch.link.waveforms import Waveform
from otsm_torch.settings import FrameFormat


@pinned
class Framer(nn.Module):
    """Data symbols [batch, N, D] to the time signal [batch, samples], equations (4) to (9).

    Example:
        >>> Framer(FrameFormat())(torch.zeros(1, 64, 55, dtype=torch.complex64)).abs().gt(0).sum()
        tensor(65)
    """

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        self.frame = frame
        self.waveform = Waveform(frame.waveform)

    def forward(self, symbols: Tensor) -> Tensor:
        """[batch, N, D] to [batch, time]."""
        return self.assemble(self.waveform(symbols))

    def assemble(self, data: Tensor) -> Tensor:
        """Add guard rows, pilot and prefix to data samples [batch, N, D]."""
        frame = self.frame
        if frame.cyclic:
            blocks = torch.cat([data[..., frame.data_rows - frame.zero_rows :], data], -1)
        else:
            blocks = padded(data, 0, frame.zero_rows)
        if frame.has_pilot:
            blocks[..., frame.pilot_row] = frame.pilot_amplitude
        body = blocks.flatten(-2)
        return torch.cat([body[..., body.shape[-1] - frame.prefix_samples :], body], -1)

    def grid(self, samples: Tensor) -> Tensor:
        """The received grid Y of (20), [batch, M, N]. With OFDM only the data rows are transformed."""
        frame = self.frame
        blocks = samples[..., frame.prefix_samples :].unflatten(-1, (frame.sequency_bins, frame.delay_bins))
        blocks = blocks.roll(-frame.zero_rows, -1) if frame.cyclic else blocks
        rows = frame.delay_bins if self.waveform.spreads_over_blocks else frame.data_rows
        return torch.cat([self.waveform.demodulate(blocks[..., :rows]), blocks[..., rows:]], -1).mT
