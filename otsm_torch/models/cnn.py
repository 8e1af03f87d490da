"""A plain neural receiver, with no model of any impairment. Copy this file to start a model of your own."""

import torch
from torch import Tensor, nn

from otsm_torch.detectors import BandedChannel, VampEm, combined
from otsm_torch.errors import InputError, check_number
from otsm_torch.models.model import Batch, Model
from otsm_torch.receivers import OperatingRange, Receiver, Reception
from otsm_torch.settings import FrameFormat

BEFORE, AFTER = 1, 2  # taps on either side of the channel's own, for what the hardware's filters add
AROUND = 3  # rows on either side of the pilot's echoes that the network sees
NODES = 4  # A tap is a sum of this many cosines in each block.


class Block(nn.Module):
    """A gated convolution along the blocks, which also sees the mean over the whole frame."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.local, self.whole = nn.Linear(3 * width, 2 * width), nn.Linear(width, 2 * width)
        self.exit = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        padded = nn.functional.pad(hidden, (0, 0, self.dilation, self.dilation))
        near = torch.cat([padded[:, : -2 * self.dilation], hidden, padded[:, 2 * self.dilation :]], 2)
        value, gate = (self.local(near) + self.whole(hidden.mean(1, keepdim=True))).chunk(2, 2)
        return hidden + 0.5 * self.exit(value * gate.tanh())


class CnnModel(Model):
    """The network of `cnn`. From the rows around each pilot, and each block's mean and correlations, it gives the
    channel's taps, an offset and the noise variance. VAMP-EM then detects the data.

    Args:
        width: The channels of each layer.
        dilations: Of the convolutions along the blocks, one for each layer.
        max_delay: That of the frames.

    Example:
        >>> CnnModel(width=8).receiver(FrameFormat())(torch.randn(2, 4101, dtype=torch.complex64)).bits.shape
        torch.Size([2, 10, 336])
    """

    combines_antennas = True  # The network sees each alone.

    def __init__(self, width: int = 64, dilations: tuple[int, ...] = (1, 2, 1, 4, 1, 2, 1), max_delay: int = 4) -> None:
        super().__init__()
        check_number("model.width", width, 1, 2048, whole=True)
        check_number("model.max_delay", max_delay, 0, 128, whole=True)
        self.settings = {"width": width, "dilations": list(dilations), "max_delay": max_delay}
        self.max_delay, self.lags = max_delay, BEFORE + max_delay + 1 + AFTER
        inputs = 2 * (max_delay + 1 + 2 * AROUND) + 2 * (max_delay + 3)
        self.entry = nn.Linear(inputs, width)
        self.blocks = nn.Sequential(*(Block(width, dilation) for dilation in dilations))
        self.exit = nn.Linear(width, 2 * NODES * (self.lags + 1) + 1)
        self.float()

    def forward(self, samples: Tensor, frame: FrameFormat) -> tuple[Tensor, Tensor, Tensor]:
        """From samples `[batch, time]` to the same less the offset, taps `[batch, lags, time]` and a variance."""
        samples = (samples / samples.abs().square().mean(1, keepdim=True).sqrt()).to(torch.complex64)
        size, count, echoes = frame.delay_bins, frame.sequency_bins + 1, frame.max_delay + 1
        # The samples start with a pilot, and so does each of these blocks.
        padded = nn.functional.pad(samples, (AROUND, count * size - samples.shape[1]))
        rows, data = (
            padded.unfold(1, echoes + 2 * AROUND, size),
            padded[:, AROUND:].view(-1, count, size)[..., echoes + AFTER :],
        )
        mean = data.mean(2, keepdim=True)
        data = data - mean
        lagged = [torch.linalg.vecdot(data[..., : data.shape[2] - k], data[..., k:]) / size for k in range(echoes + 1)]
        seen = torch.cat([rows / 2, 2 * mean, 2 * torch.stack(lagged, 2)], 2)
        out = self.exit(self.blocks(self.entry(torch.view_as_real(seen).flatten(2))))
        nodes = torch.view_as_complex(0.25 * out[..., 1:].unflatten(2, (-1, NODES, 2)).transpose(1, 2).contiguous())
        row = torch.arange(size, device=samples.device)
        keep = (row + BEFORE) % size > echoes  # The pilot's rows are left out.
        cosines = ((row + 0.5) * (torch.pi / size) * torch.arange(NODES).to(row)[:, None]).cos() * keep
        tracks = (nodes @ cosines.to(nodes)).flatten(2)
        rest = (padded[:, AROUND:].view(-1, count, size) * keep).flatten(1) - tracks[:, 0]
        return rest, tracks[:, 1:], out[:, :-1, 0].mean(1).exp() / 4

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The log of the power that the true data leave unexplained, and how well the variance foretells it."""
        frame, frames = self.checked(batch.source.frame), batch.frames.in_rows()
        rest, taps, variance = self(frames.received, frame)
        after = rest.shape[1] - frame.prefix_samples - frame.sequency_bins * frame.delay_bins + BEFORE
        sent = nn.functional.pad(frames.data, (0, frame.zero_rows)).flatten(1)
        sent = nn.functional.pad(sent, (frame.prefix_samples + self.lags - 1 - BEFORE, after))
        error = rest - (taps * sent.unfold(1, rest.shape[1], 1).flip(1)).sum(1)
        left = 2 * torch.view_as_real(error).square().mean((1, 2)) * frame.delay_bins / (frame.data_rows + 2)
        return {"fit": left.log().mean(), "noise": 0.1 * (variance.log() - left.detach().log()).abs().mean()}

    def checked(self, frame: FrameFormat) -> FrameFormat:
        """The frame, if this network can read it."""
        if not frame.has_pilot or (frame.max_delay, frame.prefix_samples) != (self.max_delay, self.max_delay + 1):
            raise InputError(
                f"This cnn reads frames with the pilot, max_delay={self.max_delay} and the default prefix. "
                "Train another with experiment=cnn and model.max_delay."
            )
        if frame.delay_bins < 2 * self.lags or frame.zero_rows < 2 * self.max_delay + 1:
            raise InputError(f"The cnn needs delay_bins of at least {2 * self.lags}, and the default guard_rows.")
        return frame

    def receiver(self, frame: FrameFormat) -> "CnnReceiver":
        return CnnReceiver(self.checked(frame), self)


class CnnReceiver(Receiver):
    operating_range = OperatingRange(shift_cycles=0.5, doppler_cycles=0.3)  # of one pilot a block
    combines_antennas = True

    def __init__(self, frame: FrameFormat, model: CnnModel) -> None:
        super().__init__(frame)
        self.model, self.detector = model, VampEm(frame)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        rest, taps, variance = self.model(self.normalise(samples)[0], self.frame)
        channel = BandedChannel.from_time(taps, self.frame, start := self.frame.prefix_samples - BEFORE)
        each = channel.observed(rest, self.frame, start), channel, variance
        return self.decode(self.detector(*combined(self.frame.rx_antennas, *each)))
