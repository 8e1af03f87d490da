"""Running a receiver on frames, and counting its errors."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from otsm_torch._compute import Array, take
from otsm_torch._compute.batched import even_pieces
from otsm_torch._compute.cores import spare_threads
from otsm_torch._compute.kernels import compile_seconds
from otsm_torch.evaluation.counts import Counts
from otsm_torch.link import Frames, FrameSource
from otsm_torch.receivers import HwicReceiver, InformedReceiver, Receiver
from otsm_torch.receivers.receiver import run_receiver
from otsm_torch.unfolded import UnfoldedReceiver

_AnyReceiver = Receiver | InformedReceiver
_CUT_THEIR_BATCHES = (HwicReceiver, UnfoldedReceiver)
_SENT = ("message", "frame_bits")


def clock() -> float:
    """Seconds, which stand still while kernels compile."""
    return time.perf_counter() - compile_seconds()


@dataclass(frozen=True)
class Errors:
    """Of each frame: its wrong bits, its wrong codewords, and its wrong bits before the decoder, `[3, frames]`."""

    each: Array
    seconds: float

    @staticmethod
    def of(receiver: _AnyReceiver, *batches: Frames) -> "Errors":
        """A practical receiver may get several batches as one."""
        began = clock()
        with spare_threads():
            reception = run_receiver(receiver, *batches)
        message, frame_bits = (np.vstack([getattr(each, n).cpu().numpy() for each in batches]) for n in _SENT)
        # numpy compares and sums bytes several times faster than torch does.
        wrong = (reception.bits.cpu().numpy() ^ message).sum(2, dtype=np.int32)
        decided = (reception.llrs.float().numpy(force=True) < 0).view(np.uint8)
        raw = (decided ^ frame_bits).sum(1, dtype=np.int32)
        return Errors(np.stack([wrong.sum(1), (wrong > 0).sum(1), raw]).astype(np.int64), clock() - began)

    @staticmethod
    def joined(parts: Sequence["Errors"]) -> "Errors":
        return Errors(np.hstack([part.each for part in parts]), sum(part.seconds for part in parts))

    def counts(self, until_failed: int | None = None) -> Counts:
        """Up to the frame that makes `until_failed` failures, if there is one."""
        errors = self.each
        if until_failed is not None:
            errors = errors[:, : np.searchsorted(np.cumsum(errors[0] > 0), until_failed) + 1]
        sums = (int(total) for kind in errors for total in (kind.sum(), (kind**2).sum()))
        return Counts(errors.shape[1], int((errors[0] > 0).sum()), *sums) + Counts(seconds=self.seconds)


def errors_on(
    source: FrameSource, ebn0_db: float, receivers: Mapping[str, _AnyReceiver], numbers: Mapping[str, range], batch: int
) -> dict[str, Errors]:
    """Of each receiver on the frames with its `numbers`, which are drawn once for all of them.

    One that cuts its own batches gets all its frames at once, as it can then keep those batches full.
    """
    start, stop = min(own.start for own in numbers.values()), max(own.stop for own in numbers.values())
    found: dict[str, list[Errors]] = {name: [] for name in numbers}
    held: dict[str, list[Frames]] = defaultdict(list)
    for piece in even_pieces(stop - start, batch):
        first, last = start + piece.start, start + piece.stop
        with spare_threads((last - first) * source.frame.samples):
            frames = source.draw(last - first, ebn0_db, first)
        for name, own in numbers.items():
            if own.start < last and first < own.stop:
                held[name].append(take(frames, slice(max(0, own.start - first), own.stop - first)))
                if own.stop <= last or type(receivers[name]) not in _CUT_THEIR_BATCHES:
                    found[name].append(Errors.of(receivers[name], *held.pop(name)))
    return {name: Errors.joined(parts) for name, parts in found.items()}
