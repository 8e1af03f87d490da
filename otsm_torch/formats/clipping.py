"""Finding the samples that a converter has clipped."""

import math

import numpy as np

from otsm_torch._compute import Array

_FULL_SCALE_TOLERANCE = 0.02
_MANY = 16  # different values of Q among the samples that have I at one limit


def _piled_ends(parts: Array) -> list[float]:
    """Those of the two extreme values that are far more common than the next."""
    values, counts = np.unique(parts, return_counts=True)
    if len(values) < 2 or not values[0] < 0 < values[-1]:
        return []
    return [values[end] for end, inner in ((0, 1), (-1, -2)) if counts[end] > 3 * counts[inner] + 3 or len(values) < 4]


def at_full_scale(samples: Array) -> Array:
    """True for the samples that have I or Q at a converter's limit.

    A limit is an extreme value where samples pile up. It lies at a power of two, or is met on both sides, or by
    samples that differ otherwise. The repeated peak of a noiseless pilot does none of these.
    """
    limits = _piled_ends(np.ascontiguousarray(samples).view(float))
    if len(limits) < 2 or abs(limits[0] / limits[1] + 1) >= _FULL_SCALE_TOLERANCE:
        limits = [value for value in limits if abs((math.log2(abs(value)) + 0.5) % 1 - 0.5) < _FULL_SCALE_TOLERANCE]
    clipped = np.isin(samples.real, limits) | np.isin(samples.imag, limits)
    for part, other in ((samples.real, samples.imag), (samples.imag, samples.real)):
        for value in _piled_ends(part):
            if len(np.unique((other[part == value] / value).round(2))) > _MANY:
                clipped |= part == value
    return clipped
