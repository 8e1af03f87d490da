"""Running a receiver over the frames of a recording."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.batched import take
from otsm_torch.estimators.cells import Cells
from otsm_torch.formats.views import Signal
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.cutting import Burst, Cut
from otsm_torch.radio.measuring import Measurements
from otsm_torch.radio.packets import Packet, Packets
from otsm_torch.radio.sync import Synchroniser
from otsm_torch.radio.tuning import Tuning
from otsm_torch.receivers import Calibration, HwicReceiver, Receiver
from otsm_torch.receivers.calibrating import FRAMES, LEAST_FRAMES, Decoded, compensating, fit_calibration
from otsm_torch.settings import FrameFormat

_FIRST_SAMPLES, _RECORDED_SAMPLES = 2**17 + 2**8, 2**22 + 2**13  # in a batch: 32 and 512 frames of the default size
_SHIFTS = (0, -1, 1, -2, 2)  # of the frame's start, tried until the CRC holds
_SPANS = 16


@dataclass(frozen=True)
class Arrival:
    packet: Packet
    payload_bytes: int
    start: int  # in the tuned samples


class Demodulator:
    """`arrivals` gives the packets whose CRC holds. Afterwards it holds counts and measurements.

    The hardware is measured as it is, without any calibration, unless `measure_calibrated` is set.
    """

    def __init__(
        self,
        recording: Signal,
        tuning: Tuning,
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        calibration: Calibration | None = None,
        *,
        kept: int = FRAMES,
        measure_calibrated: bool = False,
    ) -> None:
        self.recording, self.tuning, self.frame = tuning.of(recording), tuning, frame
        self.oversampling, self._receiver_for, self.calibration = tuning.oversampling, receiver_for, calibration
        if calibration is not None:
            calibration.check_oversampling(self.oversampling)
        self._sync = Synchroniser(self.recording, Cells(frame), self.oversampling)
        self.period, self.level, self.measurements = self._sync.period, 0.0, Measurements(self._sync.cutter, tuning)
        self.found = self.decoded = self.recovered = 0  # The last counts what a calibration of its own has won back.
        self.spans: list[tuple[int, int]] = []  # the start and the length of the first bursts, in the untuned samples
        self.own_calibration: Calibration | None = None
        self.cut_off = False
        self._lost: list[Burst] = []
        self._decoded: list[tuple[Burst, int, Tensor]] = []  # with the instant that decoded, and the data
        self._kept, self._measure_calibrated, self._measure = kept, measure_calibrated, True

    def arrivals(self, *, measure: bool = True, self_calibrate: bool = False) -> Iterator[Arrival]:
        """Lost frames are tried again: uncalibrated, and calibrated on the others."""
        self._measure &= measure
        yield from self._pass(self._found(), self.calibration)
        if self.calibration is not None:
            yield from self._again(None)
        receiver, used = self._receiver_for(self.frame), 0
        self_calibrate = self_calibrate and isinstance(receiver, HwicReceiver)
        while (
            self_calibrate
            and any(map(self._is_whole, self._lost))
            and len(self._decoded) >= max(LEAST_FRAMES, 2 * used)
        ):
            used, lost, self.own_calibration = len(self._decoded), len(self._lost), self.calibrated()
            if not self.own_calibration.empty:
                yield from self._again(self.own_calibration)
            self.recovered += lost - len(self._lost)

    def calibrated(self) -> Calibration:
        """From the first frames that have decoded."""
        bursts, instants, data = (list(column) for column in zip(*self._decoded))
        windows = self._sync.cutter.windows(bursts) / self.level
        sample = partial(self._sync.cutter.sampled, bursts=bursts, instants=torch.tensor(instants))
        frames = Decoded(windows, self.oversampling, 1.0, sample, torch.stack(data))
        return fit_calibration(compensating(self._receiver_for(self.frame)), frames)

    def _found(self) -> Iterator[Burst]:
        for burst in self._sync.bursts():
            self.found, self.cut_off = self.found + 1, self._runs_past_end(burst)
            if len(self.spans) < _SPANS:
                scale = self.tuning.samples_per_symbol / self.oversampling
                self.spans.append((round(burst.start * scale), round(self.period * scale)))
            yield burst

    def _again(self, calibration: Calibration | None) -> Iterator[Arrival]:
        lost, self._lost = self._lost, []
        yield from self._pass(iter(lost), calibration)

    def _pass(self, found: Iterator[Burst], calibration: Calibration | None) -> Iterator[Arrival]:
        for qam, bursts in groupby(found, lambda burst: burst.qam):
            receiver = self._receiver_for(replace(self.frame, qam=qam))
            if isinstance(receiver, HwicReceiver) and receiver.calibration is not calibration:
                receiver = receiver.with_settings(calibration=calibration)
            while batch := list(islice(bursts, self._batch_size())):
                yield from self._decode(batch, receiver, calibration)

    def _batch_size(self) -> int:
        """Small at first, as some callers want only a few frames."""
        samples = max(_FIRST_SAMPLES, bool(self.decoded) * _RECORDED_SAMPLES // max(2, self.oversampling))
        return max(1, samples // self.frame.samples)

    def _is_whole(self, burst: Burst) -> bool:
        return burst.start + PREAMBLE * self.oversampling >= 0 and not self._runs_past_end(burst)

    def _runs_past_end(self, burst: Burst) -> bool:
        return burst.start + self.period > len(self.recording) + self.frame.delay_bins

    def _cuts(self, bursts: list[Burst], calibration: Calibration | None) -> list[Cut]:
        windows = self._sync.cutter.windows(bursts)
        self.level = self.level or float(windows.var(1).mean().sqrt())
        windows = windows if calibration is None else calibration.front_end(windows, self.level or 1.0)
        return self._sync.cutter.cuts(bursts, windows)

    @torch.no_grad()
    def _decode(self, bursts: list[Burst], receiver: Receiver, calibration: Calibration | None) -> Iterator[Arrival]:
        packets, modem, step = Packets(receiver.frame), receiver.modem, self.oversampling
        cuts = self._cuts(bursts, calibration)
        usable: list[Cut] = []
        for cut in cuts:
            if cut.frame(0)[len(_SHIFTS)] or all(cut.frame(shift).any() for shift in _SHIFTS):
                usable.append(cut)
            else:
                self._lost.append(cut.burst)
        for shift in _SHIFTS:
            if not usable:
                break
            if shift == _SHIFTS[1] and isinstance(receiver, HwicReceiver):  # Its wide taps have had their chance.
                receiver = receiver.with_settings(extra_rounds=0)
            reception = receiver(torch.from_numpy(np.stack([cut.frame(shift) for cut in usable])))
            decoded = packets.unpack(reception.bits)
            good = [k for k, packet in enumerate(decoded) if packet]
            self.decoded += len(good)
            if kept := good[: self._kept - len(self._decoded)]:
                sent = modem.framer.waveform(modem.symbols(modem.encode(reception.bits[kept])))
                self._decoded += [
                    (usable[k].burst, usable[k].instant + shift * step, data) for k, data in zip(kept, sent)
                ]
            while self._measure and good and (wanted := good[: self.measurements.wanted]):
                chosen, good = [usable[k] for k in wanted], good[len(wanted) :]
                if calibration is not None and not self._measure_calibrated:
                    chosen = self._cuts([cut.burst for cut in chosen], None)
                self.measurements.add(receiver, chosen, shift, take(reception, torch.tensor(wanted)))
            for cut, packet in zip(usable, decoded):
                if packet:
                    yield Arrival(packet, packets.payload_bytes, cut.burst.start + PREAMBLE * step + cut.instant)
            usable = [cut for cut, packet in zip(usable, decoded) if not packet]
        self._lost += [cut.burst for cut in usable]
