"""SigMF recordings, as a pair of files or as an archive."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from otsm_torch._files import MAX_JSON_BYTES, check_file, check_stamp, decode_text, read_json
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats.archives import Archive
from otsm_torch.formats.recording import MAX_CHANNELS, MAX_RECORDING_BYTES, Recording, SampleType, last_span

_KNOWN_EXTENSIONS = ("otsm",)


def _required(extensions: Any) -> list[str]:
    """Before version 1 of SigMF they were a table of names."""
    if isinstance(extensions, dict):
        return [name for name, need in extensions.items() if need != "optional"]
    return [each["name"] for each in extensions or () if isinstance(each, dict) and each.get("optional") is False]


def _verify(top: dict[str, Any], name: Path, data: Path, offset: int, size: int) -> None:
    if unknown := [each for each in _required(top.get("core:extensions")) if each not in _KNOWN_EXTENSIONS]:
        raise InputError(
            f"{name} requires the SigMF extension {unknown[0]!r}, which this package does not know. If it does not "
            "change what the samples mean, add verify=false."
        )
    if stated := top.get("core:sha512"):
        digest = hashlib.sha512()
        with data.open("rb") as file:
            file.seek(offset)
            for done in range(0, size, 2**20):
                digest.update(file.read(min(2**20, size - done)))
        if digest.hexdigest() != stated.strip().lower():
            raise InputError(
                f"The samples do not match the checksum, core:sha512, in {name}: they are cut off or have changed. "
                "Copy them again, or add verify=false to use them as they are."
            )


def _rebased(entries: Any, first: int) -> list[dict[str, Any]]:
    """Captures or annotations, counted from this file's first sample. Malformed ones are left out."""
    sound = [e for e in entries or () if isinstance(e, dict) and type(e.get("core:sample_start", 0)) is int]
    moved = [e | {"core:sample_start": max(0, e.get("core:sample_start", 0) - first)} for e in sound]
    return sorted(moved, key=lambda entry: entry["core:sample_start"])


def _described(metadata: Any, name: Path, data: Path, stored: Path, place: tuple[int, int], verify: bool) -> Recording:
    offset, size = place
    try:
        top = metadata["global"]
        kind, channels = SampleType.named(top["core:datatype"]), top.get("core:num_channels", 1)
        check_number(f"core:num_channels in {name}", channels, 1, MAX_CHANNELS, whole=True)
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
        captures.sort()
        first = min(first, captures[0][0])
        kept = {"global": top} | {key: _rebased(metadata.get(key), first) for key in ("captures", "annotations")}
        if verify:
            _verify(top, name, stored, offset, size)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{name} is not SigMF metadata: it lacks or misstates {error}. Check the file.") from error
    spans, end, done, stride = [], offset + size - trailing, 0, kind.size * channels
    offset += captures[0][1]
    for start, header in captures[1:]:
        if (stop := offset + (start - first - done) * stride) + header >= end:
            end = min(end, stop)  # SigMF says to ignore a capture that starts past the last sample.
            break
        if header:
            spans.append((offset, start - first - done))
            offset, done = offset + spans[-1][1] * stride + header, start - first
    return Recording(data, kind, (*spans, last_span(data, offset, end, stride)), rate, nominal, channels, metadata=kept)


def open_pair(path: Path, verify: bool) -> Recording:
    name = path.with_suffix(".sigmf-meta") if path.suffix.lower() == ".sigmf-data" else path
    metadata = read_json(name, words_matter=False)
    top = metadata.get("global") if isinstance(metadata, dict) else None
    dataset = top.get("core:dataset") if isinstance(top, dict) else None
    data = name.with_suffix(".sigmf-data")
    if isinstance(dataset, str) and dataset.isprintable() and (beside := name.parent / Path(dataset).name).is_file():
        data = beside
    check_file(data, MAX_RECORDING_BYTES)
    return _described(metadata, name, data, data, (0, data.stat().st_size), verify)


def open_archived(archive: Archive, verify: bool) -> Recording:
    path, metas, datas = archive.path, archive.ending(".sigmf-meta"), archive.ending(".sigmf-data")
    if len(metas) != 1 or len(datas) != 1:
        raise InputError(f"{path} does not hold exactly one recording. Unpack it, and name the one to use.")
    text = decode_text(archive.content(metas[0], MAX_JSON_BYTES), path, words_matter=False)
    try:
        metadata = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The metadata in {path} are not valid JSON ({error}). Copy the file again.") from error
    stored = archive.unpacked.path if archive.unpacked else path
    return replace(
        _described(metadata, path, path, stored, archive.members[datas[0]], verify), unpacked=archive.unpacked
    )
