"""Finding the samples that a converter has clipped."""

import math

import numpy as np

from otsm_torch._compute import Array

_FULL_SCALE_TOLERANCE = 0.02


def at_full_scale(samples: Array) -> Array:
    """True for the samples that have I or Q at a converter's limit.

    A limit is an extreme value that is far more common than the next. It lies at a power of two, or is met on both
    sides, which the repeated peak of a noiseless pilot is not.
    """
    parts = np.ascontiguousarray(samples).view(float)
    values, counts = np.unique(parts, return_counts=True)
    if len(values) < 2 or not values[0] < 0 < values[-1]:
        return np.zeros(len(samples), bool)
    piled = [counts[end] > 3 * counts[inner] + 3 or len(values) < 4 for end, inner in ((0, 1), (-1, -2))]
    both = all(piled) and abs(values[0] / values[-1] + 1) < _FULL_SCALE_TOLERANCE
    limits = [
        value
        for value, is_piled in zip(values[[0, -1]], piled)
        if is_piled and (both or abs((math.log2(abs(value)) + 0.5) % 1 - 0.5) < _FULL_SCALE_TOLERANCE)
    ]
    return np.isin(samples.real, limits) | np.isin(samples.imag, limits)
