"""Guessing the type of raw samples from their values."""

from pathlib import Path

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.formats.recording import LARGEST, SampleType

COMMON_TYPES = ("cf32_le", "ci16_le", "ci8", "cu8", "ci16_be", "cf32_be", "cf64_le", "cu16_le", "ci32_le")
_PLACES, _BYTES, _RUN = 16, 2**14, 256


def _bits_per_byte(stored: Array, kind: SampleType) -> float:
    """What a coder would spend on the values if each run of them were Gaussian. The right type makes that least."""
    parts = stored.view(kind.part)
    with np.errstate(all="ignore"):
        values = parts.astype(float) - kind.zero
        if not (abs(values) < 1e12).all():
            return np.inf
        variance = np.mean(values**2, 1, keepdims=True) + (1e-300 if kind.part.kind == "f" else 0.2)
        steps = np.ones(1)
        if kind.part.kind == "f":  # A float has finer steps near 0, but an exact 0 should not cost without limit.
            steps = np.maximum(np.spacing(abs(parts)), np.sqrt(variance) * 2.0**-16 * float(np.finfo(kind.part).eps))
        return float(np.mean(np.log2(2 * np.pi * np.e * variance) / 2 - np.log2(steps))) / kind.part.itemsize


def _probe(source: Path | Array) -> Array:
    """Runs from all over a file or its bytes, but for those of digital silence, which every type explains."""
    every = np.memmap(source, mode="r") if isinstance(source, Path) else source
    size = len(every) // _RUN * _RUN
    starts = np.unique(np.linspace(0, max(0, size - _BYTES), _PLACES).astype(int) // _RUN * _RUN)
    stored = np.concatenate([np.array(every[start : start + min(size, _BYTES)]) for start in starts])
    runs = stored.reshape(-1, _RUN)
    return runs[runs.any(1)]


def is_absurd(source: Path | Array, kind: SampleType) -> bool:
    """Whether more floats are NaN or huge than a fault of the recording would explain."""
    parts = _probe(source).view(kind.part)
    with np.errstate(invalid="ignore"):
        return kind.part.kind == "f" and parts.size > 100 and float(np.mean(~(abs(parts) < LARGEST))) > 0.02


def datatype_costs(source: Path | Array) -> dict[str, float]:
    """In bits a byte."""
    stored = _probe(source)
    return {name: _bits_per_byte(stored, SampleType.named(name)) if len(stored) else 0.0 for name in COMMON_TYPES}


def likeliest_datatype(source: Path | Array) -> str:
    costs = datatype_costs(source)
    return min(costs, key=costs.__getitem__)
