"""From a recording or a stream back to the file."""

import os
import time
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from otsm_torch._compute import pinned
from otsm_torch._files import file_crc, save_figure, write_stamped
from otsm_torch._inputs import check_outputs, note_inputs, protecting_inputs
from otsm_torch._scratch import scratch_for
from otsm_torch.errors import InputError, check_choice
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.formats import Recording, Stream
from otsm_torch.formats.backlog import Arriving
from otsm_torch.learning.panels import constellations
from otsm_torch.radio.assembly import Assembly
from otsm_torch.radio.following import HURRY_SECONDS, Follower
from otsm_torch.radio.listen import Listener, given_calibration
from otsm_torch.receivers import Receiver
from otsm_torch.settings import FrameFormat

# To measure a frame for the status takes some tenths of a second. So it is done rarely, above all while samples wait.
_GLANCE_SECONDS, _BUSY_GLANCE_SECONDS = 5.0, 30.0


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
        frames_not_retried: Those that failed and got no retries, because a live source was faster than the receiver.
        frames_dropped: Those that were not looked at, for the same reason. A later copy may have filled their gaps.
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
    frames_not_retried: int = 0
    frames_dropped: int = 0


@dataclass(frozen=True)
class Status:
    """How far `receive` has come with a stream.

    Attributes:
        seconds: Of samples so far.
        frames: Of the file, or 0 until one of them has decoded.
        frames_missing: Of those.
        frames_failed: That were found, and have not decoded.
        frames_dropped: Because a live source was faster than the receiver.
        snr_db: Of a recent frame, or None.
        cfo_hz: Likewise.
    """

    seconds: float
    frames: int
    frames_missing: int
    frames_failed: int
    frames_dropped: int
    snr_db: float | None = None
    cfo_hz: float | None = None


def _unused(output: Path) -> Path:
    names = (output.with_name(f"{output.name}{f'.{k}' if k else ''}.partial") for k in count())
    return next(name for name in names if not name.exists())


def _take_file(listener: Listener, assembly: Assembly, self_calibrate: bool) -> None:
    """In one tuning after another."""
    with closing(listener.attempts()) as attempts:
        for frames in attempts:
            assembly.take(frames, self_calibrate)
            if assembly.whole:
                return


def _take_stream(
    follower: Follower,
    stream: Stream,
    assembly: Assembly,
    self_calibrate: bool,
    status: Callable[[Status], None] | None,
) -> None:
    """The frames that are new at each step."""
    glanced, shown = 0.0, tuple[float, ...]()
    for frames in follower.steps(stream):
        if frames is not None:
            assembly.take(frames, self_calibrate and not stream.live)  # That would take seconds.
        if status is not None:
            pause = _BUSY_GLANCE_SECONDS if stream.seconds_behind > HURRY_SECONDS else _GLANCE_SECONDS
            if frames is not None and (not shown or time.monotonic() - glanced > pause):
                glanced, shown = time.monotonic(), frames.meter.glance()
            counts = len(assembly.missing), int(assembly.missing.sum()), *follower.losses
            status(Status(len(follower.recording) / stream.sample_rate_hz, *counts, *shown))
        if assembly.whole:
            return


@pinned
@protecting_inputs()
def receive(
    recording: Recording | Stream,
    output: str | Path,
    frame: FrameFormat,
    receiver_for: Callable[[FrameFormat], Receiver],
    oversampling: int | None = None,
    calibration: Calibration | str | Path | None = None,
    self_calibrate: bool = True,
    status: Callable[[Status], None] | None = None,
) -> Report:
    """Write the first file that the recording holds, with NAME.report.json and NAME.constellation.png beside it.

    `output` is written only if every byte has arrived and the whole file's CRC holds. Frames that a `calibration`
    loses are tried without it. If any are still lost, a compensating receiver calibrates itself on those that decoded,
    and tries them again. Ctrl-C leaves what has arrived, with its report.

    A stream is decoded as it comes, and is read only until the file is whole. `status` hears of it at each step.

    With several `frame.rx_antennas`, it combines the recording's channel and the next ones, and takes no calibration.
    """
    check_choice("self_calibrate", self_calibrate, (True, False))
    if (output := Path(output)).is_dir():
        raise InputError(f"{output} is a folder. Name a file as the output.")
    link = frame, receiver_for, oversampling, given_calibration(calibration, frame)
    note_inputs(*recording.files)
    check_outputs(output, Path(f"{output}.report.json"), Path(f"{output}.constellation.png"))
    if isinstance(recording, Stream):
        follower = Follower(Arriving.of(recording), *link)
        listener, diagnosis = follower.listener, follower.diagnosis
        take = partial(_take_stream, follower, recording, status=status)
    else:
        listener = Listener(recording, *link)
        take, diagnosis = partial(_take_file, listener), listener.diagnosis
    stop: BaseException | None = None
    with scratch_for(output) as scratch:
        with scratch.open("wb") as file:
            try:
                take(assembly := Assembly(file), self_calibrate)
            except (KeyboardInterrupt, InputError, OSError) as error:
                if assembly.first is None or (isinstance(error, Exception) and not isinstance(recording, Stream)):
                    raise
                stop = error
            file.flush()
            os.fsync(file.fileno())
        if assembly.first is None:
            raise InputError(diagnosis())
        if assembly.whole and file_crc(scratch) != assembly.first.packet.file_crc:
            raise InputError(
                "Every frame arrived, but the file's CRC fails: it changed while it was sent. Send it again."
            )
        output = output if assembly.whole else _unused(output)
        scratch.replace(output)
    report = _reported(output, assembly, listener)
    if stop is not None:
        arrived = f"{report.frames - report.frames_lost} of {report.frames} frames"
        warnings.warn(f"The {arrived} so far are in {output}, and {output}.report.json lists any gaps.", stacklevel=1)
        raise stop
    return report


def _reported(output: Path, assembly: Assembly, listener: Listener) -> Report:
    """It is saved too, with the plot."""
    assert assembly.first is not None
    frames, (measured, clipped) = listener.best, listener.measured()
    own = frames.own_calibration
    report = Report(
        output=str(output),
        file_bytes=assembly.first.packet.file_bytes,
        frames=len(assembly.missing),
        frames_lost=int(assembly.missing.sum()),
        missing_bytes=assembly.gaps(),
        frames_of_other_files=assembly.foreign,
        recording_cut_off=assembly.is_cut_off(),
        clock_error_ppm=assembly.clock.error_ppm(),
        measurements=measured,
        calibration=None if own is None else asdict(own.report) | {"frames_recovered": frames.recovered},
        undone=frames.tuning.undone(listener.frame.sample_rate_hz),
        clipped_share=clipped,
        dcs_told_apart=all(each.dcs_apart for each in frames.meter.measured()),
        frames_not_retried=frames.not_retried,
        frames_dropped=frames.dropped,
    )
    write_stamped(output.with_name(f"{output.name}.report.json"), "report", asdict(report))
    if example := next((each.example for each in frames.meter.measured() if each.example), None):
        save_figure(constellations(*example), output.with_name(f"{output.name}.constellation"), ("png",))
    return report
