"""Compiled loops behind `NormalEquations`.

Blocks are independent, so the block axis is innermost and every loop runs across it in vector registers. Real
and imaginary parts lie in planes: a band is [lag, row, 2, block] and a vector is [row, 2, block].
"""

import numpy as np
from numba import prange

from otsm_torch._kernels import Array, kernel, routine


@routine
def _to_planes(values: Array, planes: Array) -> None:
    for n in range(values.shape[0]):
        for d in range(values.shape[1]):
            planes[d, 0, n], planes[d, 1, n] = values[n, d].real, values[n, d].imag


@routine
def _from_planes(planes: Array, values: Array) -> None:
    for n in range(values.shape[0]):
        for d in range(values.shape[1]):
            values[n, d] = complex(planes[d, 0, n], planes[d, 1, n])


@routine
def _build_frame(taps: Array, samples: Array, gram: Array, matched: Array) -> None:
    lags, blocks, rows = taps.shape
    g, y = np.empty((lags, rows, 2, blocks), np.float32), np.empty((samples.shape[1], 2, blocks), np.float32)
    z = np.zeros((rows, 2, blocks), np.float32)
    for lag in range(lags):
        _to_planes(taps[lag], g[lag])
    _to_planes(samples, y)
    for d in range(rows):
        for k in range(lags):
            for n in range(blocks):
                z[d, 0, n] += g[k, d, 0, n] * y[d + k, 0, n] + g[k, d, 1, n] * y[d + k, 1, n]
                z[d, 1, n] += g[k, d, 0, n] * y[d + k, 1, n] - g[k, d, 1, n] * y[d + k, 0, n]
                gram[k, d, 0, n] = gram[k, d, 1, n] = 0
            for lag in range(k, lags if d + k < rows else 0):
                for n in range(blocks):
                    ar, ai = g[lag - k, d + k, 0, n], g[lag - k, d + k, 1, n]
                    br, bi = g[lag, d, 0, n], g[lag, d, 1, n]
                    gram[k, d, 0, n] += ar * br + ai * bi
                    gram[k, d, 1, n] += ar * bi - ai * br
    _from_planes(z, matched)


@kernel
def build(taps: Array, samples: Array, gram: Array, matched: Array) -> None:
    for frame in prange(len(taps)):
        _build_frame(taps[frame], samples[frame], gram[frame], matched[frame])


@routine
def _factor(w: Array, x: Array, ridge: float) -> None:
    """LDL^H of the band plus a ridge, in place, with 1/D on lag 0, and the forward substitution on x."""
    lags, rows, _, blocks = w.shape
    ratio = np.empty((2, blocks), np.float32)
    for d in range(rows):
        for n in range(blocks):
            w[0, d, 0, n] = np.float32(1) / (max(w[0, d, 0, n], np.float32(0)) + ridge)
        reach = min(lags, rows - d)
        for k in range(1, reach):
            for n in range(blocks):
                ratio[0, n], ratio[1, n] = w[k, d, 0, n] * w[0, d, 0, n], w[k, d, 1, n] * w[0, d, 0, n]
            for j in range(k, reach):
                for n in range(blocks):
                    ar, ai, br, bi = w[j, d, 0, n], w[j, d, 1, n], ratio[0, n], ratio[1, n]
                    w[j - k, d + k, 0, n] -= ar * br + ai * bi
                    w[j - k, d + k, 1, n] -= ai * br - ar * bi
            for n in range(blocks):
                ar, ai, br, bi = x[d, 0, n], x[d, 1, n], ratio[0, n], ratio[1, n]
                x[d + k, 0, n] -= ar * br - ai * bi
                x[d + k, 1, n] -= ar * bi + ai * br
                w[k, d, 0, n], w[k, d, 1, n] = br, bi


@routine
def _back(w: Array, x: Array, diagonal: Array) -> None:
    """The back substitution, and Takahashi's recursion, which turns the factors into the band of the inverse."""
    lags, rows, _, blocks = w.shape
    column = np.empty((lags, 2, blocks), np.float32)
    for d in range(rows - 1, -1, -1):
        reach = min(lags, rows - d)
        for n in range(blocks):
            x[d, 0, n] *= w[0, d, 0, n]
            x[d, 1, n] *= w[0, d, 0, n]
        for j in range(1, reach):
            for n in range(blocks):
                ar, ai, br, bi = x[d + j, 0, n], x[d + j, 1, n], w[j, d, 0, n], w[j, d, 1, n]
                x[d, 0, n] -= ar * br + ai * bi
                x[d, 1, n] -= ai * br - ar * bi
            for n in range(blocks):
                column[j, 0, n] = -w[0, d + j, 0, n] * w[j, d, 0, n]
                column[j, 1, n] = -w[0, d + j, 0, n] * w[j, d, 1, n]
            for k in range(1, reach):
                if k != j:
                    lag, row, sign = abs(j - k), d + min(j, k), np.float32(1 if j > k else -1)
                    for n in range(blocks):
                        ar, ai, br, bi = w[lag, row, 0, n], sign * w[lag, row, 1, n], w[k, d, 0, n], w[k, d, 1, n]
                        column[j, 0, n] -= ar * br - ai * bi
                        column[j, 1, n] -= ar * bi + ai * br
        for j in range(1, reach):
            for n in range(blocks):
                ar, ai = column[j, 0, n], column[j, 1, n]
                w[0, d, 0, n] -= w[j, d, 0, n] * ar + w[j, d, 1, n] * ai
                w[j, d, 0, n], w[j, d, 1, n] = ar, ai
        for n in range(blocks):
            diagonal[d, n] = w[0, d, 0, n]


@routine
def _solve_frame(gram: Array, ridge: float, right: Array, solution: Array, diagonal: Array) -> None:
    w, x = np.empty_like(gram), np.empty_like(gram[0])
    source, target = gram.reshape(-1), w.reshape(-1)
    for k in range(len(source)):
        target[k] = source[k]
    _to_planes(right, x)
    _factor(w, x, ridge)
    _back(w, x, diagonal)
    _from_planes(x, solution)


@kernel
def solve(gram: Array, ridge: Array, right: Array, solution: Array, diagonal: Array) -> None:
    for frame in prange(len(gram)):
        _solve_frame(gram[frame], ridge[frame], right[frame], solution[frame], diagonal[frame])


@routine
def _sweep_frame(gram: Array, matched: Array, start: Array, out: Array) -> float:
    lags, rows, _, blocks = gram.shape
    x, z = np.empty_like(gram[0]), np.empty_like(gram[0])
    upper, cost = np.empty((2, blocks), np.float32), np.zeros(blocks, np.float32)
    _to_planes(start, x)
    _to_planes(matched, z)
    for d in range(rows):
        for n in range(blocks):
            upper[0, n], upper[1, n] = z[d, 0, n], z[d, 1, n]
        for k in range(1, min(lags, rows - d)):
            for n in range(blocks):
                ar, ai, br, bi = x[d + k, 0, n], x[d + k, 1, n], gram[k, d, 0, n], gram[k, d, 1, n]
                upper[0, n] -= ar * br + ai * bi
                upper[1, n] -= ai * br - ar * bi
        for n in range(blocks):
            xr, xi, own = x[d, 0, n], x[d, 1, n], gram[0, d, 0, n]
            cost[n] += own * (xr * xr + xi * xi) - np.float32(2) * (xr * upper[0, n] + xi * upper[1, n])
        for k in range(1, min(lags, d + 1)):
            for n in range(blocks):
                ar, ai, br, bi = x[d - k, 0, n], x[d - k, 1, n], gram[k, d - k, 0, n], gram[k, d - k, 1, n]
                upper[0, n] -= ar * br - ai * bi
                upper[1, n] -= ar * bi + ai * br
        for n in range(blocks):
            inverse = np.float32(1) / max(gram[0, d, 0, n], np.float32(1e-20))
            x[d, 0, n], x[d, 1, n] = upper[0, n] * inverse, upper[1, n] * inverse
    _from_planes(x, out)
    return cost.sum()


@kernel
def sweep(gram: Array, matched: Array, frames: Array, start: Array, out: Array, cost: Array) -> None:
    for k in prange(len(frames)):
        cost[k] = _sweep_frame(gram[frames[k]], matched[frames[k]], start[k], out[k])
