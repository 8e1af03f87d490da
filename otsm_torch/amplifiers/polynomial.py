"""Polynomial models by least squares."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from otsm_torch._compute import Array
from otsm_torch.impairments.behaviour import PolynomialCore

Pair = tuple[Array, Array]  # an input in units of its peak, and the output
# On columns of unit norm. A measured signal rarely fills the band, and without this the fit is wild outside it.
_RIDGE = 1e-6
_STATIC_RIDGE = 1e-12  # on the terms without memory
# The prior's standard deviation of a tap that is this many samples from lag 0, or more. A wider prior lets the
# filters fit noise just outside the signal's band, where a predistorter then has to undo it.
TAP_PRIOR, NEAR = 0.005, 12
_NONLINEAR_LAG = 6  # A nonlinear term with memory has the prior of a tap at this lag.
_ROWS = 8192


def _ridge_solution(blocks: Iterable[Array], ridge: Array, prior: Array | float = np.inf) -> Array:
    """By QR, a block of rows at a time, on columns scaled to one size. The last column is the target.

    `prior` is the standard deviation of each term, over the target. It raises the ridge to suit the noise.
    """
    triangle, count = torch.zeros(0, len(ridge) + 1, dtype=torch.complex128), 0
    for block in blocks:
        triangle = torch.linalg.qr(torch.cat([triangle, torch.from_numpy(block)]), "r").R
        count += len(block)
    matrix, target = triangle[:, :-1].numpy(), triangle[:, -1].numpy()
    norms = np.linalg.norm(matrix, axis=0) + 1e-300
    ridge = np.maximum(ridge, abs(target[-1]) ** 2 / (np.sum(abs(target) ** 2) * count * np.square(prior)))
    stacked = np.vstack([matrix / norms, np.diag(np.sqrt(ridge))])
    return scipy.linalg.lstsq(stacked, np.r_[target, np.zeros(len(ridge))])[0] / norms


def _windows(pairs: Sequence[Pair], before: int, after: int) -> Iterator[tuple[Array, Array]]:
    """Stretches of the output, each with the input that it depends on."""
    for x, y in pairs:
        for start in range(before, len(x) - after, _ROWS):
            stop = min(len(x) - after, start + _ROWS)
            yield x[start - before : stop + after], y[start:stop]


def memory_polynomial(pairs: Sequence[Pair], depth: int, order: int) -> Array:
    """The coefficients of (12), [depth + 1, order + 1]."""

    def rows(x: Array, y: Array) -> Array:
        terms = x[:, None] * abs(x[:, None]) ** np.arange(order + 1)
        return np.hstack([*(terms[depth - lag : len(x) - lag] for lag in range(depth + 1)), y[:, None]])

    ridge = np.repeat([_STATIC_RIDGE] + [_RIDGE] * depth, order + 1)
    return _ridge_solution((rows(*window) for window in _windows(pairs, depth, 0)), ridge).reshape(depth + 1, -1)


def core_of(coefficients: Array) -> PolynomialCore:
    """The same polynomial."""
    core = PolynomialCore(len(coefficients) - 1, coefficients.shape[1] - 1, generalised=False)
    series = [np.polynomial.Polynomial(row).convert([0, 1], np.polynomial.Chebyshev).coef for row in coefficients]
    assign(core, np.transpose([np.pad(row, (0, core.order + 1 - len(row))) for row in series]).ravel())
    return core


def regressors(core: PolynomialCore, samples: Tensor) -> Tensor:
    """What each of a core's complex parameters multiplies, [parameters, batch, time]."""
    branches = core.branches(samples)
    nonlinear = torch.stack([branches.roll(lag, -1) for lag in core.lags], 1).flatten(0, 1)
    return torch.cat([torch.stack([samples.roll(lag, -1) for lag in core.linear_lags]), nonlinear])


def ridge_of(core: PolynomialCore) -> Array:
    static = np.outer(np.arange(len(core.taps)) < core.order, np.equal(core.lags, 0))
    return np.where(np.r_[np.equal(core.linear_lags, 0), static.ravel()], _STATIC_RIDGE, _RIDGE)


def assign(core: PolynomialCore, solution: Array) -> None:
    """In the order of `regressors`."""
    pairs = torch.view_as_real(torch.from_numpy(solution + 0j)).to(core.linear)
    core.linear.data, core.taps.data = pairs[: len(core.linear)], pairs[len(core.linear) :].view(core.taps.shape)


def generalised_polynomial(pairs: Sequence[Pair], depth: int, order: int) -> PolynomialCore:
    core = PolynomialCore(depth, order, generalised=True)
    before, after = max(core.linear_lags[-1], depth + 2), -core.linear_lags[0]
    blocks = (
        np.c_[regressors(core, torch.from_numpy(x)[None])[:, 0, before:-after].T.numpy(), y]
        for x, y in _windows(pairs, before, after)
    )
    lags = np.r_[core.linear_lags, np.full(core.taps[..., 0].numel(), _NONLINEAR_LAG)]
    prior = np.where(ridge_of(core) < _RIDGE, np.inf, TAP_PRIOR * NEAR / abs(lags).clip(1, NEAR))
    assign(core, _ridge_solution(blocks, ridge_of(core), prior))
    return core
