"""From a recording back to the file."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from otsm_torch._compute.pinning import pinned
from otsm_torch._files import file_crc, save_figure, scratch_for, write_stamped
from otsm_torch.errors import InputError, check_choice
from otsm_torch.formats.reading import Recording
from otsm_torch.learning.panels import constellations
from otsm_torch.radio.demodulate import Arrival, Demodulator, oversampling_of
from otsm_torch.receivers import Calibration, Receiver
from otsm_torch.settings import FrameFormat

_MAX_CLOCK_ERROR = 1e-3  # A frame further than this from its place belongs to another burst.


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
        measurements: The median of each of `Estimates`, and `evm_percent`, without any calibration.
        calibration: If `receive` calibrated itself: the fields of its `CalibrationReport`, and the `frames_recovered`.
    """

    output: str
    file_bytes: int
    frames: int
    frames_lost: int
    missing_bytes: list[tuple[int, int]]
    frames_of_other_files: int
    recording_cut_off: bool
    clock_error_ppm: float | None
    measurements: dict[str, float]
    calibration: dict[str, Any] | None = None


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
        n, x, y, xx, xy = self._sums
        return float(1e6 * (n * xy - x * y) / (n * xx - x * x)) if n >= 16 and n * xx > x * x else None


def _unused(output: Path) -> Path:
    names = (output.with_name(f"{output.name}{f'.{k}' if k else ''}.partial") for k in count())
    return next(name for name in names if not name.exists())


@pinned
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
    """
    check_choice("self_calibrate", self_calibrate, (True, False))
    if (output := Path(output)).is_dir():
        raise InputError(f"{output} is a folder. Name a file as the output.")
    given = None if calibration is None else Calibration.load(calibration)
    frames = Demodulator(recording, frame, receiver_for, oversampling_of(recording, frame, oversampling), given)
    clock, first, foreign = _Clock(frames.period), None, 0
    with scratch_for(output) as scratch:
        with scratch.open("wb") as file:
            for arrival in frames.arrivals(self_calibrate=self_calibrate):
                packet = arrival.packet
                if first is None:
                    first, missing = arrival, np.ones(-(-packet.file_bytes // arrival.payload_bytes), bool)
                    file.truncate(packet.file_bytes)
                if len({(a.packet.file_crc, a.packet.file_bytes, a.payload_bytes) for a in (first, arrival)}) > 1:
                    foreign += 1
                    continue
                file.seek(packet.sequence * arrival.payload_bytes)
                file.write(packet.payload)
                missing[packet.sequence] = False
                clock.add(first, arrival)
            file.flush()
            os.fsync(file.fileno())
        assert first is not None  # The demodulator raises if nothing arrives.
        size = first.packet.file_bytes
        if not missing.any() and file_crc(scratch) != first.packet.file_crc:
            raise InputError(
                "Every frame arrived, but the file's CRC fails: it changed while it was sent. Send it again."
            )
        output = _unused(output) if missing.any() else output
        scratch.replace(output)
    edges = np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2) * first.payload_bytes
    gaps = [(int(start), min(size, int(stop)) - 1) for start, stop in edges]
    cut_off = bool(missing[-1]) and first.start + (len(missing) - first.packet.sequence - 0.5) * frames.period > len(
        recording
    )
    own = frames.own_calibration
    report = Report(
        str(output),
        size,
        len(missing),
        int(missing.sum()),
        gaps,
        foreign,
        cut_off,
        clock.error_ppm(),
        frames.measurements(),
        None if own is None else asdict(own.report) | {"frames_recovered": frames.recovered},
    )
    write_stamped(output.with_name(f"{output.name}.report.json"), "report", asdict(report))
    if frames.example is not None:
        save_figure(constellations(*frames.example), output.with_name(f"{output.name}.constellation"), ("png",))
    return report
