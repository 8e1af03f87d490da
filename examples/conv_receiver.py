"""A model of your own: a convolutional demapper that trains on the bits.

It starts from the first equalised symbols of `unfolded`, and has no decoder in its loop.

python train.py --config-dir examples/conf model=conv trainer=quick output_dir=outputs/conv
python evaluate.py --config-dir examples/conf experiment=conv
"""

from functools import cache

import torch
from torch import Tensor, nn

from otsm_torch import FrameFormat
from otsm_torch.evaluation import build_receiver
from otsm_torch.frames import Modem
from otsm_torch.learning import Batch, Model
from otsm_torch.receivers import Receiver, Reception
from otsm_torch.unfolded import UnfoldedReceiver


@cache
def equaliser(frame: FrameFormat) -> UnfoldedReceiver:
    receiver = build_receiver("unfolded", frame)
    assert isinstance(receiver, UnfoldedReceiver)
    return receiver


class ConvModel(Model):
    """Corrects the equalised data samples in time, where the hardware's distortion is local, and their variance."""

    def __init__(self, channels: int = 16, frames_per_step: int = 16) -> None:
        super().__init__()
        self.frames_per_step = frames_per_step
        self.entry = nn.Conv1d(4, channels, 5, padding=2)
        self.layers = nn.ModuleList(nn.Conv1d(channels, channels, 3, padding=d, dilation=d) for d in (1, 3, 9, 27))
        self.exit = nn.Conv1d(channels, 5, 1)
        for values in self.exit.parameters():
            nn.init.zeros_(values)  # so that training starts from the equaliser's own result

    def forward(self, samples: Tensor, modem: Modem) -> Tensor:
        """From samples `[batch, time]` to LLRs `[batch, frame bits]`."""
        with torch.no_grad():
            front = equaliser(modem.frame).to(samples.device)
            state = front.begin(samples)
            equalised = front.iterate(state, state.belief, 0)[1]
        waveform, places = modem.framer.waveform, modem.framer.symbol_map
        grid = waveform(places.place(equalised.symbols))
        data = grid.flatten(1)
        noise = equalised.variance.log().mean((1, 2))[:, None].expand(data.shape)
        hidden = self.entry(torch.stack([data.real, data.imag, data.abs(), noise], 1))
        for layer in self.layers:
            hidden = hidden + layer(nn.functional.gelu(hidden))
        gain, rotation, real, imag, log_variance = self.exit(hidden).unbind(1)
        data = data * torch.complex(1 + gain, rotation) + torch.complex(real, imag)
        symbols = places.pick(waveform.demodulate(data.view_as(grid)))
        return modem.qam.llrs(symbols, equalised.variance * log_variance.mean(1).exp()[:, None, None])

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        few = slice(self.frames_per_step)
        llrs, bits = self(batch.frames.received[few], batch.source.modem), batch.frames.frame_bits[few]
        return {"bits": nn.functional.binary_cross_entropy_with_logits(-llrs, bits.float())}

    def receiver(self, frame: FrameFormat) -> Receiver:
        return ConvReceiver(frame, self).to(self.exit.weight.device)


class ConvReceiver(Receiver):
    def __init__(self, frame: FrameFormat, model: ConvModel) -> None:
        super().__init__(frame)
        self.model = model

    def forward(self, samples: Tensor) -> Reception:
        return self.decode(self.model(samples, self.modem))
