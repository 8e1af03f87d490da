"""Telling the amplifier from the instruments around it.

The analyser's frequency, clock, DC and image, and each capture's delay and gain, are found by Gauss-Newton steps
together with a polynomial that stands in for the amplifier. The Tx DC and image pass through the amplifier and
are distorted with the signal, which the analyser's are not. That tells the two ends apart.
"""

import math
from collections.abc import Collection, Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute import Array, power
from otsm_torch.amplifiers.alignment import Capture, carries_signal
from otsm_torch.amplifiers.polynomial import assign, regressors, ridge_of
from otsm_torch.impairments.behaviour import ImageAndDc, PolynomialCore

_STEPS = 5
_BLOCKS, _BLOCK, _MARGIN = 24, 768, 40  # Each capture lends so many blocks of samples, less their margins.
_STAND_IN = (2, 7)  # its depth and order
_NUDGE = 1e-6
_RIDGE = 1e-6
# An impairment counts if it explains this share of the error. The analyser's has to explain more, so the transmitter
# gets one that either may have made: an analyser with a digital intermediate frequency has none.
_LEAST_SHARE = {"tx dc": 0.003, "tx image": 0.005, "dc": 0.008, "image": 0.01}
_CHANCE_SAMPLES = 16000  # With fewer, the least shares grow in proportion.

# The index of a capture or None for the transmitter, a parameter's name, and its change for each unit of the column.
_Key = tuple[int | None, str, complex | int]


def _rows(capture: Capture) -> Array:
    """Indices [blocks, samples], spread over the times that carry signal."""
    x = capture.aligned.x
    size, strong = min(_BLOCK, len(x)), np.flatnonzero(carries_signal(x))
    middles = strong[np.linspace(0, len(strong) - 1, min(_BLOCKS, 1 + len(strong) // size) + 2)[1:-1].astype(int)]
    return (middles - size // 2).clip(0, len(x) - size)[:, None] + np.arange(size)


def _inner(blocks: Tensor) -> Tensor:
    margin = min(_MARGIN, blocks.shape[-1] // 8)
    return blocks[..., margin : blocks.shape[-1] - margin].flatten(-2)


def _columns(capture: Capture, rows: Array, predicted: Tensor) -> dict[tuple[str, complex], Tensor]:
    """How the error of the output falls as each of the capture's values rises."""
    guess, elapsed = capture.aligned, torch.from_numpy(capture.elapsed[rows])
    cycles = 2j * np.pi * np.fft.fftfreq(len(guess.y))
    slope = torch.from_numpy(np.fft.ifft(np.fft.fft(guess.y) * cycles * (abs(cycles) < 2.5))[rows])
    dc, image = (torch.from_numpy((part * capture.factor)[rows]) for part in (guess.gain, capture.recorded.conj()))
    columns = {
        ("carrier", 1 + 0j): 2j * math.pi * elapsed * predicted,
        ("drift_db", 1): math.log(10) / 20 * (elapsed - capture.elapsed[-1]) / len(guess.y) * predicted,
        ("delay", 1): -slope,
        ("clock_error_ppm", 1): -1e-6 * elapsed * slope,
    }
    for rotation in (1, 1j):
        columns |= {
            ("gain", rotation * guess.gain): rotation * predicted,
            ("dc", rotation): rotation * dc,
            ("image", rotation): rotation * image,
        }
    return {key: _inner(column) for key, column in columns.items()}


def _solve(columns: Tensor, error: Tensor) -> tuple[Tensor, float]:
    """Real weights for complex columns [count, rows], and the energy that they leave."""
    real = torch.view_as_real(columns).flatten(1)
    norms, target = real.norm(dim=1) + 1e-300, torch.view_as_real(error).flatten()
    real = real / norms[:, None]
    weights = torch.linalg.solve(real @ real.T + _RIDGE * torch.eye(len(real), dtype=real.dtype), real @ target)
    return weights / norms, float((target - weights @ real).square().sum())


def _step(columns: dict[_Key, Tensor], error: Tensor, present: Collection[str]) -> tuple[dict[_Key, float], float]:
    keys = [key for key in columns if key[1] in present or key[1] not in _LEAST_SHARE]
    weights, left = _solve(torch.stack([columns[key] for key in keys]), error)
    return dict(zip(keys, weights.tolist())), left


def _apply(step: dict[_Key, float], index: int, capture: Capture) -> None:
    changes: dict[str, complex] = {}
    for (owner, name, unit), weight in step.items():
        if owner == index:
            old = changes.get(name, getattr(capture.aligned, name))
            changes[name] = old + weight * (unit if name in ("gain", "dc", "image") else 1)
    capture.redo(**changes)


def _present_impairments(columns: dict[_Key, Tensor], error: Tensor, floor: float) -> tuple[str, ...]:
    """The set that explains the error best, for its size."""
    chance = max(1.0, _CHANCE_SAMPLES / len(error))

    def cost(present: tuple[str, ...]) -> float:
        return math.log(_step(columns, error, present)[1] + floor) + chance * sum(_LEAST_SHARE[f] for f in present)

    return min((chosen for n in range(len(_LEAST_SHARE) + 1) for chosen in combinations(_LEAST_SHARE, n)), key=cost)


class _JointFit:
    def __init__(self, captures: Sequence[Capture], peak: float) -> None:
        self.captures, self.peak, self.rows = captures, peak, [_rows(capture) for capture in captures]
        self.core, self.mixer = PolynomialCore(*_STAND_IN, generalised=True).double(), ImageAndDc().double()
        self.inputs = [torch.from_numpy(c.aligned.x[rows] / peak) for c, rows in zip(captures, self.rows)]

    def _predicted(self) -> list[Tensor]:
        return [self.peak * self.core(self.mixer(x)) for x in self.inputs]

    def _tx_columns(self, predicted: Tensor) -> dict[_Key, Tensor]:
        columns: dict[_Key, Tensor] = {}
        for name, parameter in self.mixer.named_parameters():
            for index, value in enumerate(parameter.view(-1)):
                value += _NUDGE
                nudged = torch.cat([_inner(part) for part in self._predicted()])
                value -= _NUDGE
                columns[None, f"tx {name}", index] = (nudged - predicted) / _NUDGE
        return columns

    def linearised(self) -> tuple[dict[_Key, Tensor], Tensor, float]:
        """The columns, without what the polynomial could take over; its error; and the output's energy."""
        basis = torch.cat([_inner(regressors(self.core, self.mixer(x))) for x in self.inputs], 1)
        output = torch.cat([_inner(torch.from_numpy(c.aligned.y[r])) for c, r in zip(self.captures, self.rows)])
        gram = basis.conj() @ basis.T
        gram += (gram.diagonal() * torch.from_numpy(ridge_of(self.core)).clamp_min(1e-10) + 1e-30).diag()
        assign(self.core, torch.linalg.solve(gram, basis.conj() @ output / self.peak).numpy())
        parts = self._predicted()
        predicted = torch.cat([_inner(part) for part in parts])
        columns, first = self._tx_columns(predicted), 0
        for index, (capture, rows, part) in enumerate(zip(self.captures, self.rows, parts)):
            for (name, unit), column in _columns(capture, rows, part).items():
                if index or name not in ("gain", "delay"):  # The first capture's set the model's.
                    columns[index, name, unit] = torch.nn.functional.pad(
                        column, (first, len(output) - first - len(column))
                    )
            first += _inner(part).numel()
        stacked = torch.stack(list(columns.values()))
        stacked -= torch.linalg.solve(gram, basis.conj() @ stacked.T).T @ basis
        return dict(zip(columns, stacked)), output - predicted, float(power(output).sum())

    def advance(self, step: dict[_Key, float]) -> None:
        for (owner, name, index), weight in step.items():
            if owner is None:
                getattr(self.mixer, name.removeprefix("tx ")).view(-1)[index] += weight
        for index, capture in enumerate(self.captures):
            _apply(step, index, capture)


@torch.no_grad()
def separate(captures: Sequence[Capture], peak: float) -> tuple[ImageAndDc, tuple[str, ...]]:
    """Refine each capture's alignment. Returns the Tx mixer, in units of `peak`, and the impairments that show."""
    fit, present = _JointFit(captures, peak), tuple[str, ...]()
    for count in range(_STEPS):
        columns, error, energy = fit.linearised()
        if count == 1:  # by when the carrier and the clock no longer hide the others
            present = _present_impairments(columns, error, 1e-8 * energy)
        fit.advance(_step(columns, error, present)[0])
        if count >= 2 and not present:
            break
    return fit.mixer.float(), present


def realign(capture: Capture, predicted: Array, present: Collection[str]) -> None:
    """A capture that was not fitted, onto a model's output for it."""
    rows = np.arange(len(predicted))[None]
    for _ in range(_STEPS - 2):
        own = _columns(capture, rows, torch.from_numpy(predicted)[None])
        error = _inner(torch.from_numpy(capture.aligned.y - predicted)[None])
        _apply(_step({(0, *key): column for key, column in own.items()}, error, present)[0], 0, capture)
