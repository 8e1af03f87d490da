"""The files of GNU Radio's File Meta Sink: segments, each with a serialised dictionary before it or in NAME.hdr."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from otsm_torch.errors import InputError, check_number
from otsm_torch.formats.recording import Recording, SampleType, last_span

_HEADER_BYTES = 149  # before the user's own entries
# Each entry is a pair: a symbol with its length, and a value after the byte of its type.
_ENTRY = re.compile(rb"\x07\x02\x00.(version|rx_rate|rx_time|size|type|cplx|strt|bytes)(?=(.)(.{0,8}))", re.DOTALL)
_VALUES = {b"\x03": ">i", b"\x04": ">d", b"\x0b": ">Q"}
_TRUE = b"\x00"
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 5: "<f4", 6: "<f8"}
_FLOAT = 5


def is_meta_file(head: bytes) -> bool:
    return head.startswith(b"\x09") and bool(_ENTRY.match(head, 1))


def _entries(header: bytes) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, tag, value in _ENTRY.findall(header):
        number = struct.unpack_from(_VALUES[tag], value.ljust(8, b"\0"))[0] if tag in _VALUES else tag == _TRUE
        found.setdefault(name.decode(), number)
    return found


def open_meta_file(path: Path, headers: Path) -> Recording:
    """`headers` is `path` itself unless they are detached. The last segment of a run that was killed has no length."""
    size, spans, offset = path.stat().st_size, [], 0
    with headers.open("rb") as file:
        first = _entries(file.read(_HEADER_BYTES))
        if not first.get("cplx", True) or first.get("type", _FLOAT) not in _PARTS:
            raise InputError(f"{path} is a GNU Radio meta file of real samples. Record complex ones.")
        kind, rate = SampleType.of(np.dtype(_PARTS[first.get("type", _FLOAT)])), first.get("rx_rate")
        check_number(f"rx_rate in {headers}", 1 if rate is None else rate, 1e-3, 1e15)
        while headers == path and offset + _HEADER_BYTES < size:
            file.seek(offset)
            entries = _entries(header := file.read(_HEADER_BYTES))
            start, length = (entries[key] if type(entries.get(key)) is int else 0 for key in ("strt", "bytes"))
            if not is_meta_file(header) or start < _HEADER_BYTES or length < 0:
                raise InputError(
                    f"{path} is a GNU Radio meta file with a damaged header at byte {offset}. Record it again."
                )
            offset += start
            file.seek(min(offset, size))
            length = length or (0 if is_meta_file(file.read(_HEADER_BYTES)) else size)
            spans.append((offset, max(0, min(length, size - offset)) // kind.size))
            offset += length
    kept = tuple(span for span in spans if span[1]) or (last_span(path, size * (headers == path), size, kind.size),)
    return Recording(path, kind, kept, None if rate == 1 else rate)  # 1 is what the block has when it is not told.
