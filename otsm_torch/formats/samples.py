"""An amplifier's measured input or output, from any of the formats that benches produce."""

from pathlib import Path

import numpy as np

from otsm_torch._compute.kernels import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.arrays import read_arrays
from otsm_torch.formats.reading import open_recording
from otsm_torch.formats.tables import read_table

MAX_SAMPLES = 2**18  # Only so many are used: a few dozen coefficients gain nothing from more.


def _read_mat(path: Path, variable: str) -> Array:
    arrays = {n: np.squeeze(v) for n, v in read_arrays(path).items() if v is not None and v.size > 2}
    if not variable and {name.lower() for name in arrays} == {"i", "q"}:
        real, imag = (arrays[name] for name in sorted(arrays, key=str.lower))
        arrays = {"iq": real + 1j * imag} if real.shape == imag.shape else {}
    found = {
        n: v if v.dtype.kind == "c" else v @ [1, 1j]
        for n, v in arrays.items()
        if (v.dtype.kind == "c" and v.ndim == 1) or (v.dtype.kind in "fiu" and v.shape[1:] == (2,))
    }
    if variable in found or (not variable and len(found) == 1):
        return found[variable or next(iter(found))].astype(complex)
    raise InputError(f"{path} holds these complex vectors: {', '.join(found) or 'none'}. Name one, as {path}:NAME.")


def read_samples(source: str | Path) -> Array:
    """From CSV, .mat (as FILE.mat:NAME if it holds several vectors), .npy, SigMF or raw samples."""
    name, marker, variable = str(source).partition(".mat:")
    path = Path(name + marker[:-1])
    if path.suffix.lower() == ".mat":
        samples = _read_mat(path, variable)
    elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
        samples = read_table(path)
    else:
        recording = open_recording(path)
        samples = recording.read(0, min(len(recording), MAX_SAMPLES))
    if not (abs(samples) < 1e30).all() or not abs(samples[:MAX_SAMPLES]).max() > 1e-30:
        raise InputError(f"{path} holds NaN or infinite samples, or only zeros. Check the measurement.")
    return samples[:MAX_SAMPLES]
