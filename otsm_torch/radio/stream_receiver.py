"""Receiving from a program's own blocks of samples."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.formats.backlog import Arriving
from otsm_torch.formats.recording import SampleType
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.following import Follower
from otsm_torch.radio.listen import given_calibration
from otsm_torch.receivers import Receiver
from otsm_torch.settings import FrameFormat


@dataclass(frozen=True)
class ReceivedFrame:
    """A frame whose CRC holds.

    Attributes:
        sequence: Its number within its file, from 0.
        offset: Where its bytes belong in that file.
        payload: Those bytes.
        file_bytes: The file's length.
        file_crc: The file's CRC-32, which tells one file from another.
        start: The number of its first sample after the preamble, among all that were fed.
    """

    sequence: int
    offset: int
    payload: bytes
    file_bytes: int
    file_crc: int
    start: int


@pinned
class StreamReceiver:
    """Takes the samples of `transmit`'s frames in blocks of any size, and gives the frames that each completes.

    It does all that `receive` does to find the signal, and its memory does not grow. It never drops a frame.

    Args:
        frame: The frame format.
        receiver_for: Gives the receiver for a frame format, as `learned_receiver` does.
        sample_rate_hz: Of the samples. By default, two a symbol.
        calibration: Of the two radios, or its file.
        self_calibrate: Whether a compensating receiver that loses frames calibrates itself, and tries them again.
            They then come out of order.

    Example:
        >>> import tempfile
        >>> from otsm_torch.formats import read_samples
        >>> from otsm_torch.learning import learned_receiver
        >>> from otsm_torch.radio import transmit
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "note").write_text("hello")
        ...     _ = transmit(f"{folder}/note", f"{folder}/tx.cf32", FrameFormat())
        ...     samples = read_samples(f"{folder}/tx.cf32")
        >>> receiver = StreamReceiver(FrameFormat(), learned_receiver)
        >>> receiver.feed(samples[:5000]), [each.payload for each in receiver.feed(samples[5000:])]
        ([], [b'hello'])
    """

    def __init__(
        self,
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        sample_rate_hz: float | None = None,
        calibration: Calibration | str | Path | None = None,
        self_calibrate: bool = True,
    ) -> None:
        rate = 2 * frame.sample_rate_hz if sample_rate_hz is None else sample_rate_hz
        check_number("sample_rate_hz", rate, 1, 1e12)
        check_choice("self_calibrate", self_calibrate, (True, False))
        recording = Arriving.named("what was fed", SampleType.named("cf32_le"), rate, frame.rx_antennas)
        self._follower = Follower(recording, frame, receiver_for, None, given_calibration(calibration, frame))
        self._frame, self._self_calibrate = frame, self_calibrate

    def feed(self, samples: Any) -> list[ReceivedFrame]:
        """The next complex samples, as an array or a tensor: `[time]`, or `[antennas, time]` if there are several."""
        values = samples.numpy(force=True) if isinstance(samples, Tensor) else np.asarray(samples)
        antennas = self._frame.rx_antennas
        if values.size and (values.dtype.kind != "c" or np.atleast_2d(values).shape[:-1] != (antennas,)):
            shape = "[time]" if antennas == 1 else f"[{antennas}, time]"
            raise InputError(
                f"feed takes complex samples of shape {shape}, not {values.dtype} of {list(values.shape)}."
            )
        if not np.isfinite(stored := values.T.astype("<c8")).all():
            raise InputError("These samples hold NaN or infinite values, and were not taken. Replace those by zeros.")
        self._follower.add(0, [stored.tobytes()])
        return self._frames(ended=False)

    def finish(self) -> list[ReceivedFrame]:
        """After the last block: any frame that ends with it, or is cut off but still decodes."""
        return self._frames(ended=True)

    def _frames(self, *, ended: bool) -> list[ReceivedFrame]:
        if (frames := self._follower.step(ended=ended)) is None:
            return []
        period, found = (self._frame.samples + PREAMBLE) * self._follower.listener.rate, []
        for arrival in frames.arrivals(measure=False, self_calibrate=self._self_calibrate):
            packet, start = arrival.packet, round(arrival.place * period)
            offset = packet.sequence * arrival.payload_bytes
            found.append(
                ReceivedFrame(packet.sequence, offset, packet.payload, packet.file_bytes, packet.file_crc, start)
            )
        return found
