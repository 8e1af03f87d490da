"""Joining the linear systems of a frame's antennas into one, whose noise is white."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from otsm_torch._compute import map_tensors, pinned
from otsm_torch._compute.antennas import by_antenna, for_each_antenna
from otsm_torch.detectors.banded import BandedChannel

_LEAST_NOISE = 1e-30


def noise_weights(noise_variance: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """The least noise among each frame's antennas, and the factor on each row's power that brings its noise to that."""
    noise_variance = noise_variance.clamp_min(_LEAST_NOISE)
    least = by_antenna(noise_variance, antennas).amin(1)
    return least, for_each_antenna(least, antennas) / noise_variance


@pinned
def combined(
    antennas: int, samples: Tensor, channel: BandedChannel, noise_variance: Tensor, *images: BandedChannel
) -> tuple[Any, ...]:
    """From a detector's arguments with a row for each antenna, to those with a row for each frame.

    The rows of a frame's antennas lie next to each other. Each is scaled to the noise of the best.

    Example:
        >>> import torch
        >>> channel = BandedChannel(torch.ones(2, 1, 4, 8, dtype=torch.complex64))
        >>> samples, channel, noise = combined(2, channel.taps[:, 0], channel, torch.tensor([1.0, 4.0]))
        >>> samples.shape, channel.taps[0, :, 0, 0].real, noise
        (torch.Size([1, 8, 8]), tensor([1.0000, 0.5000]), tensor([1.]))
    """
    if antennas == 1:
        return samples, channel, noise_variance, *images
    least, weights = noise_weights(noise_variance, antennas)

    def stacked(rows: Tensor) -> Tensor:
        scales = weights.sqrt().to(rows.dtype).view(-1, *[1] * (rows.ndim - 1))
        return by_antenna(rows * scales, antennas).flatten(1, 2)

    channel, *others = (replace(map_tensors(each, stacked), antennas=antennas) for each in (channel, *images))
    return stacked(samples), channel, least, *others
