"""From a file to a recording that a radio can play."""

import warnings
from collections.abc import Iterator
from itertools import chain, cycle, repeat
from pathlib import Path

import numpy as np
import scipy.signal

from otsm_torch._compute import Array, pinned
from otsm_torch._files import check_file, file_crc
from otsm_torch._inputs import check_outputs, protecting_inputs
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats import write_recording
from otsm_torch.formats.writing import files_of
from otsm_torch.frames import Modem
from otsm_torch.impairments import Predistorter
from otsm_torch.link.pulse import MAX_OVERSAMPLING, pulse
from otsm_torch.radio.air import preamble
from otsm_torch.radio.packets import MAX_FILE_BYTES, Packets
from otsm_torch.radio.predistort import check_rate, predistorted
from otsm_torch.radio.stated_link import KEY, link_statement
from otsm_torch.settings import FrameFormat, short_name

PEAK = 0.9  # of full scale, which leaves room for a DAC's own interpolation
_SYMBOLS_AT_ONCE = 2**17
_LOOPED_SAMPLES = 2**24  # A loop of up to so many is kept, and not made anew each time.
_TAIL = 32  # symbols of silence, so that a channel's delay does not push the last pilot out of the recording


def _symbols(source: Path, frame: FrameFormat) -> Iterator[Array]:
    packets, modem = Packets(frame), Modem(frame)
    crc, numbers = file_crc(source), range(packets.count(source.stat().st_size))
    at_once = max(1, _SYMBOLS_AT_ONCE // frame.samples)
    for first in numbers[::at_once]:
        frames = modem(packets.read(source, crc, numbers[first : first + at_once]))
        yield np.hstack([np.tile(preamble(frame.qam), (len(frames), 1)), frames.numpy()]).ravel()
    yield np.zeros(_TAIL, complex)


def _shaped(symbols: Iterator[Array], oversampling: int) -> Iterator[Array]:
    taps, carry = oversampling * pulse(oversampling), np.zeros(0, complex)
    for piece in symbols:
        shaped = scipy.signal.upfirdn(taps, piece, oversampling)
        shaped[: len(carry)] += carry
        shaped, carry = np.split(shaped, [len(piece) * oversampling])
        yield shaped


def oversampling_for(predistorter: Predistorter, frame: FrameFormat) -> int:
    """The nearest to the predistorter's own rate that holds the adjacent channels."""
    return min(MAX_OVERSAMPLING, max(4, round(predistorter.sample_rate_hz / frame.sample_rate_hz)))


@pinned
@protecting_inputs()
def transmit(
    source: str | Path,
    output: str | Path,
    frame: FrameFormat,
    oversampling: int = 2,
    datatype: str = "cf32_le",
    dpd: Predistorter | str | Path | None = None,
    peak: float | None = None,
    loop: bool = False,
) -> int:
    """Write a file as a recording of `oversampling` samples a symbol, and return how many frames it holds.

    `peak` is the largest magnitude, at a full scale of 1. It is 0.9 by default. With a predistorter, `dpd`, it is
    that before the predistorter, and by default the one that gives the signal the RMS of its training.

    The `output` may be a FIFO, or "-" for standard output. With `loop`, it gets the recording again and again, until
    its reader stops.

    Example:
        >>> import tempfile
        >>> from otsm_torch.formats import open_recording
        >>> from otsm_torch.learning import learned_receiver
        >>> from otsm_torch.radio import receive
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "note").write_text("hello")
        ...     _ = transmit(f"{folder}/note", f"{folder}/tx.sigmf-meta", FrameFormat())
        ...     recording = open_recording(f"{folder}/tx.sigmf-meta")
        ...     receive(recording, f"{folder}/got", FrameFormat(), learned_receiver).file_bytes
        5
    """
    check_number("oversampling", oversampling, 1, MAX_OVERSAMPLING, whole=True)
    check_file(source := Path(source), MAX_FILE_BYTES)
    check_outputs(*(files := files_of(output)))
    check_choice("loop", loop, (True, False))
    if loop and files:
        raise InputError(f"A loop has no end, so it cannot go to the file {output}. Give output=-, or a FIFO.")
    check_number("peak", PEAK if peak is None else peak, 1e-4, 1 if dpd is None else 1e30)
    if not frame.sizes.pilot_share:
        warnings.warn("These frames have no pilot, so otsm receive cannot decode them. Give them one.", stacklevel=1)
    predistorter, rate = None if dpd is None else Predistorter.load(dpd), frame.sample_rate_hz * oversampling
    if predistorter is not None:
        predistorter.check_symbol_rate(frame.sample_rate_hz)
        check_rate(predistorter, rate, f"Set oversampling={oversampling_for(predistorter, frame)}.")
    if predistorter is not None and peak is None:
        scale = predistorter.rms / frame.mean_power**0.5
    else:
        scale = (peak or PEAK) / max(float(abs(p).max()) for p in _shaped(_symbols(source, frame), oversampling))

    def once() -> Iterator[Array]:
        scaled = (scale * piece for piece in _shaped(_symbols(source, frame), oversampling))
        return scaled if predistorter is None else predistorted(predistorter, scaled, rate)

    count, pieces = Packets(frame).count(source.stat().st_size), once()
    if loop:
        fits = count * frame.samples * oversampling <= _LOOPED_SAMPLES
        pieces = cycle(pieces) if fits else chain.from_iterable(once() for _ in repeat(None))
    description = f"{short_name(frame.waveform).upper()}, {frame.qam}-QAM, {oversampling} samples a symbol"
    write_recording(output, pieces, rate, datatype, description, scale, extra={KEY: link_statement(frame)})
    return count
