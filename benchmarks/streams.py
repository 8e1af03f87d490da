"""Receiving from pipes: python -m benchmarks.streams [SECTION ...]. The sections are pipe, live and delay."""

import multiprocessing
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Job, compared, line, run_sections, spread
from otsm_torch import ChannelModel, FrameFormat
from otsm_torch.evaluation import build_receiver
from otsm_torch.radio import Status, impair, receive, transmit
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.recordings import open_recording, open_stream

FRAME = FrameFormat()
PERIOD = 2 * (FRAME.samples + PREAMBLE)  # samples
_MINUTE, _BLOCK_BYTES = 60.0, 2**18  # a HackRF's and an RTL-SDR's transfers have this size
_receiver_for: Any = cache(partial(build_receiver, "mtl_hwic"))


@contextmanager
def _recorded(size: int, ending: str) -> Iterator[tuple[Path, Path]]:
    """A random file after typical radios and the default channel at an Es/N0 of 25 dB, and a FIFO."""
    with tempfile.TemporaryDirectory() as name:
        (sent := Path(name, "sent")).write_bytes(np.random.default_rng(0).bytes(size))
        transmit(sent, clean := Path(name, "tx.sigmf-meta"), FRAME)
        impair(
            open_recording(clean), heard := Path(name, f"rx.{ending}"), FRAME, ChannelModel(), "typical", 25, peak=0.9
        )
        os.mkfifo(fifo := Path(name, f"fifo.{ending}"))
        receive(open_recording(heard, 20e6), Path(name, "got"), FRAME, _receiver_for)
        yield heard, fifo


def pipe() -> None:
    with _recorded(10**6, "cf32") as (heard, fifo):
        rest = heard.with_name("got"), FRAME, _receiver_for

        def piped() -> None:
            with subprocess.Popen(["cp", heard, fifo]), open_stream(fifo, 20e6) as stream:
                receive(stream, *rest, status=lambda _: None)

        frames = heard.stat().st_size // 8 // PERIOD
        from_file = Job(lambda: receive(open_recording(heard, 20e6), *rest), frames)
        line("receive, a pipe over a file", compared(Job(piped, frames), from_file, 0, 7), "0.9")


def _play(samples: bytes, fifo: Path, bytes_a_second: float) -> None:
    """In a loop, at a radio's pace."""
    with suppress(BrokenPipeError), fifo.open("wb") as file:
        due = time.monotonic()
        while True:
            for first in range(0, len(samples), _BLOCK_BYTES):
                due += file.write(samples[first : first + _BLOCK_BYTES]) / bytes_a_second
                time.sleep(max(0.0, due - time.monotonic()))


def _until_stopped(fifo: Path, frame: FrameFormat, status: Callable[[Status], None]) -> None:
    with warnings.catch_warnings(action="ignore"), suppress(KeyboardInterrupt):
        _receiver_for(frame)
        with open_stream(fifo, 2 * frame.sample_rate_hz) as stream:
            receive(stream, fifo.with_name("got"), frame, _receiver_for, status=status)


def _held(samples: bytes, fifo: Path, symbol_rate_hz: float) -> list[float] | None:
    """How far behind it was at each step of a minute, or None if it lost a frame."""
    player = multiprocessing.get_context("fork").Process(target=_play, args=(samples, fifo, 4 * symbol_rate_hz))
    player.start()
    steps: list[tuple[float, Status]] = []

    def note(status: Status) -> None:
        steps.append((time.monotonic() - began, status))
        if status.frames_dropped or status.seconds > _MINUTE:
            raise KeyboardInterrupt

    began = time.monotonic()
    _until_stopped(fifo, FrameFormat(sample_rate_hz=symbol_rate_hz), note)
    player.join()
    last = steps[-1][1]
    return None if last.frames_dropped or last.frames_failed else [now - status.seconds for now, status in steps]


def live() -> None:
    """8-bit samples, two a symbol. The loop lacks the file's last frame, so `receive` never ends by itself."""
    with _recorded(10**5, "ci8") as (heard, fifo):
        samples = heard.read_bytes()[: (heard.stat().st_size // 2 // PERIOD - 1) * 2 * PERIOD]
        for megabaud in range(10, 0, -1):
            if behind := _held(samples, fifo, megabaud * 1e6):
                line("held for a minute without loss", f"{megabaud} Mbaud, {spread(behind, 2)} s behind")
                return


def delay() -> None:
    """Each frame is written once the one before has been stored."""
    with _recorded(10**5, "cf32") as (heard, fifo), open(os.open(fifo, os.O_RDWR), "wb") as file:
        samples, tail, seconds = heard.read_bytes(), 8 * 64, list[float]()
        written, stored = [time.monotonic()], 0

        def write_next(status: Status) -> None:
            nonlocal stored
            if status.frames - status.frames_missing > stored:
                stored += 1
                seconds.append(time.monotonic() - written[-1])
                file.write(samples[8 * PERIOD * stored + tail :][: 8 * PERIOD])
                file.flush()
                written.append(time.monotonic())

        with open_stream(fifo, 20e6) as stream:
            file.write(samples[: 8 * PERIOD + tail])
            file.flush()
            receive(stream, heard.with_name("got"), FRAME, _receiver_for, status=write_next)
    line("from a frame's last sample to its bytes, ms", spread([1e3 * each for each in seconds[1:]]))


if __name__ == "__main__":
    run_sections(pipe, live, delay)
