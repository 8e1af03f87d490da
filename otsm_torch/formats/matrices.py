"""Complex samples among the variables of a .mat or .npz file."""

from pathlib import Path

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.arrays import MAX_ARRAY_ENTRIES, numeric, read_variables
from otsm_torch.formats.recording import Recording, SampleType, recording_of
from otsm_torch.formats.rohde_schwarz import CHANNEL_DATA, mat_channel

_MOST_COLUMNS = 8


def _columns(values: Array) -> Array | None:
    """As [time, channels]: complex columns or rows, or real ones of I and Q."""
    values = np.squeeze(values)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.size <= 2:
        return None
    values = values.T if len(values) < values.shape[1] else values
    if values.dtype.kind == "c":
        return values if values.shape[1] <= _MOST_COLUMNS else None
    return values[:, ::2] + 1j * values[:, 1::2] if values.shape[1] in (2, 4) else None


def _at_full_scale(values: Array) -> Array:
    """Integer samples on a full scale of 1. A single number is a setting, and stays."""
    if values.dtype.kind not in "iu" or values.size == 1:
        return values
    kind = SampleType.of(values.dtype)
    return (values - kind.zero) / kind.full_scale


def open_matrix(path: Path, variable: str) -> Recording | list[Recording]:
    """A struct's name stands for the one signal within it. Keysight's XDelta gives the sample rate."""
    variables = read_variables(path)
    arrays = {n: values for n, value in variables.items() if (values := numeric(value, _at_full_scale)) is not None}
    channels = sorted(
        (n for n in arrays if CHANNEL_DATA.fullmatch(n) and variable in ("", n)), key=lambda n: (len(n), n)
    )
    if channels and isinstance(layout := variables.get("Format"), np.ndarray) and layout.dtype.kind == "U":
        return [mat_channel(path, name, arrays, "".join(layout.flat)) for name in channels]
    found = {name: columns for name, values in arrays.items() if (columns := _columns(values)) is not None}
    branches = {name.lower(): np.squeeze(values) for name, values in arrays.items() if np.isrealobj(values)}
    for name, real in branches.items():
        imag = branches.get(f"{name[:-1]}q") if name.rpartition(".")[2] == "i" else None
        if imag is not None and real.ndim == 1 and real.shape == imag.shape:
            owner = next(n for n in arrays if n.lower() == name)[:-1].rstrip(".")
            found[owner or "iq"] = (real + 1j * imag)[:, None]
    named = [name for name in found if not variable or f"{name}.".startswith(f"{variable}.")]
    if len(named) == 1:
        step = arrays.get(f"{named[0].rpartition('.')[0]}.XDelta".lstrip("."), np.zeros(0))
        known = step.size == 1 and np.isrealobj(step) and 1e-15 < step.item() < 1e3
        return recording_of(path, found[named[0]], float(f"{1 / step.item():.12g}") if known else None)
    if not found:
        raise InputError(
            f"{path} holds no complex vector of up to {MAX_ARRAY_ENTRIES:,} samples. Save the samples as one, outside "
            "any cell or object."
        )
    raise InputError(f"{path} holds these signals: {', '.join(found)}. Name one, as {path}:{(named or [*found])[0]}.")
