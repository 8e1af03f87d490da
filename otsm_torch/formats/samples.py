"""An amplifier's measured input or output, read into memory."""

from pathlib import Path

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.reading import open_recording
from otsm_torch.formats.views import Signal

MAX_SAMPLES = 2**18  # Only so many are used: a few thousand parameters gain nothing from more.


def around_peak(signal: Signal, within: range) -> range:
    """As many of these indices as are used, with the signal's highest peak among them."""
    if len(within) <= MAX_SAMPLES:
        return within
    peaks = []
    for first in within[::MAX_SAMPLES]:
        magnitudes = abs(signal.read(first, min(MAX_SAMPLES, within.stop - first)))
        peaks.append((magnitudes.max(), first + int(magnitudes.argmax())))
    middle = max(peaks, key=lambda peak: peak[0])[1]
    first = min(max(within.start, middle - MAX_SAMPLES // 2), within.stop - MAX_SAMPLES)
    return range(first, first + MAX_SAMPLES)


def samples_of(signal: Signal, name: str | Path, indices: range | None = None) -> Array:
    """By default, those around the highest peak."""
    indices = around_peak(signal, range(len(signal))) if indices is None else indices
    samples = signal.read(indices.start, len(indices))
    if not abs(samples).max(initial=0) > 1e-30:
        raise InputError(
            f"{name} holds only zeros in the {len(samples):,} samples that are used. Check the measurement."
        )
    return samples


def read_samples(source: str | Path) -> Array:
    """The first 262,144 samples of whatever `open_recording` opens."""
    recording = open_recording(source)
    return samples_of(recording, source, range(min(len(recording), MAX_SAMPLES)))
