"""The figures by which a transmitted signal is judged, each defined once. They take arrays or tensors."""

import math
from typing import Any

__all__ = ["aclr_db", "decibels", "error_db", "evm_percent", "peak_to_mean"]


def decibels(ratio: Any) -> float:
    """Of a ratio of powers, with a floor of -300 dB."""
    return 10 * math.log10(float(ratio) + 1e-30)


def channel_powers(frequencies: Any, density: Any, spacing: float, width: float) -> tuple[Any, ...]:
    """In the lower adjacent channel, the signal's own, and the upper one."""
    return tuple(density[abs(frequencies - channel * spacing) < width / 2].sum() for channel in (-1, 0, 1))


def aclr_db(frequencies: Any, density: Any, spacing: float, width: float) -> tuple[float, float]:
    """The adjacent channel leakage ratio: the power in the signal's channel over that in the lower and the upper one.

    It is positive, as in 3GPP's specifications, and higher is better. Each channel is measured over `width`, and the
    adjacent ones lie `spacing` from the carrier, in the unit of the `frequencies`.

    Example:
        >>> import numpy as np
        >>> aclr_db(np.array([-1, 0, 1]), np.array([0.01, 1, 0.1]), spacing=1, width=0.9)
        (20.0, 10.0)
    """
    lower, own, upper = channel_powers(frequencies, density, spacing, width)
    return -decibels(lower / own), -decibels(upper / own)


def error_db(found: Any, wanted: Any) -> float:
    """The normalised mean squared error (NMSE) of samples: the power of their error over that of the `wanted` ones."""
    return decibels((abs(found - wanted) ** 2).sum() / (abs(wanted) ** 2).sum())


def evm_percent(error_power: Any, signal_power: Any) -> Any:
    """The error vector magnitude: the RMS error over the RMS signal."""
    return 100 * (error_power / signal_power) ** 0.5


def peak_to_mean(blocks: Any) -> Any:
    """The PAPR of each block of a tensor `[batch, blocks, time]`: its peak power over its frame's mean."""
    powers = blocks.real**2 + blocks.imag**2
    return powers.amax(2) / powers.mean((1, 2))[:, None]
