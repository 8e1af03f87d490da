"""The CSV and MAT exports of Rohde & Schwarz's analysers. Each channel has a length and a sample rate of its own."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats.recording import MAX_CHANNELS, Recording, recording_of
from otsm_torch.formats.table_text import Rows, number_in

END_OF_HEADER = "DataImportExport_EndHeaderSection"
CHANNEL_DATA = re.compile(r"Ch\d+_Data")


def _check_format(path: Path, layout: str) -> str:
    if (layout := layout.strip(" \0").lower()) not in ("complex", "polar"):
        raise InputError(f"{path} holds {layout!r} samples. Save it again in the format 'complex'.")
    return layout


def _channel(path: Path, pairs: Array, layout: str, rate_hz: Any, centre_hz: Any) -> Recording:
    """From `[time, 2]`: I and Q, or the magnitude and the phase in radians."""
    check_number(f"The clock in {path}", 1 if rate_hz is None else rate_hz, 1e-3, 1e15)
    first, second = pairs[:, :1], pairs[:, 1:]
    with np.errstate(invalid="ignore"):  # Reading refuses a sample that is not finite.
        samples = first * np.exp(1j * second) if layout == "polar" else first + 1j * second
    known = isinstance(centre_hz, float) and centre_hz and math.isfinite(centre_hz)
    captures = [{"core:sample_start": 0, "core:frequency": centre_hz}] if known else []
    return replace(recording_of(path, samples, rate_hz), metadata={"captures": captures})


def csv_channels(rows: Rows, titles: list[list[str]]) -> list[Recording]:
    """`titles` are the rows of a key and a value, above the columns' names."""
    path, stated = rows.path, {row[0]: row[1] for row in titles if row[1:]}
    if "Format" not in stated:
        raise InputError(f"{path} does not say if its samples are complex or polar. Add the header row Format;complex.")
    layout, numbers = _check_format(path, stated["Format"]), {key: number_in(text) for key, text in stated.items()}
    pairs = sum(map(bool, rows.header)) // 2
    check_number(f"The number of channels in {path}", pairs, 1, MAX_CHANNELS)
    channels = []
    for index in range(pairs):
        name = f"Ch{index + 1}"
        count = numbers.get(f"{name}_Samples")
        count = count if isinstance(count, float) and count >= 1 else math.inf
        values = rows.read([2 * index, 2 * index + 1], count=count)
        if len(values) < count < math.inf:
            warnings.warn(f"{path} is cut off: it holds {len(values):,} of its {count:,.0f} samples.", stacklevel=1)
        rate_hz, centre_hz = numbers.get(f"{name}_Clock[Hz]"), numbers.get(f"{name}_CenterFrequency[Hz]")
        channels.append(_channel(path, values, layout, rate_hz, centre_hz))
    return channels


def mat_channel(path: Path, name: str, arrays: Mapping[str, Array], layout: str) -> Recording:
    """`name` is that of the channel's samples, such as Ch1_Data."""
    layout, pairs = _check_format(path, layout), arrays[name]
    if pairs.shape[1:] != (2,) or np.iscomplexobj(pairs) or not len(pairs):
        raise InputError(f"{name} in {path} is not two columns of real numbers. Export it again.")
    values = (arrays.get(name.replace("Data", key), np.zeros(0)) for key in ("Clock_Hz", "CFrequency_Hz"))
    rate_hz, centre_hz = (float(value.real.item()) if value.size == 1 else None for value in values)
    return _channel(path, pairs.astype(float), layout, rate_hz, centre_hz)
