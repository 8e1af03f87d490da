"""Named numeric arrays in NumPy's .npz and MATLAB's .mat files. Nothing is ever unpickled."""

import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from otsm_torch._compute import Array
from otsm_torch._files import atomic, check_file
from otsm_torch.errors import InputError
from otsm_torch.formats.matlab import read_mat

MAX_ARRAY_FILE_BYTES = 128 * 2**20
MAX_ARRAY_ENTRIES = 2**26  # in all, once unpacked: a small compressed file can hold huge arrays
_DAMAGE = (
    *(ValueError, TypeError, OSError, IndexError, KeyError, EOFError, SyntaxError, RuntimeError, ArithmeticError),
    *(
        zlib.error,
        struct.error,
        AttributeError,
        UnboundLocalError,
        MemoryError,
        zipfile.BadZipFile,
        tokenize.TokenError,
        scipy.io.matlab.MatReadError,
    ),
)

Arrays = dict[str, Array | None]


def _fitting(sizes: dict[str, float]) -> list[str]:
    """The names that fit under the limit, the smallest first."""
    names = sorted(sizes, key=sizes.__getitem__)
    return [name for name, total in zip(names, np.cumsum([sizes[n] for n in names])) if total <= MAX_ARRAY_ENTRIES]


def _read_npz(path: Path) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        members, sizes = {m.removesuffix(".npy"): m for m in archive.namelist() if m.endswith(".npy")}, {}
        for name, member in members.items():
            with archive.open(member) as file:
                first = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(file)
            if dtype.kind in "biufc":
                sizes[name] = float(math.prod(shape))
        names = _fitting(sizes)
        return {n: np.lib.format.read_array(archive.open(m)) if n in names else None for n, m in members.items()}


def check_array_name(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"The name {path} does not say which format it is. End it in .npz or .mat.")


def read_variables(path: Path) -> dict[str, Any]:
    """Every variable of the file, as it is stored. One that is over the size limit is None."""
    check_file(path, MAX_ARRAY_FILE_BYTES)
    check_array_name(path)
    is_mat = path.suffix.lower() == ".mat"
    try:
        return read_mat(path, 16 * MAX_ARRAY_ENTRIES) if is_mat else _read_npz(path)
    except _DAMAGE as error:
        kind, fix = ("a MAT file", "MATLAB's save") if is_mat else ("an .npz file", "numpy.savez")
        raise InputError(f"{path} is cut off, or is not {kind} ({error}). Save it with {fix}.") from error


def numeric(value: Any, convert: Callable[[Array], Array] = lambda part: part) -> Array | None:
    """A variable as a numeric array, or None if it is none. `convert` acts on it, or on each of its two fields."""
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names == ("real", "imag") and all(value[part].dtype.kind in "iuf" for part in ("real", "imag")):
        return convert(value["real"]) + 1j * convert(value["imag"])
    return convert(value) if value.dtype.kind in "biufc" else None


def read_arrays(path: Path) -> Arrays:
    """Every variable of the file. One that is not a numeric array, or is over the size limit, is None."""
    return {name: numeric(value) for name, value in read_variables(path).items()}


def write_arrays(path: Path, arrays: dict[str, Array]) -> None:
    check_array_name(path)
    with atomic(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, allow_pickle=False, **arrays)
