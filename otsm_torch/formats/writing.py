"""Writing recordings a piece at a time, as a SigMF pair or as raw samples."""

import hashlib
import json
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sigmf

from otsm_torch._compute import Array
from otsm_torch._files import atomic, stamp
from otsm_torch._inputs import check_outputs
from otsm_torch.errors import InputError, check_number, plain
from otsm_torch.formats.pipes import check_not_terminal, is_pipe, write_pipe
from otsm_torch.formats.recording import MAX_CHANNELS, RAW_TYPES, Recording, SampleType
from otsm_torch.settings import warn_no_effect

# What describes the bytes of the old file, and does not hold for the new.
_OF_THE_BYTES = {
    f"core:{key}"
    for key in (
        "dataset",
        "header_bytes",
        "trailing_bytes",
        "metadata_only",
        "offset",
        "num_channels",
        "data_doi",
        "meta_doi",
        "collection",
    )
} | {"otsm:nominal_rms"}
_PIECE_BYTES = 2**20
_SIGMF_PAIR = (".sigmf-data", ".sigmf-meta")


class _Encoder:
    def __init__(self, kind: SampleType) -> None:
        self.kind, self.count, self.clipped, self.largest = kind, 0, 0, 0.0

    def __call__(self, samples: Array) -> bytes:
        kind, parts = self.kind, np.ascontiguousarray(samples, complex).view(float)
        self.count += parts.size // 2
        if kind.part.kind != "f":
            limits, over = np.iinfo(kind.part), abs(parts) > 1 + 0.5 / kind.full_scale
            self.clipped += int(over.reshape(-1, 2).any(1).sum())
            self.largest = max(self.largest, float(abs(parts).max(initial=0)))
            parts = np.rint(parts * kind.full_scale + kind.zero).clip(limits.min, limits.max)
        return parts.astype(kind.part).tobytes()

    def warn_if_clipped(self, path: str | Path, datatype: str) -> None:
        if self.clipped:
            warnings.warn(
                f"{self.clipped / self.count:.2%} of the samples are clipped in {path}: they reach "
                f"{self.largest:.3g} times the full scale of {datatype}. Write floats, as NAME.cf32, or give impair "
                "or compensate peak=0.9.",
                stacklevel=3,
            )


def _at_peak(pieces: Iterable[Array], peak: float, folder: Path | None) -> Iterator[Array]:
    """By way of a temporary file, as the largest sample may come last."""
    with tempfile.TemporaryFile(dir=folder) as file:
        largest = 0.0
        for piece in pieces:
            largest = max(largest, float(abs(piece).max(initial=0)))
            file.write(np.ascontiguousarray(piece, complex).tobytes())
        file.seek(0)
        while stored := file.read(_PIECE_BYTES):
            yield np.frombuffer(stored, complex) * (peak / (largest or 1))


def _inherited(own: dict[str, Any], like: Recording, count: int) -> dict[str, Any]:
    """The old file's frequencies, times, annotations and the like, where the new one says nothing of its own."""

    def kept(entry: dict[str, Any]) -> dict[str, Any]:
        places = {key: entry.get(key) for key in ("core:sample_start", "core:sample_count")}
        moved = {key: place * count // len(like) for key, place in places.items() if type(place) is int}
        return {key: value for key, value in entry.items() if key not in _OF_THE_BYTES} | moved

    old, new = kept(like.metadata.get("global", {})), own["global"]
    extensions = old.get("core:extensions")
    others = (
        [e for e in extensions if isinstance(e, dict) and e.get("name") != "otsm"]
        if isinstance(extensions, list)
        else []
    )
    texts = (str(side.get("core:description") or "").rstrip(". ") for side in (old, new))
    joined = {"core:description": ". ".join(filter(None, texts)), "core:extensions": others + new["core:extensions"]}
    listed = {key: [*map(kept, like.metadata.get(key, ()))] or own[key] for key in ("captures", "annotations")}
    return {"global": old | new | joined} | listed


def files_of(path: str | Path) -> tuple[Path, ...]:
    """Those that a recording of this name is written to: the samples first. A pipe has none."""
    if is_pipe(path):
        check_not_terminal(path, 1, "Pipe them to a program, or name a file.")
        return ()
    suffix = (path := Path(path)).suffix.lower()
    if suffix in RAW_TYPES:
        return (path,)
    if suffix not in _SIGMF_PAIR:
        raise InputError(
            f"A recording cannot be written as {path}. End the name in .sigmf-meta or {', '.join(RAW_TYPES)}."
        )
    return tuple(path.with_suffix(ending) for ending in _SIGMF_PAIR)


def write_recording(
    path: str | Path,
    pieces: Iterable[Array],
    sample_rate_hz: float,
    datatype: str = "cf32_le",
    description: str = "",
    nominal_rms: float | None = None,
    *,
    peak: float | None = None,
    like: Recording | None = None,
    channels: int = 1,
    extra: Mapping[str, Any] | None = None,
) -> None:
    """Write pieces of complex samples, at a full scale of 1, as a SigMF pair.

    A name that ends in .cf32, .ci16 or the like gets raw samples of that type. Nothing is replaced on failure. A FIFO,
    or "-" for standard output, gets raw samples for as long as its reader takes them.
    Integers that clip get a warning. With a `peak`, the samples are scaled to that largest magnitude. A SigMF pair
    keeps the metadata of the recording that it is `like`, and gets the `extra` global entries. With several
    `channels`, each piece is `[time, channels]`.
    """
    files, suffix = files_of(path), Path(path).suffix.lower()
    check_outputs(*files)
    check_number("channels", channels, 1, MAX_CHANNELS, whole=True)
    if channels > 1 and files and suffix in RAW_TYPES:
        raise InputError(f"{path} is raw, and so cannot say that it has {channels} channels. End it in .sigmf-meta.")
    check_number("peak", 1 if peak is None else peak, 1e-4, 1)
    asked = RAW_TYPES.get(f".{datatype}", datatype)
    if (datatype := RAW_TYPES.get(suffix, asked)) != asked != "cf32_le":
        warn_no_effect("datatype", f"on {path}, whose name means {datatype}")
    encode, digest = _Encoder(SampleType.named(datatype)), hashlib.sha512()
    if not files:
        write_pipe(path, map(encode, pieces if peak is None else _at_peak(pieces, peak, None)))
        encode.warn_if_clipped(path, datatype)
        return
    with atomic(files[0]) as data:
        with data.open("wb") as file:
            for piece in pieces if peak is None else _at_peak(pieces, peak, data.parent):
                encoded = encode(piece)
                digest.update(encoded)
                file.write(encoded)
        encode.warn_if_clipped(path, datatype)
        if suffix in RAW_TYPES:
            return
        details: dict[str, Any] = {
            "core:datatype": datatype,
            "core:sample_rate": plain(sample_rate_hz),
            "core:sha512": digest.hexdigest(),
            "core:description": description,
            "core:extensions": [{"name": "otsm", "version": "1.0.0", "optional": True}],
            "otsm:format": stamp("recording"),
            **(extra or {}),
        } | ({} if channels == 1 else {"core:num_channels": channels})
        metadata = sigmf.SigMFFile(
            global_info=details | ({} if nominal_rms is None else {"otsm:nominal_rms": nominal_rms})
        )
        metadata.add_capture(0)
        metadata.validate()
        content = json.loads(metadata.dumps())
        content = content if like is None else _inherited(content, like, encode.count // channels)
        with atomic(files[1]) as meta:
            meta.write_text(json.dumps(content, indent=4) + "\n", encoding="utf-8")
