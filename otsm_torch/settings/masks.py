"""An oscillator's phase noise as a data sheet's mask, or as the name of a published model."""

import itertools
from dataclasses import dataclass
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, plain

MAX_MASK_POINTS = 1024
Mask = str | tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class PoleZeroModel:
    """L(f) = level x prod(1 + (f / zero)^a) / prod(1 + (f / pole)^b) at `carrier_hz`, for corners (Hz, exponent)."""

    carrier_hz: float
    level_db: float
    zeros: tuple[tuple[float, float], ...]
    poles: tuple[tuple[float, float], ...]


def _tr38803(carrier_hz: float, level_db: float, zeros: tuple[float, float], pole: float) -> PoleZeroModel:
    poles = ((1, 3.3), (pole, 3.3), (30e6, 1))
    return PoleZeroModel(carrier_hz, level_db, tuple(zip((3e3, *zeros), (2.37, 2.7, 2.53))), poles)


def _r1_163984(carrier_hz: float, level_db: float, *corners: tuple[float, ...]) -> PoleZeroModel:
    return PoleZeroModel(carrier_hz, level_db, *(tuple((hz, 2) for hz in each) for each in corners))


PHASE_MODELS = {
    "tr38803_30ghz": _tr38803(29.55e9, 32, (550e3, 280e6), 1.6e6),
    "tr38803_45ghz": _tr38803(45e9, 35.65, (451e3, 458e6), 1.54e6),
    "tr38803_70ghz": _tr38803(70e9, 39.49, (396e3, 754e6), 1.55e6),
    "r1_163984_a": _r1_163984(30e9, -79.4, (1.8e6, 2.2e6, 40e6), (0.1e6, 0.2e6, 8e6)),
    "r1_163984_b": _r1_163984(60e9, -70, (20e3, 6e6, 10e6), (5e3, 0.4e6, 0.6e6)),
}


def checked_mask(name: str, mask: Any) -> Mask:
    """A model's name, or pairs of an offset in Hz and a level in dBc/Hz, which come back in the offsets' order."""
    if isinstance(mask := plain(tuple(mask.items()) if isinstance(mask, dict) else mask), str):
        check_choice(name, mask, PHASE_MODELS)
        return mask
    if not isinstance(mask, tuple) or not mask or any(not isinstance(p, tuple) or len(p) != 2 for p in mask):
        raise InputError(
            f"{name} must be pairs of an offset in Hz and a level in dBc/Hz, such as [[1e3,-80],[1e6,-120]], "
            f"or one of {', '.join(PHASE_MODELS)}."
        )
    check_number(f"The number of points in {name}", len(mask), 1, MAX_MASK_POINTS)
    for offset, level in mask:
        check_number(f"In the pair [{offset}, {level}] of {name}, the offset in Hz", offset, 1e-3, 1e12)
        check_number(f"In the pair [{offset}, {level}] of {name}, the level in dBc/Hz", level, -300, 0)
    points = tuple(sorted(mask))
    for (offset, _), (following, _) in itertools.pairwise(points):
        if offset == following:
            raise InputError(f"{name} has two levels at {offset:g} Hz. Leave one out.")
    return points
