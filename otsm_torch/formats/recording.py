"""A recording as stretches of a file. Libraries read the headers; the samples are read here, so memory stays flat."""

import re
import shutil
import tempfile
import warnings
import weakref
from bisect import bisect
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from sigmf.sigmffile import dtype_info

from otsm_torch._compute import Array
from otsm_torch.errors import InputError, check_number

MAX_RECORDING_BYTES = 2**42
MAX_CHANNELS = 256
RAW_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le"),
    **dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16_le"),
    **dict.fromkeys((".ci8", ".cs8"), "ci8"),
    ".cu8": "cu8",
}
_DATATYPE = re.compile(r"c(f32|f64|[iu]32|[iu]16)(_[lb]e)?|c[iu]8(_[lb]e)?")
_BYTES_AT_ONCE = 2**24
LARGEST = 1e30  # A float beyond this is taken for a fault.


@dataclass(frozen=True)
class SampleType:
    """One part of a complex sample as stored, and how it maps to a full scale of 1."""

    part: np.dtype[Any]
    zero: float = 0.0
    full_scale: float = 1.0
    packed: bool = False  # three bytes in the file, which are the upper ones of `part`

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
        return 2 * (self.part.itemsize - self.packed)

    def parts(self, stored: Array) -> Array:
        """From bytes [samples, size]."""
        if self.packed:
            padding = (0, 1) if self.part.str[0] == ">" else (1, 0)
            stored = np.pad(stored.reshape(-1, 3), ((0, 0), padding))
        return np.ascontiguousarray(stored).reshape(-1).view(self.part)


class Scratch:
    """A temporary file, which lasts as long as this object."""

    def __init__(self) -> None:
        folder = tempfile.mkdtemp(prefix="otsm_torch_")
        self.path = Path(folder, "samples")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)


@dataclass(frozen=True)
class Recording:
    """Complex samples in a file, from `open_recording`. `len` gives their number.

    Attributes:
        path: The file that holds the samples.
        sample_type: How they are stored.
        spans: The byte offset and the sample count of each unbroken stretch.
        sample_rate_hz: None if the file does not state it.
        nominal_rms: The RMS amplitude of the data samples, if `transmit` wrote the recording.
        channels: How many the file interleaves.
        channel: The one that is read, from 0.
        metadata: SigMF's "global", "captures" and "annotations", as far as the file has them.
        unpacked: Where the spans lie, if the file is compressed or is text.
        files: All that were read to open it. No function that is given the recording writes over one.
    """

    path: Path
    sample_type: SampleType
    spans: tuple[tuple[int, int], ...]
    sample_rate_hz: float | None = None
    nominal_rms: float | None = None
    channels: int = 1
    channel: int = 0
    metadata: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    unpacked: Scratch | None = field(default=None, compare=False, repr=False)
    files: tuple[Path, ...] = field(default=(), compare=False, repr=False)

    def __len__(self) -> int:
        return self._firsts[-1]

    @cached_property
    def _firsts(self) -> list[int]:
        """The number of each span's first sample, and then that of all samples."""
        return [0, *accumulate(count for _, count in self.spans)]

    def antennas(self, count: int) -> list["Recording"]:
        """This channel and the next ones."""
        if (held := self.channels - self.channel) < count:
            raise InputError(
                f"rx_antennas is {count}, and {self.path} holds {held} channel{'s' * (held > 1)} of one length and "
                f"rate from channel {self.channel} on. Set link.rx_antennas={held}."
            )
        return [self, *(replace(self, channel=self.channel + k) for k in range(1, count))]

    def read(self, start: int, count: int) -> Array:
        """`count` samples of complex128, with zeros for those before the start or past the end."""
        out = np.empty((1, count), complex)
        self.read_rows([start], out)
        return out[0]

    def read_rows(self, starts: Sequence[int], out: Array) -> None:
        """The same from each of these samples on, into the rows of a contiguous complex array of any precision."""
        kind, count, size = self.sample_type, out.shape[1], len(self)
        stride, as_stored = kind.size * self.channels, self.channels == 1 and kind == SampleType(out.real.dtype)
        with self._opened() as file:
            for row, start in zip(out, starts):
                row[: max(0, -start)], row[max(0, size - start) :] = 0, 0
                for span in range(max(0, bisect(self._firsts, start) - 1), len(self.spans)):
                    (offset, length), first = self.spans[span], self._firsts[span]
                    if first >= start + count:
                        break
                    end, most = min(start + count, first + length, size), _BYTES_AT_ONCE // stride
                    for low in range(max(start, first), end, most):
                        file.seek(offset + (low - first) * stride)
                        self._fill(row[low - start : min(end, low + most) - start], file, as_stored)
        if kind.part.kind == "f" and out.size:
            self._check(out.view(out.real.dtype), starts)

    def raw_bytes(self) -> Array | None:
        """All of them, if nothing but a name or metadata says what they are."""
        return None if self.unpacked or self.spans[0][0] or self.channels > 1 else np.memmap(self.path, mode="r")

    def _opened(self) -> AbstractContextManager[Any]:
        return open(self.unpacked.path if self.unpacked else self.path, "rb")

    def _fill(self, out: Array, file: Any, as_stored: bool) -> None:
        kind, count = self.sample_type, len(out)
        stored = out.view(np.uint8) if as_stored else np.empty(count * self.channels * kind.size, np.uint8)
        if file.readinto(stored.data) < len(stored):
            raise InputError(f"{self.path} is cut off: it ends before its samples do. Copy or record it again.")
        if not as_stored:
            parts = kind.parts(stored.reshape(count, self.channels, -1)[:, self.channel])
            values = out.view(out.real.dtype)
            with np.errstate(invalid="ignore", over="ignore"):  # `_check` follows.
                values[:] = np.subtract(parts, kind.zero, dtype=float) if kind.zero else parts
                if kind.full_scale != 1:
                    values /= kind.full_scale

    def _check(self, values: Array, starts: Sequence[int]) -> None:
        with np.errstate(invalid="ignore"):
            if values.min() > -LARGEST and values.max() < LARGEST:
                return
            row, part = divmod(int((abs(values) < LARGEST).argmin()), values.shape[1])
        raise InputError(
            f"Sample {starts[row] + part // 2} of {self.path} is NaN, infinite or absurdly large. "
            "Check the datatype and the byte order, or record again."
        )


def last_span(path: Path, offset: int, end: int, stride: int) -> tuple[int, int]:
    count, spare = divmod(end - offset, stride)
    if count <= 0:
        raise InputError(f"{path} is cut off: it ends before its samples do. Copy or record it again.")
    if spare:
        warnings.warn(f"{path} is cut off in the middle of a sample, or has another datatype.", stacklevel=2)
    return offset, count


def recording_of(path: Path, samples: Array, sample_rate_hz: float | None = None) -> Recording:
    """Of samples [time, channels] that cannot be read where they lie."""
    check_number(f"The number of channels in {path}", samples.shape[1], 1, MAX_CHANNELS, whole=True)
    scratch = Scratch()
    with scratch.path.open("wb") as file:
        for piece in np.array_split(samples, 1 + samples.nbytes // _BYTES_AT_ONCE):
            piece.astype("<c16", order="C", copy=False).tofile(file)
    kind, spans = SampleType(np.dtype("<f8")), ((0, len(samples)),)
    return Recording(path, kind, spans, sample_rate_hz, channels=samples.shape[1], unpacked=scratch)
