"""An amplifier's measured input or output, read whole."""

from pathlib import Path

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.reading import open_recording
from otsm_torch.formats.views import Signal

MAX_SAMPLES = 2**18  # Only so many are used: a few thousand parameters gain nothing from more.


def samples_of(signal: Signal, name: str | Path) -> Array:
    samples = signal.read(0, min(len(signal), MAX_SAMPLES))
    if not abs(samples).max(initial=0) > 1e-30:
        raise InputError(f"{name} holds only zeros in its first {len(samples):,} samples. Check the measurement.")
    return samples


def read_samples(source: str | Path) -> Array:
    """The first 262,144 samples of whatever `open_recording` opens."""
    return samples_of(open_recording(source), source)
