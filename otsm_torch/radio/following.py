"""Decoding samples as they come: finding the signal in the newest of them, and then following it."""

import math
import time
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from functools import lru_cache
from itertools import islice
from typing import Any

from otsm_torch.estimators.calibration import Calibration
from otsm_torch.formats import Stream
from otsm_torch.formats.backlog import Arriving
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.demodulate import Demodulator
from otsm_torch.radio.listen import Listener, is_noise
from otsm_torch.receivers import Receiver
from otsm_torch.settings import FrameFormat

_STEP_SAMPLES = 2**22  # the most that are taken at once: nearly a full batch
HURRY_SECONDS = 0.25  # behind a live source, from which frames get no retries
_TRIED = 8  # frames that choose between the tunings
_HISTORY_FRAMES, _TELLING_FRAMES = 128, 16  # kept until one decodes, and looked at to say why none does
_HOPELESS_FRAMES, _PUZZLED_SECONDS = 128, 5.0
_ALIGNED = 128  # samples. A window that starts there starts at a sample of any other datatype too.


class Follower:
    """Samples are added to `recording`, and `step` looks at them. The tuning that first decodes a frame is kept."""

    def __init__(
        self,
        recording: Arriving,
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        oversampling: int | None,
        calibration: Calibration | None,
    ) -> None:
        self.recording, self._link = recording, (frame, lru_cache(receiver_for), oversampling, calibration)
        self.listener = Listener(recording, *self._link)
        self._period = math.ceil((frame.samples + PREAMBLE) * self.listener.rate)
        self.frames: Demodulator | None = None
        self._failed = 0  # frames that were found before any decoded
        self._searched, self._due = 0, 0
        self._telling = -1.0, 0.0, (0, 0)  # the window with most preambles, or else with most power, and its span

    @property
    def losses(self) -> tuple[int, int]:
        """The frames that were found and have not decoded, and those that were dropped."""
        frames = self.frames
        return (self._failed, 0) if frames is None else (frames.found - frames.decoded, frames.dropped)

    def add(self, dropped: int, blocks: list[bytes]) -> None:
        self.recording.add(dropped, [])
        if dropped:
            self._searched = len(self.recording)
            if self.frames is not None:
                self.frames.skip()
        self.recording.add(0, blocks)

    def step(self, *, ended: bool, hurried: bool = False) -> Demodulator | None:
        """What has new frames to give. Take all of them before the next step."""
        if self.frames is None and len(self.recording) and (ended or len(self.recording) >= self._due):
            self._search(ended, hurried)
        if (frames := self.frames) is None or not (ended or len(self.recording) >= frames.due):
            return None
        frames.growing, frames.hurried = not ended, hurried
        self.recording.keep(*frames.still_wanted())
        return frames

    def _listened(self, start: int, count: int, **settings: Any) -> tuple[Listener, int]:
        """After its attempts on this window. Also how long the window would be once one more frame is whole."""
        listener, dues = Listener(self.recording.excerpt(start, count), *self._link, **settings), []
        with closing(listener.attempts()) as attempts:
            for frames in attempts:
                decoded = len(list(islice(frames.arrivals(measure=False), _TRIED)))
                dues.append(frames.due)
                if decoded and decoded >= min(_TRIED, frames.found):
                    break
        return listener, min(dues)

    def _search(self, ended: bool, hurried: bool) -> None:
        start, stop = self._searched // _ALIGNED * _ALIGNED, len(self.recording)
        listener, due = self._listened(start, stop - start, growing=not ended, hurried=hurried)
        oldest = max(0, start - _HISTORY_FRAMES * self._period)
        if listener.has_decoded:
            self.frames = self.listener.follow(listener, oldest)
            return
        self._failed += listener.found
        first = max(0, min(start, stop - _TELLING_FRAMES * self._period)) // _ALIGNED * _ALIGNED
        power = float(self.recording.read(max(start, stop - self._period), min(self._period, stop - start)).var())
        self._telling = max(self._telling, (min(listener.found, 1), power, (first, stop - first)))
        self._searched, self._due = max(self._searched, stop - self._period * 9 // 8), start + due
        self.recording.keep([self._telling[2]], oldest)

    def diagnosis(self) -> str:
        if not len(self.recording):
            return f"No samples came from {self.recording.path}. Check the program that should send them."
        return self._listened(*self._telling[2])[0].diagnosis()

    def steps(self, stream: Stream) -> Generator[Demodulator | None, None, None]:
        """Until the stream ends, and at least five times a second while it is idle."""
        began, warned = time.monotonic(), False
        while (taken := stream.take(_STEP_SAMPLES * self.recording.stride // stream.channels)) is not None:
            self.add(*taken)
            late = stream.seconds_behind + sum(map(len, taken[1])) / self.recording.stride / stream.sample_rate_hz
            yield self.step(ended=False, hurried=stream.live and late > HURRY_SECONDS)
            if self.frames is None and self._failed >= _HOPELESS_FRAMES and not stream.live:
                return
            if self.frames is None and not warned and self._is_puzzling(time.monotonic() - began):
                warned = True
                warnings.warn(f"{self.diagnosis()} The search goes on.", stacklevel=1)
        yield self.step(ended=True)

    def _is_puzzling(self, seconds: float) -> bool:
        """Whether there has long been a signal, and no frame."""
        start, count = self._telling[2]
        enough = seconds > _PUZZLED_SECONDS and count >= _TELLING_FRAMES * self._period and self._telling[1] > 0
        return enough and not is_noise(self.recording.excerpt(start, count))
