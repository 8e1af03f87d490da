"""The two kinds of receiver. What each may know is fixed by its signature."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch.coding.modem import Modem
from otsm_torch.errors import InputError
from otsm_torch.link.link import Link, LinkState
from otsm_torch.settings import ChannelModel, FrameFormat


@dataclass(frozen=True)
class Reception:
    bits: Tensor  # [batch, codewords, message bits], uint8
    passed: Tensor  # [batch, codewords]: all parity checks hold
    llrs: Tensor  # [batch, frame bits], the detector's, before the decoder has helped


class _Decoding(nn.Module):
    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        self.frame = frame
        self.modem = Modem(frame)

    def decode(self, llrs: Tensor) -> Reception:
        decoded = self.modem.decode(llrs)
        return Reception(decoded.bits, decoded.passed, llrs)


class Receiver(_Decoding):
    """A practical receiver: it is given the samples and the frame format, and nothing else."""

    def forward(self, samples: Tensor) -> Reception:
        """From complex samples [batch, frame.samples]."""
        raise NotImplementedError

    def normalise(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Check the samples. Return them with a peak of 1, and the peak that each frame had."""
        if samples.ndim != 2 or samples.shape[1] != self.frame.samples or not samples.is_complex() or not len(samples):
            raise InputError(
                f"The receiver takes complex samples of shape [batch, {self.frame.samples}], "
                f"not {samples.dtype} of shape {list(samples.shape)}."
            )
        peak = torch.view_as_real(samples.resolve_conj()).abs().amax((1, 2))
        if not (peak.isfinite() & (peak > 0)).all():
            raise InputError("A frame is all zeros, or holds NaN or infinite samples. Leave that frame out.")
        return samples * (1 / peak[:, None]), peak


class InformedReceiver(_Decoding):
    """A yardstick, which is told some of the truth about each frame."""

    def __init__(self, frame: FrameFormat, channel: ChannelModel) -> None:
        super().__init__(frame)
        self.link = Link(frame, channel)

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        raise NotImplementedError
