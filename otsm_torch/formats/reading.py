"""Reading recordings a piece at a time: SigMF pairs and archives, raw samples and .npy.

The `sigmf` package describes the sample types. The bytes are read here, so that memory stays flat and the
header of every capture is skipped.
"""

import json
import re
import tarfile
import tokenize
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sigmf.sigmffile import dtype_info

from otsm_torch._compute.kernels import Array
from otsm_torch._files import MAX_JSON_BYTES, check_file, check_stamp, read_json
from otsm_torch.errors import InputError, check_number
from otsm_torch.settings import warn_no_effect

MAX_RECORDING_BYTES = 2**42
RAW_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le"),
    **dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16_le"),
    **dict.fromkeys((".ci8", ".cs8"), "ci8"),
    ".cu8": "cu8",
}
_DATATYPE = re.compile(r"c(f32|f64|[iu]32|[iu]16)(_[lb]e)?|c[iu]8(_[lb]e)?")


@dataclass(frozen=True)
class SampleType:
    """One part of a complex sample as stored, and how it maps to a full scale of 1."""

    part: np.dtype[Any]
    zero: float = 0.0
    full_scale: float = 1.0

    @staticmethod
    def named(datatype: Any) -> "SampleType":
        if not isinstance(datatype, str) or not _DATATYPE.fullmatch(datatype):
            raise InputError(
                f"The datatype {datatype!r} is not a complex SigMF type. Use one such as cf32_le, ci16_le or cu8."
            )
        return SampleType.of(dtype_info(datatype)["component_dtype"])

    @staticmethod
    def of(part: np.dtype[Any]) -> "SampleType":
        half = 2.0 ** (8 * part.itemsize - 1)
        return SampleType(part) if part.kind == "f" else SampleType(part, half * (part.kind == "u"), half)

    @property
    def size(self) -> int:
        return 2 * self.part.itemsize


@dataclass(frozen=True)
class Recording:
    """Complex samples in a file, from `open_recording`. `len` gives their number.

    Attributes:
        path: The file that holds the samples.
        sample_type: How they are stored.
        spans: The byte offset and the sample count of each unbroken stretch.
        sample_rate_hz: None if the file does not state it.
        nominal_rms: The RMS amplitude of the data samples, if `transmit` wrote the recording.
    """

    path: Path
    sample_type: SampleType
    spans: tuple[tuple[int, int], ...]
    sample_rate_hz: float | None = None
    nominal_rms: float | None = None

    def __len__(self) -> int:
        return sum(count for _, count in self.spans)

    def read(self, start: int, count: int) -> Array:
        """`count` samples of complex128, with zeros for those before the start or past the end."""
        kind, out, first = self.sample_type, np.zeros(count, complex), 0
        for offset, length in self.spans:
            low, high = max(start, first), min(start + count, first + length)
            if low < high:
                parts = np.fromfile(self.path, kind.part, 2 * (high - low), offset=offset + (low - first) * kind.size)
                sound = abs(parts) < 1e30 if kind.part.kind == "f" and kind.part.itemsize > 2 else np.isfinite(parts)
                if not sound.all():
                    raise InputError(
                        f"Sample {low + int(sound.argmin()) // 2} of {self.path} is NaN, infinite or absurdly large. "
                        "Check the datatype and the byte order, or record again."
                    )
                out[low - start : high - start] = ((parts.astype(float) - kind.zero) / kind.full_scale).view(complex)
            first += length
        return out


def _last_span(path: Path, offset: int, end: int, kind: SampleType) -> tuple[int, int]:
    count, spare = divmod(end - offset, kind.size)
    if count <= 0:
        raise InputError(f"{path} is cut off: it ends before its samples do. Copy or record it again.")
    if spare:
        warnings.warn(f"{path} is cut off in the middle of a sample, or has another datatype.", stacklevel=2)
    return offset, count


def _from_metadata(metadata: Any, name: Path, data: Path, offset: int, size: int) -> Recording:
    try:
        top = metadata["global"]
        kind = SampleType.named(top["core:datatype"])
        if top.get("core:num_channels", 1) != 1:
            raise InputError(
                f"{name} has num_channels {top['core:num_channels']!r}, not 1. Save one channel on its own."
            )
        if own := top.get("otsm:format"):
            check_stamp(own, "recording", name)
        rate, nominal = top.get("core:sample_rate"), top.get("otsm:nominal_rms")
        for key, value in (("core:sample_rate", rate), ("otsm:nominal_rms", nominal)):
            check_number(f"{key} in {name}", 1 if value is None else value, 1e-30, 1e30)
        first, trailing = top.get("core:offset", 0), top.get("core:trailing_bytes", 0)
        captures = [
            (c.get("core:sample_start", 0), c.get("core:header_bytes", 0)) for c in metadata.get("captures") or [{}]
        ]
        for number in (first, trailing, *(n for capture in captures for n in capture)):
            check_number(f"A sample index or byte count in {name}", number, 0, 2**63, whole=True)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{name} is not SigMF metadata: it lacks or misstates {error}. Check the file.") from error
    captures.sort()
    first = min(first, captures[0][0])
    spans, end, done = [], offset + size - trailing, 0
    offset += captures[0][1]
    for start, header in captures[1:]:
        if header:
            spans.append((offset, start - first - done))
            offset, done = offset + spans[-1][1] * kind.size + header, start - first
    return Recording(data, kind, (*spans, _last_span(data, offset, end, kind)), rate, nominal)


def _open_pair(path: Path) -> Recording:
    name = path.with_suffix(".sigmf-meta") if path.suffix.lower() == ".sigmf-data" else path
    metadata = read_json(name, words_matter=False)
    top = metadata.get("global") if isinstance(metadata, dict) else None
    dataset = top.get("core:dataset") if isinstance(top, dict) else None
    data = name.with_suffix(".sigmf-data")
    if isinstance(dataset, str) and dataset.isprintable() and (beside := name.parent / Path(dataset).name).is_file():
        data = beside
    check_file(data, MAX_RECORDING_BYTES)
    return _from_metadata(metadata, name, data, 0, data.stat().st_size)


def _open_archive(path: Path) -> Recording:
    try:
        with tarfile.open(path, "r:") as archive:
            members = [m for m in archive if m.isfile() and not m.issparse() and not Path(m.name).name.startswith("._")]
            metas, datas = ([m for m in members if m.name.endswith(end)] for end in (".sigmf-meta", ".sigmf-data"))
            if len(metas) != 1 or len(datas) != 1 or metas[0].size > MAX_JSON_BYTES:
                raise InputError(f"{path} does not hold exactly one recording. Unpack it, and name the one to use.")
            metadata = json.load(archive.extractfile(metas[0]))  # type: ignore[arg-type]
    except InputError:
        raise
    except (tarfile.TarError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is cut off, or is not a plain SigMF archive ({error}). Unpack it if it is compressed."
        ) from error
    return _from_metadata(metadata, path, path, datas[0].offset_data, datas[0].size)


def _open_npy(path: Path) -> Recording:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
        raise InputError(
            f"{path} is cut off, or is not a plain .npy array ({error}). Save it with numpy.save."
        ) from error
    if array.dtype.kind == "c" and array.size and array.size == max(array.shape, default=1):
        return Recording(path, SampleType(array.real.dtype), ((array.offset, array.size),))
    if array.dtype.kind in "fiu" and array.shape[1:] == (2,) and array.size and array.flags.c_contiguous:
        return Recording(path, SampleType.of(array.dtype), ((array.offset, len(array)),))
    raise InputError(f"{path} holds {array.dtype} of shape {array.shape}. Save one vector of complex samples.")


def open_recording(path: str | Path, sample_rate_hz: float | None = None, datatype: str | None = None) -> Recording:
    """Open either file of a SigMF pair, a .sigmf archive, a .npy vector, or raw samples.

    `sample_rate_hz` stands in for, or overrules, the file's own. `datatype` is for a raw file of any name.

    Example:
        >>> import tempfile
        >>> from otsm_torch.formats import write_recording
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_recording(f"{folder}/a.sigmf-meta", [np.array([0.5, 0.25j])], sample_rate_hz=1e6)
        ...     open_recording(f"{folder}/a.sigmf-meta").read(0, 2).tolist()
        [(0.5+0j), 0.25j]
    """
    path = Path(path)
    if not path.is_file() and (named := path.with_name(f"{path.name}.sigmf-meta")).is_file():
        path = named
    check_file(path, MAX_RECORDING_BYTES)
    openers = {".sigmf-meta": _open_pair, ".sigmf-data": _open_pair, ".sigmf": _open_archive, ".npy": _open_npy}
    suffix = path.suffix.lower()
    if suffix in openers and not (datatype and suffix == ".sigmf-data"):
        recording = openers[suffix](path)
        if datatype:
            warn_no_effect("datatype", f"on {path}, which states its own")
    elif datatype or suffix in RAW_TYPES:
        kind = SampleType.named(RAW_TYPES.get(f".{datatype}", datatype) if datatype else RAW_TYPES[suffix])
        recording = Recording(path, kind, (_last_span(path, 0, path.stat().st_size, kind),))
    else:
        raise InputError(
            f"The name of {path} does not say what it holds. Use {', '.join([*openers, *RAW_TYPES])}, "
            "or state the type of raw samples, as datatype=cf32_le."
        )
    if sample_rate_hz is None:
        return recording
    check_number("sample_rate_hz", sample_rate_hz, 1, 1e12)
    return replace(recording, sample_rate_hz=sample_rate_hz)
