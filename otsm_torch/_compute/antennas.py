"""Several receive antennas as rows of a batch.

Users see `[batch, antennas, ...]`. What treats each antenna alone sees rows, `[batch x antennas, ...]`, with a frame's
antennas next to each other. With one antenna there is no such axis, and these functions change nothing.
"""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from otsm_torch._compute.batched import map_tensors, zip_tensors
from otsm_torch._compute.randomness import FrameRandom

_Record = TypeVar("_Record")


def antenna_stream(random: FrameRandom, antenna: int) -> FrameRandom:
    """The first antenna draws what a single one would."""
    return random.branch(f"antenna {antenna}") if antenna else random


def side_by_side(records: Sequence[_Record]) -> _Record:
    """From a tensor or a dataclass for each antenna, to one with an antenna axis."""
    return records[0] if len(records) == 1 else zip_tensors(records, lambda parts: torch.stack(parts, 1))


def of_antenna(record: _Record, antenna: int, antennas: int) -> _Record:
    """The way back, for one of them."""
    return record if antennas == 1 else map_tensors(record, lambda values: values[:, antenna])


def as_rows(record: _Record, antennas: int) -> _Record:
    return record if antennas == 1 else map_tensors(record, lambda values: values.flatten(0, 1))


def by_antenna(record: _Record, antennas: int) -> _Record:
    """The inverse of `as_rows`."""
    return record if antennas == 1 else map_tensors(record, lambda values: values.unflatten(0, (-1, antennas)))


def for_each_antenna(record: _Record, antennas: int) -> _Record:
    """From what each frame has once, to rows."""
    return record if antennas == 1 else map_tensors(record, lambda values: values.repeat_interleave(antennas, 0))


def rows_of(frames: Tensor, antennas: int) -> Tensor:
    """From the indices of some frames, to those of their rows."""
    return frames if antennas == 1 else (antennas * frames[:, None] + torch.arange(antennas).to(frames)).flatten()


def rows_in(frames: slice, antennas: int) -> slice:
    return slice(frames.start * antennas, frames.stop * antennas)


def antenna_sum(rows: Tensor, antennas: int) -> Tensor:
    """From rows, to each frame's sum."""
    return rows if antennas == 1 else by_antenna(rows, antennas).sum(1)


def antenna_mean(rows: Tensor, weights: Tensor, antennas: int) -> Tensor:
    """From rows, to each frame's mean under weights `[rows]`."""
    if antennas == 1:
        return rows
    shares = weights / pooled(weights, antennas)
    return antenna_sum(rows * shares.view(-1, *[1] * (rows.ndim - 1)), antennas)


def pooled(rows: Tensor, antennas: int) -> Tensor:
    """In each row, the sum of its frame. Scores and Fisher informations of independent antennas add in this way."""
    return for_each_antenna(antenna_sum(rows, antennas), antennas)
