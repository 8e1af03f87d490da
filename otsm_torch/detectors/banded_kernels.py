"""Compiled loops behind `NormalEquations`.

Blocks are independent, so each lane of a vector takes one, and a tile of so many blocks stays in the cache. Within a
tile a vector is [row, 2, lane] and a band is [row, lag, 2, lane]. Entry
(row d, lag k) of the Gram band is A[d + k, d]. Other complex arrays come `as_floats`.

The work arrays have rows of zeros before and after, so that every row takes the same steps.
"""

from typing import Any

import numpy as np

from otsm_torch._compute import Array, kernel, routine
from otsm_torch._compute.lanes import LANES, fetch, from_lanes, if_less, load, spread, store, to_lanes, vectors
from otsm_torch._compute.pairs import get, less, less_conj, put, scaled

_UNROLLED_LAGS = (6, 8)  # of the default frame: in the receivers' own model, and with all of the hardware folded in
_FETCHED = 19 * LANES // 2  # bytes for each entry of a band: its taps in all lanes, with the guard rows between them


def width(lags: int) -> Any:
    """Something of this length. A tuple's is known to the compiler, which gains speed but takes seconds for each."""
    return (0,) * lags if lags in _UNROLLED_LAGS else np.empty(lags)


@routine
def _build_tile(taps: Array, samples: Array, frame: int, tile: int, lags: int, g: Array, band: Array, z: Array) -> None:
    """`g` is room for the taps and the samples. Meanwhile it fetches as much of the next frame's taps."""
    rows = taps.shape[3] // 2
    zero, minus, stride = (spread(0), spread(0)), spread(-1), rows + lags
    y, ahead = g[2 * lags * stride :], taps.ctypes.data + (frame + 1) * taps.strides[0] + tile * rows * lags * _FETCHED
    for lag in range(taps.shape[1]):
        to_lanes(taps[frame, lag], tile * LANES, g[2 * lag * stride :])
    to_lanes(samples[frame], tile * LANES, y)
    for d in range(rows):
        received = zero
        for k in range(lags):
            for line in range(0, _FETCHED, 64):
                fetch(ahead + (d * lags + k) * _FETCHED + line)
            received, total = less_conj(received, get(y, d + k), get(g, k * stride + d)), zero
            for lag in range(k, lags):
                total = less_conj(total, get(g, lag * stride + d), get(g, (lag - k) * stride + d + k))
            put(band, d * lags + k, scaled(total, minus))
        put(z, d, scaled(received, minus))


@kernel
def build(first: int, last: int, taps: Array, samples: Array, gram: Array, matched: Array, energy: Array) -> None:
    _, tiles, rows, lags = gram.shape[:4]
    g, z = vectors(2 * (lags + 1) * (rows + lags)), vectors(2 * rows)
    for frame in range(first, last):
        for tile in range(tiles):
            _build_tile(taps, samples, frame, tile, lags, g, gram[frame, tile], z)
            from_lanes(z, tile * LANES, matched[frame])
            for d in range(rows):
                store(z, d, load(gram[frame, tile], 2 * d * lags))
            from_lanes(z, tile * LANES, energy[frame])


@routine
def _factor(band: Array, rows: int, lags: int, ridge: float, factors: Array, unscaled: Array, x: Array) -> None:
    """LDL^H of the band plus a ridge, and the forward substitution on x. `factors` gets L, with 1/D on lag 0."""
    zero = spread(0)
    for d in range(lags, lags + rows):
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
def solve(first: int, last: int, gram: Array, ridge: Array, right: Array, solution: Array, diagonal: Array) -> None:
    _, tiles, rows, lags = gram.shape[:4]
    padded = 2 * (rows + 2 * lags)
    factors, spare, x, own = vectors(padded * lags), vectors(padded * lags), vectors(padded), vectors(rows)
    for frame in range(first, last):
        for tile in range(tiles):
            to_lanes(right[frame], tile * LANES, x[2 * lags :])
            _factor(gram[frame, tile], rows, lags, ridge[frame], factors, spare, x)
            _back(factors, lags, spare, x, own)
            from_lanes(x[2 * lags :], tile * LANES, solution[frame])
            from_lanes(own, tile * LANES, diagonal[frame])


@routine
def _add(values: Array, total: Array) -> None:
    for k in range(len(total)):
        store(total, k, load(total, k) + load(values, k))


@kernel
def solve_once(
    first: int,
    last: int,
    lags_long: Any,
    taps: Array,
    samples: Array,
    ridge: Array,
    solution: Array,
    diagonal: Array,
    explained: Array,
) -> None:
    """`build` and `solve`, with a band that never leaves the cache. Taps and samples have a row for each antenna."""
    rows, lags, antennas = diagonal.shape[2], len(lags_long), len(taps) // len(diagonal)
    padded = 2 * (rows + 2 * lags)
    factors, band, x, own = vectors(padded * lags), vectors(padded * lags), vectors(padded), vectors(rows)
    g, other_band, other_z = vectors(2 * (lags + 1) * (rows + lags)), vectors(2 * rows * lags), vectors(2 * rows)
    gram, z = band[2 * lags * lags :][: len(other_band)], x[2 * lags :][: len(other_z)]
    for frame in range(first, last):
        for tile in range(-(-diagonal.shape[1] // LANES)):
            for antenna in range(antennas):
                into_band, into_z = (other_band, other_z) if antenna else (gram, z)
                _build_tile(taps, samples, frame * antennas + antenna, tile, lags, g, into_band, into_z)
                if antenna:
                    _add(other_band, gram)
                    _add(other_z, z)
            _factor(gram, rows, lags, ridge[frame], factors, band, x)
            total = spread(0)
            for d in range(lags, lags + rows):
                real, imag = get(x, d)
                total = total + (real * real + imag * imag) * load(factors, 2 * d * lags)
            store(own, 0, total)
            explained[frame] += own[0].sum()
            _back(factors, lags, band, x, own)
            from_lanes(x[2 * lags :], tile * LANES, solution[frame])
            from_lanes(own, tile * LANES, diagonal[frame])


@routine
def _sweep_frame(gram: Array, matched: Array, start: Array, out: Array) -> float:
    tiles, rows, lags = gram.shape[:3]
    x, z = vectors(2 * rows), vectors(2 * rows)
    cost, tiny = spread(0), spread(1e-20)
    for tile in range(tiles):
        band = gram[tile]
        to_lanes(start, tile * LANES, x)
        to_lanes(matched, tile * LANES, z)
        for d in range(rows):
            total, old, own = get(z, d), get(x, d), load(band, 2 * d * lags)
            for k in range(1, min(lags, rows - d)):
                total = less_conj(total, get(x, d + k), get(band, d * lags + k))
            cost = cost + old[0] * (own * old[0] - total[0] - total[0]) + old[1] * (own * old[1] - total[1] - total[1])
            for k in range(1, min(lags, d + 1)):
                total = less(total, get(band, (d - k) * lags + k), get(x, d - k))
            put(x, d, scaled(total, spread(1) / if_less(own, tiny, tiny, own)))
        from_lanes(x, tile * LANES, out)
    store(z, 0, cost)
    return z[0].sum()


@kernel
def sweep(
    first: int, last: int, gram: Array, matched: Array, frames: Array, start: Array, out: Array, cost: Array
) -> None:
    for k in range(first, last):
        cost[k] = _sweep_frame(gram[frames[k]], matched[frames[k]], start[k], out[k])
