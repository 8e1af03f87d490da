"""Rohde & Schwarz's iq-tar: an XML file and the samples in one archive."""

import warnings
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
from defusedxml import ElementTree

from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats.archives import Archive
from otsm_torch.formats.recording import MAX_CHANNELS, Recording, SampleType, last_span

_MAX_XML_BYTES = 2**24
_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}


def open_iq_tar(archive: Archive) -> Recording:
    """With a ScalingFactor, the samples are in volts."""
    path, fields = archive.path, dict[str, str]()
    try:
        for element in ElementTree.fromstring(archive.content(archive.ending(".xml")[0], _MAX_XML_BYTES)).iter():
            fields.setdefault(element.tag.rpartition("}")[2], (element.text or "").strip())
        places = {PurePosixPath(name).name: place for name, place in archive.members.items()}
        (offset, size), count, rate = places[fields["DataFilename"]], int(fields["Samples"]), float(fields["Clock"])
        channels, layout, part = int(fields.get("NumberOfChannels", 1)), fields["Format"], fields["DataType"]
        volts, centre = (float(fields[key]) if key in fields else None for key in ("ScalingFactor", "CenterFrequency"))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not an iq-tar: its XML lacks or misstates {error}. Save it again.") from error
    if layout.lower() != "complex":
        raise InputError(f"{path} holds {layout!r} samples. Save it again in the format 'complex'.")
    check_choice(f"The DataType in {path}", part.lower(), _TYPES)
    check_number(f"NumberOfChannels in {path}", channels, 1, MAX_CHANNELS, whole=True)
    check_number(f"The Clock in {path}", rate, 1e-3, 1e15)
    check_number(f"The ScalingFactor in {path}", 1 if volts is None else volts, 1e-30, 1e30)
    kind = SampleType.of(np.dtype(_TYPES[part.lower()]))
    kind, stride = kind if volts is None else replace(kind, full_scale=1 / volts), kind.size * channels
    if size < count * stride:
        warnings.warn(f"{path} is cut off: it holds {size // stride:,} of its {count:,} samples.", stacklevel=2)
    span = last_span(path, offset, offset + min(size, count * stride), stride)
    captures = [{"core:sample_start": 0, "core:frequency": centre}] if centre and np.isfinite(centre) else []
    return Recording(
        path, kind, (span,), rate, channels=channels, metadata={"captures": captures}, unpacked=archive.unpacked
    )
