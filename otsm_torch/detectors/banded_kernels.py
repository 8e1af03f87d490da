"""Compiled loops behind `NormalEquations`.

Blocks are independent, so each lane of a vector takes one, and a tile of 16 blocks stays in the cache. Within a
tile a vector is [row, 2, lane] and a band is [row, lag, 2, lane], with real and imaginary parts apart. Entry
(row d, lag k) of the Gram band is A[d + k, d].
"""

from typing import Any

import numpy as np

from otsm_torch._compute.kernels import Array, kernel, routine
from otsm_torch._compute.lanes import LANES, if_less, load, spread, store

Pair = tuple[Any, Any]  # the real and imaginary parts of a complex number in each lane


@routine
def _get(array: Array, index: int) -> Pair:
    return load(array, 2 * index), load(array, 2 * index + 1)


@routine
def _put(array: Array, index: int, value: Pair) -> None:
    store(array, 2 * index, value[0])
    store(array, 2 * index + 1, value[1])


@routine
def _less(total: Pair, a: Pair, b: Pair) -> Pair:
    """total - a b."""
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@routine
def _less_conj(total: Pair, a: Pair, b: Pair) -> Pair:
    """total - a conj(b)."""
    return total[0] - a[0] * b[0] - a[1] * b[1], total[1] - a[1] * b[0] + a[0] * b[1]


@routine
def _scaled(value: Pair, factor: Any) -> Pair:
    return value[0] * factor, value[1] * factor


@routine
def _to_tile(values: Array, first: int, tile: Array) -> None:
    for lane in range(min(LANES, len(values) - first)):
        block = values[first + lane]
        for d in range(len(block)):
            tile[d, 0, lane], tile[d, 1, lane] = block[d].real, block[d].imag


@routine
def _from_tile(tile: Array, first: int, values: Array) -> None:
    for lane in range(min(LANES, len(values) - first)):
        block = values[first + lane]
        for d in range(len(block)):
            block[d] = complex(tile[d, 0, lane], tile[d, 1, lane])


@routine
def _build_frame(taps: Array, samples: Array, gram: Array, matched: Array) -> None:
    lags, _, rows = taps.shape
    g, y = np.zeros((lags, rows, 2, LANES), np.float32), np.zeros((rows + lags - 1, 2, LANES), np.float32)
    z, zero, minus = np.empty((rows, 2, LANES), np.float32), (spread(0), spread(0)), spread(-1)
    for tile in range(len(gram)):
        band = gram[tile]
        for lag in range(lags):
            _to_tile(taps[lag], tile * LANES, g[lag])
        _to_tile(samples, tile * LANES, y)
        for d in range(rows):
            heard = zero
            for k in range(lags):
                heard, total = _less_conj(heard, _get(y, d + k), _get(g, k * rows + d)), zero
                for lag in range(k, lags if d + k < rows else 0):
                    total = _less_conj(total, _get(g, lag * rows + d), _get(g, (lag - k) * rows + d + k))
                _put(band, d * lags + k, _scaled(total, minus))
            _put(z, d, _scaled(heard, minus))
        _from_tile(z, tile * LANES, matched)


@kernel
def build(first: int, last: int, taps: Array, samples: Array, gram: Array, matched: Array) -> None:
    for frame in range(first, last):
        _build_frame(taps[frame], samples[frame], gram[frame], matched[frame])


@routine
def _factor(band: Array, ridge: float, factors: Array, unscaled: Array, x: Array) -> None:
    """LDL^H of the band plus a ridge, and the forward substitution on x. `factors` gets L, with 1/D on lag 0."""
    rows, lags = band.shape[:2]
    zero, inverse = spread(0), spread(0)
    for d in range(rows):
        for j in range(min(lags, rows - d)):
            total = _get(band, d * lags + j)
            for k in range(1, min(lags - j, d + 1)):
                total = _less_conj(total, _get(unscaled, (d - k) * lags + j + k), _get(factors, (d - k) * lags + k))
            if j == 0:
                inverse = spread(1) / (if_less(total[0], zero, zero, total[0]) + spread(ridge))
                _put(factors, d * lags, (inverse, zero))
            else:
                _put(unscaled, d * lags + j, total)
                _put(factors, d * lags + j, _scaled(total, inverse))
        total = _get(x, d)
        for k in range(1, min(lags, d + 1)):
            total = _less(total, _get(factors, (d - k) * lags + k), _get(x, d - k))
        _put(x, d, total)


@routine
def _back(factors: Array, inverse: Array, x: Array, diagonal: Array) -> None:
    """The back substitution, and Takahashi's recursion, which gives the band of the inverse from the factors."""
    rows, lags = factors.shape[:2]
    zero = spread(0)
    for d in range(rows - 1, -1, -1):
        own, reach = _get(factors, d * lags), min(lags, rows - d)
        solved = _scaled(_get(x, d), own[0])
        for j in range(1, reach):
            total = zero, zero
            for k in range(1, j + 1):
                total = _less(total, _get(inverse, (d + k) * lags + j - k), _get(factors, d * lags + k))
            for k in range(j + 1, reach):
                total = _less_conj(total, _get(factors, d * lags + k), _get(inverse, (d + j) * lags + k - j))
            _put(inverse, d * lags + j, total)
            ratio = _get(factors, d * lags + j)
            own, solved = _less_conj(own, total, ratio), _less_conj(solved, _get(x, d + j), ratio)
        _put(inverse, d * lags, (own[0], zero))
        _put(x, d, solved)
        store(diagonal, d, own[0])


@routine
def _solve_frame(gram: Array, ridge: float, right: Array, solution: Array, diagonal: Array) -> None:
    factors, spare = np.empty_like(gram[0]), np.empty_like(gram[0])
    x = np.zeros((gram.shape[1], 2, LANES), np.float32)
    for tile in range(len(gram)):
        _to_tile(right, tile * LANES, x)
        _factor(gram[tile], ridge, factors, spare, x)
        _back(factors, spare, x, diagonal[tile])
        _from_tile(x, tile * LANES, solution)


@kernel
def solve(first: int, last: int, gram: Array, ridge: Array, right: Array, solution: Array, diagonal: Array) -> None:
    for frame in range(first, last):
        _solve_frame(gram[frame], ridge[frame], right[frame], solution[frame], diagonal[frame])


@routine
def _sweep_frame(gram: Array, matched: Array, start: Array, out: Array) -> float:
    _, rows, lags = gram.shape[:3]
    x, z = np.zeros((rows, 2, LANES), np.float32), np.zeros((rows, 2, LANES), np.float32)
    cost, tiny = spread(0), spread(1e-20)
    for tile in range(len(gram)):
        band = gram[tile]
        _to_tile(start, tile * LANES, x)
        _to_tile(matched, tile * LANES, z)
        for d in range(rows):
            total, old, own = _get(z, d), _get(x, d), load(band, 2 * d * lags)
            for k in range(1, min(lags, rows - d)):
                total = _less_conj(total, _get(x, d + k), _get(band, d * lags + k))
            cost = cost + old[0] * (own * old[0] - total[0] - total[0]) + old[1] * (own * old[1] - total[1] - total[1])
            for k in range(1, min(lags, d + 1)):
                total = _less(total, _get(band, (d - k) * lags + k), _get(x, d - k))
            _put(x, d, _scaled(total, spread(1) / if_less(own, tiny, tiny, own)))
        _from_tile(x, tile * LANES, out)
    store(z, 0, cost)
    return z[0, 0].sum()


@kernel
def sweep(
    first: int, last: int, gram: Array, matched: Array, frames: Array, start: Array, out: Array, cost: Array
) -> None:
    for k in range(first, last):
        cost[k] = _sweep_frame(gram[frames[k]], matched[frames[k]], start[k], out[k])
