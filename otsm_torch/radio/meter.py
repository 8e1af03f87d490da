"""Keeping the first frames that decode, so that measuring them never holds up the frames that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

import torch

from otsm_torch._compute import joined, take
from otsm_torch._compute.cores import spare_threads
from otsm_torch.radio.cutting import Cut, Cutter, stacked_frames
from otsm_torch.radio.measuring import MEASURED_FRAMES, Measurements, analysed
from otsm_torch.radio.tuning import Tuning
from otsm_torch.receivers import Analysis, Receiver, Reception


@dataclass(frozen=True)
class Decoding:
    """Of one frame."""

    receiver: Receiver
    cut: Cut
    shift: int
    reception: Reception

    @staticmethod
    def of(receiver: Receiver, cut: Cut, shift: int, reception: Reception, index: int) -> "Decoding":
        """With copies, so that the rest of the batch can go."""
        own = replace(cut, symbols=cut.symbols.copy(), window=cut.window.clone())
        return Decoding(receiver, own, shift, take(reception, torch.tensor([index])))


@torch.no_grad()
def _analysis(frames: Sequence[Decoding]) -> Analysis:
    """Of frames with one format and one shift."""
    samples = stacked_frames([each.cut for each in frames], frames[0].shift)
    with spare_threads(samples.numel()):
        return analysed(frames[0].receiver, samples, joined([each.reception for each in frames]))


class Meter:
    """With measurements for each antenna."""

    def __init__(self, cutter: Cutter, tunings: Sequence[Tuning]) -> None:
        self._measurements = [Measurements(cutter, tuning) for tuning in tunings]
        self._held: list[Decoding] = []
        self.room = MEASURED_FRAMES
        self.newest: Decoding | None = None

    def hold(self, frames: Sequence[Decoding]) -> None:
        self._held += frames
        self.room -= len(frames)

    def glance(self) -> tuple[float, ...]:
        """The `snr_db` and the `cfo_hz` of the newest frame at the first antenna, if there is one."""
        if self.newest is None:
            return ()
        return self._measurements[0].glance(self.newest.cut, _analysis([self.newest]).at(0, len(self._measurements)))

    @torch.no_grad()
    def measured(self) -> list[Measurements]:
        held, self._held = self._held, []
        for _, alike in groupby(held, lambda each: (each.receiver.frame, each.shift)):
            while frames := list(islice(alike, self._wanted())):
                self._add(frames)
        return self._measurements

    def _wanted(self) -> int:
        """Frames to measure next. A silent antenna would ask for all of them."""
        heard = [each for each in self._measurements if each.example] or self._measurements
        return max(0, *(each.wanted for each in heard))

    def _add(self, frames: list[Decoding]) -> None:
        analysis, sent = _analysis(frames), frames[0].receiver.modem(torch.cat([f.reception.bits for f in frames]))
        for antenna, measurements in enumerate(self._measurements):
            own = analysis.at(antenna, len(self._measurements))
            measurements.add([each.cut.at(antenna) for each in frames], frames[0].shift, own, sent.numpy())
