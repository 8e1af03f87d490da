"""The numeric arrays in MATLAB's files, those in structs under dotted names, and short texts. Objects are passed over.

Each array has MATLAB's own class. NumPy has no complex integers, so those have the fields "real" and "imag".
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

Named = Iterator[tuple[str, Any]]
_DEEPEST = 8
_HEADER = 128
_MATRIX, _COMPRESSED, _NUMBER_TYPES = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # types of elements
_SPARSE, _OBJECT, _PLAIN_CLASSES, _COMPLEX = 5, 17, range(4, 16), 0x800  # classes of arrays, and a flag
_LONGEST_TEXT = 256
_NOT_ARRAYS = (b"cell", b"function_handle")


def _fields(name: str, value: Any, depth: int = 0) -> Named:
    if type(value) is np.ndarray and value.dtype.names and value.size == 1 and depth < _DEEPEST:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item(), depth + 1)
    else:
        yield name, value


def _of_class(values: Any, in_class: Any) -> Any:
    """MATLAB stores whole doubles in any integer type that holds them, and SciPy reads complex integers as floats."""
    if not all(type(each) is np.ndarray and each.dtype.kind in "iufc" for each in (values, in_class)):
        return values
    if not np.iscomplexobj(values):
        return in_class
    if in_class.dtype.kind in "fc":
        return values
    pairs = np.empty(values.shape, [("real", in_class.dtype), ("imag", in_class.dtype)])
    pairs["real"], pairs["imag"] = values.real, values.imag
    return pairs


def _check_matrix(body: memoryview, order: str) -> None:
    """SciPy crashes on numbers of an unknown type. A compressed variable has a checksum, and a plain one has none."""
    kinds, offset = [], 0
    while offset < len(body):
        kind, size = struct.unpack_from(f"{order}II", body, offset)
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # A small element lies within its tag.
        if kind == _MATRIX:
            _check_matrix(body[offset + 8 : offset + 8 + size], order)
        kinds.append(kind)
        offset += 8 + size + -size % 8
    if kinds:
        _, flags_size, flags, _, shape_kind, shape_size = struct.unpack_from(f"{order}6I", body)
        numbers = 1 + bool(flags & _COMPLEX) + 2 * (flags & 0xFF == _SPARSE) if flags & 0xFF in _PLAIN_CLASSES else 0
        shaped = flags & 0xFF == _OBJECT or (shape_kind >> 16 == 0 and shape_size >= 8)
        typed = set(kinds) <= _NUMBER_TYPES and len(kinds) >= 3 + numbers if numbers else True
        if offset > len(body) + 7 or flags_size != 8 or not (shaped and typed):
            raise ValueError("a variable is damaged")


def _version_5(path: Path, most_bytes: int) -> Named:
    """One variable at a time: SciPy cannot list a file that holds an object, and does not bound what it unpacks."""
    content = path.read_bytes()
    order, offset = "<" if content[126:128] == b"IM" else ">", _HEADER
    while offset + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, offset)
        element, offset = content[offset : offset + 8 + size], offset + 8 + size
        start = zlib.decompressobj().decompress(element[8:], 1024) if kind == _COMPRESSED else element
        _, unpacked, _, _, flags = struct.unpack_from(f"{order}5I", start)
        if flags & 0xFF == _OBJECT:
            continue
        if kind != _COMPRESSED:
            _check_matrix(memoryview(element)[8:], order)
        alone = io.BytesIO(content[:_HEADER] + element)
        ((name, shape, _),) = scipy.io.whosmat(alone)
        if unpacked > most_bytes or np.prod(shape, dtype=float) > unpacked:
            yield name, None
        elif not name.startswith("__"):  # MATLAB keeps its objects' insides under no name.
            most_bytes -= unpacked
            with warnings.catch_warnings(action="ignore"):
                # In its class, SciPy drops an array's imaginary part.
                stored, in_class = (
                    _fields(name, scipy.io.loadmat(alone, mat_dtype=own)[name]) for own in (False, True)
                )
            yield from ((field, _of_class(values, other)) for (field, values), (_, other) in zip(stored, in_class))


def _datasets(group: h5py.Group, prefix: str = "", depth: int = 0) -> Named:
    """Without following links out of the file."""
    for name in group:
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            entry = group[name]
            if isinstance(entry, h5py.Group) and depth < _DEEPEST and "MATLAB_sparse" not in entry.attrs:
                yield from _datasets(entry, f"{prefix}{name}.", depth + 1)
            else:
                yield prefix + name, entry


def _version_7_3(path: Path, most_bytes: int) -> Named:
    with h5py.File(path, "r", locking=False) as file:
        for count, (name, entry) in enumerate(_datasets(file)):
            if count > 10**4:
                raise ValueError("it has over 10,000 variables")
            plain = isinstance(entry, h5py.Dataset) and not (entry.is_virtual or entry.external or entry.shape is None)
            special = {"MATLAB_object_decode", "MATLAB_empty"} & set(entry.attrs)
            if not plain or special or entry.attrs.get("MATLAB_class") in _NOT_ARRAYS or entry.nbytes > most_bytes:
                yield name, None
                continue
            most_bytes, values = most_bytes - entry.nbytes, np.asarray(entry[()]).T  # MATLAB's axes run the other way.
            if entry.attrs.get("MATLAB_class") == b"char":
                values = np.array("".join(map(chr, values.flat[:_LONGEST_TEXT])))
            yield name, values


def read_mat(path: Path, most_bytes: int) -> dict[str, Any]:
    """A variable that would take the total over `most_bytes` is None."""
    version = scipy.io.matlab.matfile_version(path)[0]
    if version == 0:  # Version 4 has no compression and no objects, and all its numbers are doubles.
        stored = {name: values for name, values in scipy.io.loadmat(path).items() if not name.startswith("__")}
        return {name: values * 1.0 if values.dtype.kind in "iu" else values for name, values in stored.items()}
    return dict((_version_5 if version == 1 else _version_7_3)(path, most_bytes))
