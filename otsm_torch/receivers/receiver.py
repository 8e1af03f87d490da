"""The two kinds of receiver. What each may know is fixed by its signature."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, constant, map_tensors, pinned
from otsm_torch._compute.antennas import as_rows
from otsm_torch._compute.batched import holds_nan
from otsm_torch.errors import InputError
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.lasting import LastingImpairments
from otsm_torch.frames import Modem
from otsm_torch.link import Frames, Link, LinkState, SymbolSampler
from otsm_torch.receivers.limits import OperatingRange
from otsm_torch.receivers.reporting import Analysis
from otsm_torch.settings import ChannelModel, FrameFormat
from otsm_torch.settings.frame import check_combines

_SILENCE = 1e-12  # the amplitude of the noise that stands in for it


@dataclass(frozen=True)
class Reception:
    """What a receiver returns.

    Attributes:
        bits: The decoded message, `[batch, codewords, message bits]` of uint8.
        passed: Whether all parity checks hold, `[batch, codewords]`.
        llrs: The detector's log P(0)/P(1), before the decoder has helped, `[batch, frame bits]`.
        iterations: How many each frame took, `[batch]`, or None if the receiver does not count them.
    """

    bits: Tensor
    passed: Tensor
    llrs: Tensor
    iterations: Tensor | None = None


@dataclass(frozen=True)
class KnownFrames:
    """Frames that have decoded, to calibrate on.

    Attributes:
        recording: Their samples, `[batch, time]`.
        oversampling: Its samples a symbol.
        level: Its RMS amplitude.
        sample: From such a recording to `[batch, frame.samples]`, at the instants that decoded.
        data: Their data samples, `[batch, N, D]`.
    """

    recording: Tensor
    oversampling: int
    level: float
    sample: Callable[[Tensor], Tensor]
    data: Tensor


@constant
def _noise(length: int) -> Tensor:
    return FrameRandom(0, "format", 0, 1).normal("silence", length)


def _without_silence(samples: Tensor) -> Tensor:
    heard = samples.any(2, keepdim=True)
    if not torch.compiler.is_exporting() and heard.all():
        return samples
    noise = _noise(samples.shape[2]).to(samples)
    return torch.where(heard | ~heard.any(1, keepdim=True), samples, noise * _SILENCE)


def check_samples(frame: FrameFormat, samples: Tensor) -> None:
    shape = samples.shape
    if not (frame.has_leading_axes(shape) and shape[-1] == frame.samples and samples.is_complex() and shape[0]):
        raise InputError(
            f"The receiver takes complex samples of shape [{frame.leading_axes}, {frame.samples}], "
            f"not {samples.dtype} of shape {list(shape)}."
        )


@pinned
class _Decoding(nn.Module):
    knows: str
    operating_range = OperatingRange()
    combines_antennas = False

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__()
        check_combines(self, frame)
        self.frame = frame
        self.modem = Modem(frame)

    def decode(self, llrs: Tensor) -> Reception:
        """From LLRs `[batch, frame bits]`, in the order of their symbols."""
        if llrs.shape[1:] != (self.frame.frame_bits,) or llrs.is_complex():
            raise InputError(
                f"The decoder takes real LLRs of shape [batch, {self.frame.frame_bits}], not {llrs.dtype} of shape "
                f"{list(llrs.shape)}. Estimate {self.frame.sequency_bins} x {self.frame.data_rows} symbols a frame."
            )
        decoded = self.modem.decode(llrs.detach())  # Its bits have no gradient, and its kernel is far faster.
        return Reception(decoded.bits, decoded.passed, llrs)


class Receiver(_Decoding):
    """A practical receiver: it is given the samples and the frame format, and nothing else.

    Subclass it and write `forward`, which usually ends in `self.decode(llrs)`. The other methods are all that
    evaluation and `radio` ask of a receiver, and their defaults suit one that only decodes.

    Attributes:
        frame: The frame format.
        modem: Its constellation, waveform and code.
        iteration_budget: The most iterations for one frame, over all attempts at it.
        can_calibrate: Whether it has `fit_calibration`, and takes the result in `with_settings`.
        combines_antennas: Whether it takes samples `[batch, antennas, time]` if the frame has several. What it
            estimates then has that axis too. A subclass does not inherit this.

    Example:
        >>> class Wire(Receiver):
        ...     def forward(self, samples):
        ...         symbols = self.modem.framer.grid(samples)[:, : self.frame.data_rows].mT
        ...         return self.decode(self.modem.qam.llrs(symbols, torch.tensor(0.1)))
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([Wire], channel=ChannelModel("awgn"), scenario=0, ebn0_db=6, frames=2).rows()[0]["ber"]
        0.0
    """

    knows = "samples"
    iteration_budget: float = math.inf
    can_calibrate = False

    def forward(self, samples: Tensor) -> Reception:
        """From complex samples `[batch, frame.samples]`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method forward.")

    def from_recording(self, recording: Tensor, oversampling: int) -> Tensor:
        """The samples for `forward`, from a simulated link's: `Frames.recording` with an oversampling of 2, or the
        paper's link's with 1. Write this to work on them before the matched filter."""
        return recording if oversampling == 1 else SymbolSampler(self.frame, oversampling)(recording)

    def estimate_impairments(self, samples: Tensor) -> dict[str, Tensor]:
        """Write this to be scored on estimation: any of the names of `Batch.labels`, each real and `[batch]`."""
        return {}

    def estimate_channel(self, samples: Tensor) -> tuple[Tensor, int] | None:
        """Write this to be scored on the channel's NMSE: taps `[batch, lags, time]`, and the lag of the first.

        They are the link's whole linear part, from the frame's samples to `samples`, with every phase and gain.
        """
        return None

    def estimates_with_errors(self, samples: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """`estimate_impairments`, and the standard errors of those that have one."""
        return self.estimate_impairments(samples), {}

    def hardware_analysis(self, samples: Tensor, reception: Reception | None = None) -> Analysis | None:
        """What frames show of the radios without any calibration, or None if it has no model of them."""
        return None

    def with_budget(self, iterations: float) -> Self:
        """A copy with another `iteration_budget`. It shares all else, so it is quick to make."""
        return self

    def with_settings(self, frame: FrameFormat | None = None, **settings: Any) -> Self:
        """A copy for another frame format, or with other values of its arguments."""
        raise InputError(f"{type(self).__name__} has no method with_settings. Build a new one.")

    def given_calibration(self) -> LastingImpairments | None:
        """Its attribute `calibration`, if that is one, or what fine-tuning has learned in its place."""
        calibration = getattr(self, "calibration", None)
        return calibration if isinstance(calibration, LastingImpairments) else None

    def fit_calibration(self, frames: KnownFrames) -> Calibration:
        """Learn the lasting impairments of the two radios."""
        raise InputError(f"{type(self).__name__} has no model to calibrate. Use mtl_hwic or classical_hwic.")

    def normalise(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Check the samples. Return them with a peak of 1, and the peak that each frame had.

        Several antennas come back as rows, `[batch x antennas, time]`. One that is silent gets noise.
        """
        check_samples(frame := self.frame, samples)
        samples = as_rows(samples if frame.rx_antennas == 1 else _without_silence(samples), frame.rx_antennas)
        planes = torch.view_as_real(samples.resolve_conj())
        peak = torch.maximum(planes.amax((1, 2)), -planes.amin((1, 2)))
        if not torch.compiler.is_exporting() and not (peak.isfinite() & (peak > 0)).all():
            raise InputError("A frame is all zeros, or holds NaN or infinite samples. Leave that frame out.")
        return samples * (1 / peak[:, None]).to(samples.dtype), peak


@pinned
class InformedReceiver(_Decoding):
    """A reference receiver, which is told some of the truth about each frame.

    Attributes:
        link: The built-in hardware and the channel, to compute with. It has no further stages; what they drew for
            each frame is in `state.stages`.
        knows: How tables and plots mark it: "everything", "all_but_stages", "csi_image_dc" or "csi".
        combines_antennas: As for a `Receiver`.

    Example:
        >>> class Genie(InformedReceiver):
        ...     def forward(self, samples, state):
        ...         symbols = self.modem.framer.grid(self.link.undo_receive(samples, state))[:, : self.frame.data_rows]
        ...         return self.decode(self.modem.qam.llrs(symbols.mT, state.noise_variance[:, None, None]))
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([Genie], channel=ChannelModel("awgn"), scenario=0, ebn0_db=6, frames=2).rows()[0]["ber"]
        0.0
    """

    knows = "everything"

    def __init__(self, frame: FrameFormat, channel: ChannelModel | None = None) -> None:
        super().__init__(frame)
        self.link = Link(frame, channel or ChannelModel())

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        """From complex samples `[batch, frame.samples]` and the truth about them."""
        raise NotImplementedError(f"{type(self).__name__} needs a method forward.")


def run_receiver(receiver: Receiver | InformedReceiver, frames: Frames, *more: Frames) -> Reception:
    """Give a receiver its own copy of what it may know, so that it cannot change the frames of the others.

    A practical one gets `more` frames in the same batch.
    """
    if isinstance(receiver, InformedReceiver):
        reception = receiver(frames.received.clone(), map_tensors(frames.state, Tensor.clone))
    else:
        recordings = [each.as_recorded[0] for each in (frames, *more)]
        reception = receiver(receiver.from_recording(torch.cat(recordings), frames.as_recorded[1]))
    count = sum(len(each.message) for each in (frames, *more))
    wanted = (count, *frames.message.shape[1:]), (count, *frames.frame_bits.shape[1:])
    if not isinstance(reception, Reception) or (reception.bits.shape, reception.llrs.shape) != wanted:
        raise InputError(
            f"{type(receiver).__name__} must return a Reception with bits of shape {list(wanted[0])} and LLRs of "
            f"shape {list(wanted[1])}. End its forward in self.decode(llrs)."
        )
    if holds_nan(reception.llrs).any():
        warnings.warn(
            f"{type(getattr(receiver, 'detector', receiver)).__name__} returned LLRs that are NaN. Their bits count as "
            "guesses, so its error rates are too high. Look for a division by 0, an overflow or diverged weights.",
            stacklevel=1,
        )
    return replace(reception, bits=reception.bits.to(torch.uint8))
