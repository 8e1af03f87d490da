"""A channel's paths, as ray tracers and channel sounders give them."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.arrays import MAX_ARRAY_ENTRIES, Arrays, read_arrays

MAX_FILE_PATHS = 1024
# The names of each quantity, as `_key` spells them, with the factor to its unit.
_GAINS = dict.fromkeys(("gain", "a", "h", "amplitude", "coefficient"), 1.0)
_POWERS_DB = dict.fromkeys(("powerdb", "powerdbm", "powerdbw", "gaindb"), 1.0)
_PHASES = {"phasedeg": np.pi / 180, "phaserad": 1.0}
_TIME_UNITS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_DELAYS = {name + unit: factor for name in ("delay", "tau", "toa") for unit, factor in _TIME_UNITS.items()}
_DOPPLERS = {
    name + unit: factor
    for name in ("doppler", "dopplershift", "fd", "nu")
    for unit, factor in {"": 1.0, "hz": 1.0, "khz": 1e3}.items()
}


@dataclass(frozen=True)
class PathTable:
    """Each is [snapshots, paths] or [snapshots, antennas, paths].

    A path that a snapshot lacks is all zeros. Delays count from the first arrival at any antenna.
    """

    gains: Array
    delays_s: Array
    dopplers_hz: Array


def _key(name: str) -> str:
    """PathGains, path_gain and gains are all "gain"."""
    letters = re.sub(r"[^a-z]", "", name.lower()).removeprefix("path")
    return re.sub(r"^(gain|amplitude|coefficient|power|phase|delay|dopplershift|doppler)s(?!hift)", r"\1", letters)


def _find(path: Path, arrays: Arrays, names: dict[str, float]) -> Array | None:
    """In double precision and the standard unit, as [snapshots, paths] or [snapshots, antennas, paths]."""
    found = [name for name in arrays if _key(name) in names]
    if len(found) > 1:
        raise InputError(f"{path} holds both {found[0]} and {found[1]}. Keep one of them.")
    if not found:
        return None
    values = arrays[found[0]]
    if values is None or not values.size:
        raise InputError(
            f"{found[0]} in {path} is not an array of 1 to {MAX_ARRAY_ENTRIES:,} numbers. Save it as [snapshots, "
            "paths], with a gain of 0 or NaN where a snapshot has fewer paths."
        )
    if names is not _GAINS and np.iscomplexobj(values) and np.nan_to_num(values.imag).any():
        raise InputError(f"{found[0]} in {path} is complex. Only the gains may be.")
    values = values.astype(complex) if names is _GAINS else values.real.astype(float) * names[_key(found[0])]
    if path.suffix.lower() == ".mat" and values.size == max(values.shape):  # MATLAB has no plain vectors.
        return values.reshape(1, -1)
    *leading, paths = values.shape or (1,)
    leading = [size for size in leading if size > 1]
    return values.reshape(-1, *leading[1:][-1:], paths)


def _gains(path: Path, arrays: Arrays) -> Array | None:
    gains, phases = _find(path, arrays, _GAINS), _find(path, arrays, _PHASES)
    if gains is not None and gains.imag.any():
        return gains
    if phases is None and any(_key(name) == "phase" for name in arrays):
        raise InputError(f"{path} does not state the unit of its phases. Name them phase_deg or phase_rad.")
    if gains is None and (powers_db := _find(path, arrays, _POWERS_DB)) is not None:
        if phases is None:
            raise InputError(
                f"{path} has powers but no phase_deg. Add it, or for Rayleigh fading on these powers use "
                "profile=custom with powers_db and delays_ns."
            )
        gains = 10 ** (powers_db / 20) + 0j
    return gains if gains is None or phases is None else gains * np.exp(1j * _like(path, "phases", phases, gains))


def _like(path: Path, name: str, values: Array, gains: Array) -> Array:
    """Values for each gain, or a row for each snapshot, or one row that all share."""
    if values.size == gains.size and values.shape[-1] == gains.shape[-1]:
        return values.reshape(gains.shape)
    if values.shape not in ((len(gains), gains.shape[-1]), (1, gains.shape[-1])):
        raise InputError(
            f"In {path} the gains have the shape {list(gains.shape)} and the {name} {list(values.shape)}. "
            "Save both as [snapshots, paths], or as [snapshots, antennas, paths]."
        )
    return np.broadcast_to(values[:, None] if gains.ndim == 3 else values, gains.shape)


def _by_antenna(path: Path, values: Array, antennas: int) -> Array:
    """For a receiver with one antenna, each of the file's antennas is a snapshot of its own."""
    if antennas > 1 and values.shape[-2] != antennas:
        fix = f"Set link.rx_antennas={values.shape[1]}, or save" if values.ndim == 3 else "Save"
        raise InputError(
            f"rx_antennas is {antennas}, and the gains in {path} have the shape {list(values.shape)}. "
            f"{fix} them as [snapshots, {antennas}, paths]."
        )
    return values.reshape(-1, antennas, values.shape[-1])


@np.errstate(all="ignore")
def read_paths(path: Path, antennas: int = 1) -> PathTable:
    arrays = read_arrays(path)
    gains, delays, dopplers = _gains(path, arrays), _find(path, arrays, _DELAYS), _find(path, arrays, _DOPPLERS)
    if gains is None or delays is None:
        raise InputError(
            f"{path} holds no {'gains' if gains is None else 'delays'}, only: {', '.join(arrays) or 'nothing'}. Save "
            "the arrays gains, delays_s and dopplers_hz. In MATLAB, a struct's fields go there with save -struct."
        )
    if dopplers is None:
        warnings.warn(f"{path} holds no dopplers_hz, so the channel stands still within each frame.", stacklevel=2)
        dopplers = np.zeros(gains.shape)
    if gains.ndim == 2 and delays.shape == (1, len(gains)) != (1, gains.shape[1]):  # a column for each snapshot
        gains, dopplers = gains.T, dopplers.T if dopplers.shape == gains.shape else dopplers
    delays, dopplers = _like(path, "delays", delays, gains), _like(path, "Dopplers", dopplers, gains)
    gains, delays, dopplers = (_by_antenna(path, values, antennas) for values in (gains, delays, dopplers))
    present = (gains != 0) & ~np.isnan(gains)
    if (wrong := present & ~((abs(gains) < 1e100) & np.isfinite(delays + dopplers))).any():
        snapshot, _, index = np.argwhere(wrong)[0]
        raise InputError(
            f"Path {index} of snapshot {snapshot} in {path}, counted from 0, has a NaN or infinite value. "
            "Mend it, or give it a gain of 0."
        )
    kept = np.ix_(present.any((1, 2)), np.arange(antennas), present.any((0, 1)))
    if not 1 <= present[kept].shape[2] <= MAX_FILE_PATHS:
        raise InputError(f"{path} has {present[kept].shape[2]} paths with a gain. Keep 1 to {MAX_FILE_PATHS}.")
    if empty := len(present) - len(present[kept]):
        warnings.warn(
            f"{empty} of the {len(present)} snapshots in {path} have no path, and are left out.", stacklevel=2
        )
    delays = delays - np.where(present, delays, np.inf).min((1, 2), keepdims=True)
    columns = (np.where(present, values, 0)[kept] for values in (gains, delays, dopplers))
    return PathTable(*(values[:, 0] if antennas == 1 else values for values in columns))
