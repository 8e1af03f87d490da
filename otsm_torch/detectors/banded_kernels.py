"""Compiled loops behind `NormalEquations`.

Blocks are independent, so each lane of a vector takes one, and a tile of 16 evenly spread blocks stays in the
cache. Within a tile a vector is [row, 2, lane] and a band is [row, lag, 2, lane]. Entry
(row d, lag k) of the Gram band is A[d + k, d]. Other complex arrays come `as_floats`.

The work arrays have rows of zeros before and after, so that every row takes the same steps.
"""

from typing import Any

import numpy as np

from otsm_torch._compute.kernels import Array, kernel, routine
from otsm_torch._compute.lanes import fetch, from_lanes, if_less, load, spread, store, to_lanes, vectors
from otsm_torch._compute.pairs import get, less, less_conj, put, scaled

_UNROLLED_LAGS = (6, 8)  # of the default frame: in the receivers' own model, and with all of the hardware folded in
_FETCHED = 152  # bytes for each entry of a band: its taps in all lanes, with the guard rows between them


def width(lags: int) -> Any:
    """Something of this length. A tuple's is known to the compiler, which gains speed but takes seconds for each."""
    return (0,) * lags if lags in _UNROLLED_LAGS else np.empty(lags)


@routine
def _build_tile(g: Array, y: Array, lags: int, band: Array, z: Array, energy: Array, ahead: int) -> None:
    """Meanwhile it fetches a tile's worth of the taps from the address `ahead`."""
    zero, minus, stride = (spread(0), spread(0)), spread(-1), len(band) + lags
    for d in range(len(band)):
        heard = zero
        for k in range(lags):
            for line in range(0, _FETCHED, 64):
                fetch(ahead + (d * lags + k) * _FETCHED + line)
            heard, total = less_conj(heard, get(y, d + k), get(g, k * stride + d)), zero
            for lag in range(k, lags):
                total = less_conj(total, get(g, lag * stride + d), get(g, (lag - k) * stride + d + k))
            put(band, d * lags + k, scaled(total, minus))
        put(z, d, scaled(heard, minus))
        store(energy, d, load(band, 2 * d * lags))


@kernel
def build(
    first: int, last: int, lags_long: Any, taps: Array, samples: Array, gram: Array, matched: Array, energy: Array
) -> None:
    tiles, rows, lags = gram.shape[1], gram.shape[2], len(lags_long)
    g, y, z, own = vectors(2 * lags * (rows + lags)), vectors(2 * (rows + lags)), vectors(2 * rows), vectors(rows)
    for frame in range(first, last):
        following = taps.ctypes.data + (frame + 1) * taps.strides[0]
        for tile in range(tiles):
            for lag in range(len(taps[frame])):
                to_lanes(taps[frame, lag][tile::tiles], 0, g[2 * lag * (rows + lags) :])
            to_lanes(samples[frame][tile::tiles], 0, y)
            _build_tile(g, y, lags, gram[frame, tile], z, own, following + tile * rows * lags * _FETCHED)
            from_lanes(z, 0, matched[frame][tile::tiles])
            from_lanes(own, 0, energy[frame][tile::tiles])


@routine
def _factor(band: Array, lags: int, ridge: float, factors: Array, unscaled: Array, x: Array) -> None:
    """LDL^H of the band plus a ridge, and the forward substitution on x. `factors` gets L, with 1/D on lag 0."""
    zero = spread(0)
    for d in range(lags, lags + len(band)):
        total, forward = get(band, (d - lags) * lags), get(x, d)
        for k in range(lags - 1, 0, -1):  # The row before comes last, as it is the last to be ready.
            ratio = get(factors, (d - k) * lags + k)
            total = less_conj(total, get(unscaled, (d - k) * lags + k), ratio)
            forward = less(forward, ratio, get(x, d - k))
        inverse = spread(1) / (if_less(total[0], zero, zero, total[0]) + spread(ridge))
        put(factors, d * lags, (inverse, zero))
        put(x, d, forward)
        for j in range(1, lags):
            total = get(band, (d - lags) * lags + j)
            for k in range(lags - j - 1, 0, -1):
                total = less_conj(total, get(unscaled, (d - k) * lags + j + k), get(factors, (d - k) * lags + k))
            put(unscaled, d * lags + j, total)
            put(factors, d * lags + j, scaled(total, inverse))


@routine
def _back(factors: Array, lags: int, inverse: Array, x: Array, diagonal: Array) -> None:
    """The back substitution, and Takahashi's recursion, which gives the band of the inverse from the factors."""
    zero = spread(0)
    for d in range(lags + len(diagonal) - 1, lags - 1, -1):
        own = get(factors, d * lags)
        solved = scaled(get(x, d), own[0])
        for j in range(lags - 1, 0, -1):
            ratio = get(factors, d * lags + j)
            total = scaled(ratio, zero - load(inverse, 2 * (d + j) * lags))
            for k in range(j + 1, lags):
                total = less_conj(total, get(factors, d * lags + k), get(inverse, (d + j) * lags + k - j))
            for k in range(j - 1, 0, -1):
                total = less(total, get(inverse, (d + k) * lags + j - k), get(factors, d * lags + k))
            put(inverse, d * lags + j, total)
            own, solved = less_conj(own, total, ratio), less_conj(solved, get(x, d + j), ratio)
        store(inverse, 2 * d * lags, own[0])
        put(x, d, solved)
        store(diagonal, d - lags, own[0])


@kernel
def solve(
    first: int, last: int, lags_long: Any, gram: Array, ridge: Array, right: Array, solution: Array, diagonal: Array
) -> None:
    tiles, rows, lags = gram.shape[1], gram.shape[2], len(lags_long)
    padded = 2 * (rows + 2 * lags)
    factors, spare, x, own = vectors(padded * lags), vectors(padded * lags), vectors(padded), vectors(rows)
    for frame in range(first, last):
        for tile in range(tiles):
            to_lanes(right[frame][tile::tiles], 0, x[2 * lags :])
            _factor(gram[frame, tile], lags, ridge[frame], factors, spare, x)
            _back(factors, lags, spare, x, own)
            from_lanes(x[2 * lags :], 0, solution[frame][tile::tiles])
            from_lanes(own, 0, diagonal[frame][tile::tiles])


@routine
def _sweep_frame(gram: Array, matched: Array, start: Array, out: Array) -> float:
    tiles, rows, lags = gram.shape[:3]
    x, z = vectors(2 * rows), vectors(2 * rows)
    cost, tiny = spread(0), spread(1e-20)
    for tile in range(tiles):
        band = gram[tile]
        to_lanes(start[tile::tiles], 0, x)
        to_lanes(matched[tile::tiles], 0, z)
        for d in range(rows):
            total, old, own = get(z, d), get(x, d), load(band, 2 * d * lags)
            for k in range(1, min(lags, rows - d)):
                total = less_conj(total, get(x, d + k), get(band, d * lags + k))
            cost = cost + old[0] * (own * old[0] - total[0] - total[0]) + old[1] * (own * old[1] - total[1] - total[1])
            for k in range(1, min(lags, d + 1)):
                total = less(total, get(band, (d - k) * lags + k), get(x, d - k))
            put(x, d, scaled(total, spread(1) / if_less(own, tiny, tiny, own)))
        from_lanes(x, 0, out[tile::tiles])
    store(z, 0, cost)
    return z[0].sum()


@kernel
def sweep(
    first: int, last: int, gram: Array, matched: Array, frames: Array, start: Array, out: Array, cost: Array
) -> None:
    for k in range(first, last):
        cost[k] = _sweep_frame(gram[frames[k]], matched[frames[k]], start[k], out[k])
