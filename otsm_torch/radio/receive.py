"""From a recording back to the file."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from otsm_torch._compute import pinned
from otsm_torch._files import file_crc, save_figure, write_stamped
from otsm_torch._inputs import check_outputs, note_inputs, protecting_inputs
from otsm_torch._scratch import scratch_for
from otsm_torch.errors import InputError, check_choice
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.formats import Recording
from otsm_torch.learning.panels import constellations
from otsm_torch.radio.demodulate import Arrival, Demodulator
from otsm_torch.radio.listen import Listener
from otsm_torch.receivers import Receiver
from otsm_torch.receivers.calibrating import check_calibrates
from otsm_torch.settings import FrameFormat

_MAX_CLOCK_ERROR = 1e-3  # A frame further than this from its place belongs to another burst.
_LEAST_TIMED = 16  # frames


@dataclass(frozen=True)
class Report:
    """What `receive` found. NAME.report.json has the same keys.

    Attributes:
        output: Where the bytes are. With any missing, a file that ends in .partial, with zeros in their place.
        file_bytes: The file's length.
        frames: How many frames it was sent in.
        frames_lost: How many of them failed their CRC or were not found.
        missing_bytes: The first and the last byte of each gap.
        frames_of_other_files: These were left out.
        recording_cut_off: Whether the recording ends before the file does.
        clock_error_ppm: How much faster the receiver's clock runs, or None with too few frames.
        measurements: Each of `Estimates`, `sinr_db`, `evm_percent` and the mixers' data-sheet figures, without any
            calibration. The amplifier's are None if the recording clips. With several antennas, each is a list.
        calibration: If `receive` calibrated itself: the fields of its `CalibrationReport`, and the `frames_recovered`.
        undone: Whether the spectrum was `mirrored`, the `shift_hz` of a signal that lay far off the centre, the rate
            that it was `resampled_from_hz`, and the `tones` that were taken out.
        clipped_share: Of the frames' samples, at the converter's full scale.
        dcs_told_apart: If not, the transmitter's carrier leak and the receiver's DC each stand for the sum of both.
    """

    output: str
    file_bytes: int
    frames: int
    frames_lost: int
    missing_bytes: list[tuple[int, int]]
    frames_of_other_files: int
    recording_cut_off: bool
    clock_error_ppm: float | None
    measurements: dict[str, Any]
    calibration: dict[str, Any] | None = None
    undone: dict[str, Any] = field(default_factory=dict)
    clipped_share: float = 0.0
    dcs_told_apart: bool = True


class _Clock:
    """A running regression of where frames arrive against where they should."""

    def __init__(self, period: int) -> None:
        self._period, self._sums = period, np.zeros(5)

    def add(self, first: Arrival, arrival: Arrival) -> None:
        due = (arrival.packet.sequence - first.packet.sequence) * self._period
        late = arrival.start - first.start - due
        if abs(late) <= _MAX_CLOCK_ERROR * (abs(due) + 4 * self._period):
            self._sums += np.array([1, due, late, due * due, due * late], float)

    def error_ppm(self) -> float | None:
        count, due, late, due_squared, product = self._sums
        covariance, variance = count * product - due * late, count * due_squared - due * due
        return float(1e6 * covariance / variance) if count >= _LEAST_TIMED and variance > 0 else None


class _Assembly:
    """The first file whose packets arrive, written as they do."""

    def __init__(self, file: IO[bytes]) -> None:
        self.first: Arrival | None = None
        self._file, self.missing, self.clock = file, np.ones(0, bool), _Clock(1)
        self.foreign, self.runs_past_end = 0, False

    def take(self, frames: Demodulator, self_calibrate: bool) -> None:
        """The clock is read from the attempt that brings the first packet."""
        timed, foreign = self.first is None, 0
        for arrival in frames.arrivals(self_calibrate=self_calibrate):
            packet = arrival.packet
            if self.first is None:
                self.first, self.clock = arrival, _Clock(frames.period)
                self.missing = np.ones(-(-packet.file_bytes // arrival.payload_bytes), bool)
                end = arrival.start + (len(self.missing) - packet.sequence - 0.5) * frames.period
                self.runs_past_end = end > frames.length
                self._file.truncate(packet.file_bytes)
            if arrival.file != self.first.file:
                foreign += 1
                continue
            self._file.seek(packet.sequence * arrival.payload_bytes)
            self._file.write(packet.payload)
            self.missing[packet.sequence] = False
            if timed:
                self.clock.add(self.first, arrival)
        self.foreign = max(self.foreign, foreign)


def _unused(output: Path) -> Path:
    names = (output.with_name(f"{output.name}{f'.{k}' if k else ''}.partial") for k in count())
    return next(name for name in names if not name.exists())


@pinned
@protecting_inputs()
def receive(
    recording: Recording,
    output: str | Path,
    frame: FrameFormat,
    receiver_for: Callable[[FrameFormat], Receiver],
    oversampling: int | None = None,
    calibration: Calibration | str | Path | None = None,
    self_calibrate: bool = True,
) -> Report:
    """Write the first file that the recording holds, with NAME.report.json and NAME.constellation.png beside it.

    `output` is written only if every byte has arrived and the whole file's CRC holds. Frames that a `calibration`
    loses are tried without it. If any are still lost, a compensating receiver calibrates itself on those that decoded,
    and tries them again.

    With several `frame.rx_antennas`, it combines the recording's channel and the next ones, and takes no calibration.
    """
    check_choice("self_calibrate", self_calibrate, (True, False))
    if (output := Path(output)).is_dir():
        raise InputError(f"{output} is a folder. Name a file as the output.")
    if calibration is not None:
        check_calibrates(frame)
    given = None if calibration is None else Calibration.load(calibration)
    note_inputs(*recording.files)
    check_outputs(output, Path(f"{output}.report.json"), Path(f"{output}.constellation.png"))
    listener = Listener(recording, frame, receiver_for, oversampling, given)
    with scratch_for(output) as scratch:
        with scratch.open("wb") as file:
            assembly = _Assembly(file)
            with closing(listener.attempts()) as attempts:
                for frames in attempts:
                    assembly.take(frames, self_calibrate)
                    if assembly.first is not None and not assembly.missing.any():
                        break
            file.flush()
            os.fsync(file.fileno())
        frames, first, missing = listener.best, assembly.first, assembly.missing
        assert first is not None  # The listener raises if nothing arrives.
        size = first.packet.file_bytes
        if not missing.any() and file_crc(scratch) != first.packet.file_crc:
            raise InputError(
                "Every frame arrived, but the file's CRC fails: it changed while it was sent. Send it again."
            )
        output = _unused(output) if missing.any() else output
        scratch.replace(output)
    edges = np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2) * first.payload_bytes
    gaps = [(int(start), min(size, int(stop)) - 1) for start, stop in edges]
    own, (measured, clipped) = frames.own_calibration, listener.measured()
    report = Report(
        output=str(output),
        file_bytes=size,
        frames=len(missing),
        frames_lost=int(missing.sum()),
        missing_bytes=gaps,
        frames_of_other_files=assembly.foreign,
        recording_cut_off=bool(missing[-1]) and assembly.runs_past_end,
        clock_error_ppm=assembly.clock.error_ppm(),
        measurements=measured,
        calibration=None if own is None else asdict(own.report) | {"frames_recovered": frames.recovered},
        undone=frames.tuning.undone(frame.sample_rate_hz),
        clipped_share=clipped,
        dcs_told_apart=all(each.dcs_apart for each in frames.measurements),
    )
    write_stamped(output.with_name(f"{output.name}.report.json"), "report", asdict(report))
    if example := next((each.example for each in frames.measurements if each.example), None):
        save_figure(constellations(*example), output.with_name(f"{output.name}.constellation"), ("png",))
    return report
