"""Writing recordings a piece at a time, as a SigMF pair or as raw samples."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import sigmf

from otsm_torch._compute.kernels import Array
from otsm_torch._files import atomic, stamp
from otsm_torch.errors import InputError, plain
from otsm_torch.formats.reading import RAW_TYPES, SampleType
from otsm_torch.settings import warn_no_effect


def _encode(samples: Array, kind: SampleType) -> bytes:
    parts = np.ascontiguousarray(samples, complex).view(float)
    if kind.part.kind != "f":
        limits = np.iinfo(kind.part)
        parts = np.rint(parts * kind.full_scale + kind.zero).clip(limits.min, limits.max)
    return parts.astype(kind.part).tobytes()


def write_recording(
    path: str | Path,
    pieces: Iterable[Array],
    sample_rate_hz: float,
    datatype: str = "cf32_le",
    description: str = "",
    nominal_rms: float | None = None,
) -> None:
    """Write pieces of complex samples, at a full scale of 1, as a SigMF pair.

    A name that ends in .cf32, .ci16 or the like gets raw samples of that type. Nothing is replaced on failure.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (*RAW_TYPES, ".sigmf-meta", ".sigmf-data"):
        raise InputError(
            f"A recording cannot be written as {path}. End the name in .sigmf-meta or {', '.join(RAW_TYPES)}."
        )
    asked = RAW_TYPES.get(f".{datatype}", datatype)
    if (datatype := RAW_TYPES.get(suffix, asked)) != asked != "cf32_le":
        warn_no_effect("datatype", f"on {path}, whose name means {datatype}")
    kind, digest = SampleType.named(datatype), hashlib.sha512()
    with atomic(path if suffix in RAW_TYPES else path.with_suffix(".sigmf-data")) as data:
        with data.open("wb") as file:
            for piece in pieces:
                encoded = _encode(piece, kind)
                digest.update(encoded)
                file.write(encoded)
        if suffix in RAW_TYPES:
            return
        details: dict[str, Any] = {
            "core:datatype": datatype,
            "core:sample_rate": plain(sample_rate_hz),
            "core:sha512": digest.hexdigest(),
            "core:description": description,
            "core:extensions": [{"name": "otsm", "version": "1.0.0", "optional": True}],
            "otsm:format": stamp("recording"),
        }
        metadata = sigmf.SigMFFile(
            global_info=details | ({} if nominal_rms is None else {"otsm:nominal_rms": nominal_rms})
        )
        metadata.add_capture(0)
        metadata.validate()
        with atomic(path.with_suffix(".sigmf-meta")) as meta:
            meta.write_text(metadata.dumps() + "\n", encoding="utf-8")
