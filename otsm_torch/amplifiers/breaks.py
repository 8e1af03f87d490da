"""A break in a capture, and the blocks of samples in which one is sought."""

from dataclasses import dataclass

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.amplifiers.quality import occupied_band
from otsm_torch.amplifiers.search import PIECE

_INDEPENDENT = 64  # samples in a block, after allowing for the oversampling; fewer would match by chance
_SHORTEST_BLOCK, _LEAST_BLOCKS = 256, 8
_WEAK = 0.01  # of a strong block's power: a weaker one shows too little
MARGIN = 64  # samples that a filter smears a break over

LOSS_FIX = "Samples are lost when the analyser's host is too slow: record fewer at a time, or to memory."


@dataclass(frozen=True)
class Break:
    """What happens between two indices of the input, and what to do if that leaves too little."""

    start: int
    stop: int
    cause: str
    fix: str


def slip(samples: float) -> str:
    """The cause of a step of the delay."""
    count = f"{abs(samples):.{0 if abs(samples) > 0.8 else 1}f}"
    amount = "1 sample is" if count == "1" else f"{count} samples are"
    return f"{amount} {'missing from' if samples < 0 else 'added to'} the output"


def block_size(x: Array) -> int:
    return int(np.clip(_INDEPENDENT / max(occupied_band(x), 1 / PIECE), _SHORTEST_BLOCK, PIECE))


def strong_blocks(x: Array, size: int) -> Array:
    """Indices [blocks, size] of those that carry signal. There are none if they are too few to compare."""
    rows = np.arange(len(x) // size * size).reshape(-1, size)
    if len(rows) < _LEAST_BLOCKS:
        return rows[:0]
    powers = x[rows].var(1)
    rows = rows[powers > _WEAK * np.sort(powers)[-_LEAST_BLOCKS // 2]]
    return rows if len(rows) >= _LEAST_BLOCKS else rows[:0]


def block_gains(predicted: Array, output: Array) -> Array:
    return (predicted.conj() * output).sum(1) / ((abs(predicted) ** 2).sum(1) + 1e-300)
