"""What all detectors share."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import pinned
from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.errors import InputError
from otsm_torch.frames.constellation import constellation_of
from otsm_torch.frames.parts import new_waveform
from otsm_torch.frames.symbol_map import SymbolMap
from otsm_torch.settings import WAVEFORMS, FrameFormat, short_name
from otsm_torch.settings.frame import check_combines


def takes_any_frame(part: object) -> bool:
    """Only if its own class says so. A user's subclass of `Lmmse` may count on one system for each block."""
    return vars(type(part)).get("takes_any_frame", False)


@pinned
class Detector(nn.Module):
    """Turns samples, a banded channel and a noise variance into log-likelihood ratios (LLRs).

    Subclass it and write `estimate`, or `forward` to give the LLRs yourself.

    Attributes:
        frame: The frame format.
        qam: Its constellation.
        waveform: Its transform: call it for symbols to samples, and `demodulate` for the way back.
        knows: "csi", or "csi_image_dc". The second kind gets its samples without the DC terms, and the channel that
            carries conj(s) as a fourth argument of `forward`.
        waveforms: The names of those that it can detect. "own" stands for any of a user's. With "cp_ofdm" it also
            takes any other frame with a cyclic prefix. It gets the D samples after each prefix, and the channel wraps
            around them.
        takes_any_frame: Whether it also takes blocks that run into each other, a cyclic prefix, and pilots among the
            symbols. It must then keep to the channel's `to_data` and `from_data`. A subclass does not inherit this.
        combines_antennas: Whether it takes the tall system of several `antennas`. The channel's methods and
            `NormalEquations` combine them. A subclass does not inherit this.
        reliable_qam: The densest QAM on which it has no error floor. A run with a denser one gets a warning.

    Example:
        >>> class MatchedFilter(Detector):
        ...     def estimate(self, samples, channel, noise_variance):
        ...         gain = channel.taps.abs().square().sum(1)
        ...         return self.waveform.demodulate(channel.adjoint(samples) / gain), noise_variance[:, None, None]
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate({"mine": MatchedFilter}, ebn0_db=10, frames=2).rows()[0]["knows"]
        'csi'
    """

    knows = "csi"
    waveforms: tuple[str, ...] = ("otsm", "otfs", "ofdm", "dft_s_ofdm", "afdm", "own")
    takes_any_frame = False
    combines_antennas = False
    reliable_qam: float = math.inf

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        check_combines(self, frame)
        if not takes_any_frame(self):
            self._check(frame)
        self.frame = frame
        self.qam = constellation_of(frame)
        self.waveform = new_waveform(frame)
        self.symbol_map = SymbolMap(frame)

    def _check(self, frame: FrameFormat) -> None:
        name, instead = type(self).__name__, "Use lmmse or vamp_em, which take any frame."
        takes_prefix = "cp_ofdm" in self.waveforms
        if frame.cyclic and not takes_prefix:
            raise InputError(f"{name} needs guard rows in place of a cyclic prefix, as cp_ofdm has. {instead}")
        if (frame.waveform if frame.waveform in WAVEFORMS else "own") not in self.waveforms:
            raise InputError(
                f"{name} detects {', '.join(self.waveforms)}, but not {short_name(frame.waveform)}. {instead}"
            )
        if frame.data_symbols < frame.sequency_bins * frame.data_rows and not takes_prefix:
            raise InputError(f"{name} takes every symbol for data, and this frame has pilots among them. {instead}")

    def forward(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> Tensor:
        """Samples [batch, N, D + lags - 1] without the pilot, and a variance [batch], to LLRs [batch, frame bits]."""
        symbols, variance = self.estimate(samples, channel, noise_variance)
        variance, shape = (
            torch.as_tensor(variance, device=samples.device),
            (len(samples), self.frame.sequency_bins, self.frame.data_rows),
        )
        fits = all(size in (1, wanted) for size, wanted in zip(reversed(variance.shape), reversed(shape)))
        if symbols.shape != shape or not symbols.is_complex() or variance.is_complex() or not fits:
            raise InputError(
                f"{type(self).__name__}.estimate must return complex symbols {list(shape)} and a real variance such as "
                f"{[shape[0], 1, 1]}, not {list(symbols.shape)} and {list(variance.shape)}."
            )
        return self.qam.llrs(self.symbol_map.pick(symbols), self.symbol_map.pick(variance))

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Unbiased symbol estimates [batch, N, D], and their error variance in a shape that broadcasts."""
        raise NotImplementedError(f"{type(self).__name__} needs a method estimate(samples, channel, noise_variance).")
