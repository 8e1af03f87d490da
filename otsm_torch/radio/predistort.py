"""Applying a predistorter to a recording of any length."""

import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.fft
import torch

from otsm_torch._compute import Array, from_band, limited, pinned, to_band
from otsm_torch._inputs import note_inputs, protecting_inputs
from otsm_torch.errors import InputError
from otsm_torch.formats import Recording, write_recording
from otsm_torch.impairments import Predistorter
from otsm_torch.impairments.behaviour import spacing_of
from otsm_torch.metrics import decibels

_BLOCK = 2**16
_MOST_SPACING = 16  # of the recording's rate over the predistorter's
_CANCELLED_DB = -18  # of the signal's power, which cancelling peaks may take without a warning


def check_rate(predistorter: Predistorter, rate_hz: float, fix: str) -> None:
    ratio = rate_hz / predistorter.bandwidth_hz
    text = f"At {rate_hz:g} samples a second the recording holds {ratio:.2g} times the predistorter's bandwidth"
    if ratio < 1.5 or rate_hz > _MOST_SPACING * predistorter.sample_rate_hz:
        raise InputError(f"{text}, and predistortion needs about 5. {fix}")
    if ratio < 2.9:
        warnings.warn(f"{text}, so only part of the adjacent channels is corrected. {fix}", stacklevel=1)


def _windows(pieces: Iterable[Array], block: int, margin: int) -> Iterator[Array]:
    """Blocks with a margin on either side, which is silence past the ends."""
    held = np.zeros(margin, complex)
    for piece in pieces:
        held = np.r_[held, piece]
        while len(held) >= block + 2 * margin:
            yield held[: block + 2 * margin]
            held = held[block:]
    yield np.pad(held, (0, margin))


def predistorted(predistorter: Predistorter, pieces: Iterable[Array], rate_hz: float) -> Iterator[Array]:
    """A slower recording is predistorted at a multiple of its rate, so that what it cannot hold does not alias."""
    spacing = spacing_of(rate_hz, predistorter.sample_rate_hz)
    factor, margin, peak = math.ceil(1 / spacing), math.ceil(predistorter.reach * spacing), predistorter.drive_peak
    energy = taken = 0.0
    for window in _windows(pieces, scipy.fft.next_fast_len(_BLOCK + 2 * margin) - 2 * margin, margin):
        length = scipy.fft.next_fast_len(len(window))
        samples = torch.from_numpy(np.pad(window / peak, (0, length - len(window))))[None]
        with torch.no_grad():
            given = samples if factor == 1 else from_band(to_band(samples), factor * length)
            wanted = predistorter.cancelled(given, factor * spacing)
            drive = predistorter.inverted(wanted, factor * spacing)
            drive = drive if factor == 1 else limited(from_band(to_band(drive, length // 2), length), 1 - 1e-6)
        energy, taken = energy + float(given.norm()) ** 2, taken + float((given - wanted).norm()) ** 2
        yield peak * drive[0, margin : len(window) - margin].numpy()
    if energy and (share_db := decibels(taken / energy)) > _CANCELLED_DB:
        warnings.warn(
            f"The signal is stronger than the amplifier can send, and cancelling its peaks adds an error of "
            f"{share_db:.0f} dB. Scale it to the RMS of the predistorter's training, {predistorter.rms:.3g}, or less.",
            stacklevel=1,
        )


@pinned
@protecting_inputs()
def predistort(recording: Recording, output: str | Path, dpd: Predistorter | str | Path) -> None:
    """Write the recording as the amplifier should get it: on the same scale, as long, and with no delay.

    A recording that does not state its sample rate is taken to have the predistorter's. Memory does not grow with it.
    """
    note_inputs(*recording.files)
    predistorter = Predistorter.load(dpd)
    rate = recording.sample_rate_hz or predistorter.sample_rate_hz
    check_rate(predistorter, rate, f"Check sample_rate_hz, or resample to {predistorter.sample_rate_hz:g}.")
    pieces = (recording.read(first, min(_BLOCK, len(recording) - first)) for first in range(0, len(recording), _BLOCK))
    write_recording(output, predistorted(predistorter, pieces, rate), rate, description="Predistorted", like=recording)
