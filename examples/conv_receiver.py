"""A model of your own: a plain convolutional receiver with no physics in it.

python train.py --config-dir examples/conf model=conv output_dir=outputs/conv
python evaluate.py --config-dir examples/conf experiment=conv
"""

import torch
from torch import Tensor, nn

from otsm_torch import FrameFormat
from otsm_torch.learning import Batch, Model
from otsm_torch.receivers import Receiver, Reception


class ConvModel(Model):
    """Maps the received blocks, as an image of time by delay, to the data samples and their error variance."""

    def __init__(self, channels: int = 32, frames_per_step: int = 16) -> None:
        super().__init__()
        self.frames_per_step = frames_per_step
        self.entry = nn.Conv2d(2, channels, 3, padding=1)
        # The dilations grow until every sample sees the pilots at both ends of its block.
        self.layers = nn.ModuleList(
            nn.Conv2d(channels, channels, 3, padding=(1, d), dilation=(1, d)) for d in (1, 2, 4, 8, 16, 32, 1)
        )
        self.exit = nn.Conv2d(channels, 3, 1)

    def forward(self, samples: Tensor, frame: FrameFormat) -> tuple[Tensor, Tensor]:
        blocks = samples[:, frame.prefix_samples :].unflatten(1, (frame.sequency_bins, -1))
        image = torch.view_as_real(blocks / blocks.std((1, 2), keepdim=True)).movedim(-1, 1).float()
        hidden = self.entry(image)
        for layer in self.layers:
            hidden = hidden + layer(nn.functional.gelu(hidden))
        real, imag, log_variance = self.exit(hidden)[..., : frame.data_rows].unbind(1)
        return torch.complex(real, imag), log_variance.mean((1, 2), keepdim=True).exp()

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        few = slice(self.frames_per_step)
        data, variance = self(batch.frames.received[few], batch.source.frame)
        return {"likelihood": ((data - batch.frames.data[few]).abs().square() / variance + variance.log()).mean()}

    def receiver(self, frame: FrameFormat) -> Receiver:
        return ConvReceiver(frame, self)


class ConvReceiver(Receiver):
    def __init__(self, frame: FrameFormat, model: ConvModel) -> None:
        super().__init__(frame)
        self.model = model

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        data, variance = self.model(samples, self.frame)
        gain = (1 - variance).clamp_min(0.01)  # An estimate of least squared error is shrunk by this much.
        symbols = self.modem.framer.waveform.demodulate(data) / gain
        return self.decode(self.modem.qam.llrs(symbols, variance / gain))
