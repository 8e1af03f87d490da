"""Many small positive definite systems at once. On a CPU each lane of a kernel takes one, as LAPACK's calls are slow.

The kernels hold a matrix as [row, column, 2, lane], and use its lower triangle. Further rows under it are right-hand
sides, conjugated, for which the factorisation also does the forward substitution.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute.kernels import Array, kernel, routine, use_kernel
from otsm_torch._compute.lanes import LANES, from_lanes, if_less, load, spread, store, to_lanes, vectors
from otsm_torch._compute.pairs import Pair, as_floats, get, less, less_conj, put, scaled

_AT_ONCE = 4  # rows, whose sums stay in registers
_LEAST_PIVOT = 1e-30


def _rows(values: Tensor, axes: int = 1) -> Tensor:
    """One row of floats for each system."""
    floats = as_floats(values.contiguous()) if values.is_complex() else values.contiguous()
    return floats.view(-1, floats.shape[-axes:].numel())


def _tiles(values: Tensor) -> int:
    return -(-values.shape[:-1].numel() // LANES)


def pivots(covariance: Tensor, filters: Tensor, ridge: float) -> Tensor:
    """D of F C F^T + ridge I = L D L^H, `[batch, sets, n]`, for C `[batch, m, m]` and real F `[sets, n, m]`.

    That is the variance of each filter's output, once those before it are known.
    """
    if not use_kernel(covariance, filters):
        filters = filters.to(covariance.dtype)
        matrices = filters @ covariance[:, None] @ filters.mT
        matrices.diagonal(dim1=-2, dim2=-1).add_(ridge)
        return torch.linalg.cholesky_ex(matrices).L.diagonal(dim1=-2, dim2=-1).real.square()
    out = torch.empty(len(covariance), *filters.shape[:2], dtype=torch.float32)
    _pivots(-(-len(out) // LANES), _rows(covariance, 2), filters.contiguous(), ridge, _rows(out, 2))
    return out


def solve_loaded(matrices: Tensor, loading: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """(A + diag(loading))^-1 `right`, and the diagonal of that inverse. Only `right` gets a gradient."""
    matrices, loading = matrices.detach(), loading.detach()
    if not use_kernel(matrices, loading, right):
        inverse = torch.linalg.inv_ex(matrices + loading.diag_embed()).inverse
        return (inverse @ right[..., None])[..., 0], inverse.diagonal(dim1=-2, dim2=-1).real
    solution, diagonal = torch.empty(right.shape, dtype=right.dtype), torch.empty(right.shape, dtype=torch.float32)
    _solve_loaded(_tiles(right), _rows(matrices, 2), *map(_rows, (loading, right, solution, diagonal)))
    return solution, diagonal


@torch.no_grad()
def toeplitz_gram(values: Tensor, weights: Tensor) -> Tensor:
    """X^H diag(weights) X, `[..., lags, lags]`, where X[r, l] = values[r - l + lags - 1]."""
    lags = values.shape[-1] - weights.shape[-1] + 1
    if not use_kernel(values, weights):
        copies = values.unfold(-1, lags, 1).flip(-1)
        return (copies * weights[..., None]).mH @ copies
    out = torch.empty(*values.shape[:-1], lags, lags, dtype=values.dtype)
    _gram(_tiles(values), _rows(values), _rows(weights), _rows(out, 2))
    return out


class _Linear(torch.autograd.Function):
    """A Hermitian operator is its own backward pass."""

    @staticmethod
    def forward(context: Any, right: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
        context.operator = operator
        return operator(right)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return _Linear.apply(gradient, context.operator), None


def toeplitz_solver(column: Tensor, loading: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves (T + diag(loading)) x = right, for the Hermitian Toeplitz matrices with this first `column`.

    Only `right` gets a gradient.
    """

    def by_kernel(right: Tensor) -> Tensor:
        out = torch.empty(right.shape, dtype=right.dtype, device="cpu")
        _solve_toeplitz(_tiles(right), *map(_rows, (column, loading.expand(right.shape), right, out)))
        return out

    def by_factor(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True)[..., 0]

    column, loading = column.detach(), loading.detach()
    if use_kernel(column, loading):
        return lambda right: _Linear.apply(right, by_kernel)
    matrices = torch.cat([column[..., 1:].flip(-1).conj(), column], -1).unfold(-1, column.shape[-1], 1).flip(-1)
    matrices.diagonal(dim1=-2, dim2=-1).add_(loading)
    factor = torch.linalg.cholesky_ex(matrices).L
    return by_factor


@routine
def _factor(a: Array, size: int, rows: int, pivot: Array, scaled_row: Array) -> None:
    """L D L^H in place, column by column, with D in `pivot`. `a` has spare rows, up to a multiple of those at once."""
    least = spread(_LEAST_PIVOT)
    for j in range(size):
        own = get(a, j * size + j)
        for k in range(j):
            put(scaled_row, k, scaled(get(a, j * size + k), load(pivot, k)))
            own = less_conj(own, get(a, j * size + k), get(scaled_row, k))
        store(pivot, j, if_less(own[0], least, least, own[0]))
        inverse = spread(1) / load(pivot, j)
        for i in range(j + 1, rows, _AT_ONCE):
            p, q, r, s = i * size, (i + 1) * size, (i + 2) * size, (i + 3) * size
            first, second, third, fourth = get(a, p + j), get(a, q + j), get(a, r + j), get(a, s + j)
            for k in range(j):
                entry = get(scaled_row, k)
                first, second = less_conj(first, get(a, p + k), entry), less_conj(second, get(a, q + k), entry)
                third, fourth = less_conj(third, get(a, r + k), entry), less_conj(fourth, get(a, s + k), entry)
            put(a, p + j, scaled(first, inverse))
            put(a, q + j, scaled(second, inverse))
            put(a, r + j, scaled(third, inverse))
            put(a, s + j, scaled(fourth, inverse))


@routine
def _conjugate(row: Array, size: int) -> None:
    for k in range(size):
        store(row, 2 * k + 1, spread(0) - load(row, 2 * k + 1))


@routine
def _solve(a: Array, size: int, rows: int, loading: Array, x: Array, pivot: Array, spare: Array) -> None:
    """`x` is the first row under the matrix. It holds the right-hand side, and then the solution."""
    for k in range(size):
        store(a, 2 * (k * size + k), load(a, 2 * (k * size + k)) + load(loading, k))
    _conjugate(x, size)
    _factor(a, size, rows, pivot, spare)
    for i in range(size - 1, 0, -1):
        for j in range(i):
            put(x, j, less(get(x, j), get(a, i * size + j), get(x, i)))
    _conjugate(x, size)


@kernel
def _gram(first: int, last: int, values: Array, weights: Array, out: Array) -> None:
    rows, zero = weights.shape[1], spread(0)
    lags = values.shape[1] // 2 - rows + 1
    x, weight, a = vectors(values.shape[1]), vectors(rows), vectors(out.shape[1])
    for start in range(first * LANES, last * LANES, LANES):
        to_lanes(values, start, x)
        to_lanes(weights, start, weight)
        for i in range(lags):
            for j in range(i + 1):
                total = zero, zero
                for row in range(rows):
                    left = scaled(get(x, row + lags - 1 - j), zero - load(weight, row))
                    total = less_conj(total, left, get(x, row + lags - 1 - i))
                put(a, j * lags + i, (total[0], zero - total[1]))
                put(a, i * lags + j, total)
        from_lanes(a, start, out)


@routine
def _filtered(weights: Array, values: Array, start: int) -> Pair:
    real = imag = spread(0)
    for k in range(len(weights)):
        value, weight = get(values, start + k), spread(weights[k])
        real, imag = real + weight * value[0], imag + weight * value[1]
    return real, imag


@kernel
def _pivots(first: int, last: int, covariance: Array, filters: Array, ridge: float, out: Array) -> None:
    sets, size, length = filters.shape
    c, half, found = vectors(covariance.shape[1]), vectors(2 * length), vectors(sets * size)
    a, spare = vectors(2 * size * (size + _AT_ONCE)), vectors(2 * size)
    for start in range(first * LANES, last * LANES, LANES):
        to_lanes(covariance, start, c)
        for index in range(sets):
            for j in range(size):
                for row in range(length):
                    put(half, row, _filtered(filters[index, j], c, row * length))
                for i in range(j, size):
                    real, imag = _filtered(filters[index, i], half, 0)
                    put(a, i * size + j, (real + spread(ridge * (i == j)), imag))
            _factor(a, size, size, found[index * size :], spare)
        from_lanes(found, start, out)


@kernel
def _solve_loaded(
    first: int, last: int, matrices: Array, loadings: Array, right: Array, solution: Array, diagonal: Array
) -> None:
    """The rows of a unit matrix, as further right-hand sides, give the inverse's diagonal."""
    size = loadings.shape[1]
    a, pivot, spare = vectors(2 * size * (2 * size + _AT_ONCE)), vectors(size), vectors(2 * size)
    loading, x, unit, zero = vectors(size), a[2 * size * size :], a[2 * size * (size + 1) :], spread(0)
    for start in range(first * LANES, last * LANES, LANES):
        to_lanes(matrices, start, a)
        to_lanes(loadings, start, loading)
        to_lanes(right, start, x)
        for k in range(size * size):
            put(unit, k, (spread(k % (size + 1) == 0), zero))
        _solve(a, size, 2 * size + 1, loading, x, pivot, spare)
        for i in range(size):
            total = zero
            for j in range(i, size):
                real, imag = get(unit, i * size + j)
                total = total + (real * real + imag * imag) * load(pivot, j)
            store(spare, i, total)
        from_lanes(x, start, solution)
        from_lanes(spare, start, diagonal)


@kernel
def _solve_toeplitz(first: int, last: int, columns: Array, loadings: Array, right: Array, solution: Array) -> None:
    size = loadings.shape[1]
    a, pivot, spare = vectors(2 * size * (size + _AT_ONCE)), vectors(size), vectors(2 * size)
    loading, x = vectors(size), a[2 * size * size :]
    for start in range(first * LANES, last * LANES, LANES):
        to_lanes(columns, start, spare)
        to_lanes(loadings, start, loading)
        to_lanes(right, start, x)
        for i in range(size):
            for j in range(i + 1):
                put(a, i * size + j, get(spare, i - j))
        _solve(a, size, size + 1, loading, x, pivot, spare)
        from_lanes(x, start, solution)
