"""The carrier offset and both mixers on a channel that hardly moves, from many decoded frames at once.

There one frame cannot tell the transmitter's image from the receiver's, nor one DC from the other. Over many frames any
rotation of the carrier or of the channel tells them apart, and so does the noise, which passes only the Rx mixer.

The model is y - r conj(y) - d = h * (s + t conj(s) + c) + noise, with taps h that change slowly within each frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.stats
import torch

from otsm_torch._compute import Array
from otsm_torch.settings import FrameFormat

_TAIL_TAPS = 7  # taps before 0 and past the channel's last
_DEGREE = 2  # of the taps' polynomial in time
_DRIFT_DEGREE = 8
_ROUNDS, _SETTLED = 3, 1e-3  # A step this small leaves an error of about its square.
_EVIDENCE = 9.0  # the log-likelihood by which a second image must explain more. Chance gives that once in 8,000.
_APART = 0.2  # the least sine of the angle between the two DCs' shapes at which they count as told apart
_RIDGE = 1e-7
_RX_IMAGE, _TX_IMAGE, _RX_DC, _TX_DC, _RX_SKEW, _TX_SKEW = range(6)


@dataclass(frozen=True)
class DecodedFrame:
    """A decoded frame at one sample a symbol, with its carrier roughly taken off.

    Attributes:
        sent: What was sent.
        received: `[3, time]`: the samples, their conjugate and a DC of 1, each rotated and filtered alike.
        carrier: What was taken off, in cycles a symbol.
    """

    sent: Array
    received: Array
    carrier: float


@dataclass(frozen=True)
class Steady:
    carrier: float  # in cycles a symbol
    rx_image: complex
    tx_image: complex
    rx_dc: complex
    tx_dc: complex | None  # None if the two DCs cannot be told apart; all is then in rx_dc
    signal_power: float  # of the data rows
    left: float  # the share of it that the model does not explain

    @property
    def largest_impairment(self) -> float:
        """Of the images and the DCs, as an amplitude over the signal's."""
        return max(map(abs, (self.rx_image, self.tx_image, self.rx_dc / self.signal_power**0.5, self.tx_dc or 0)))


def _slope(values: Array) -> Array:
    return np.roll(values, -1) - np.roll(values, 1)


class _Rows:
    """What the frames share: where the data lie, and the slow shapes in time. Arrays have those rows last."""

    def __init__(self, rows: Array, frame: FrameFormat) -> None:
        rows = rows[np.argsort(rows % frame.delay_bins, kind="stable")]
        self.rows, self.times = rows, rows - rows.mean()
        self.indices = (rows - np.arange(-_TAIL_TAPS, frame.max_delay + _TAIL_TAPS + 1)[:, None]) % frame.samples
        self.drifts = np.polynomial.legendre.legvander(self.times / self.times.max(), _DRIFT_DEGREE).T.copy()
        self.basis = self.drifts[: _DEGREE + 1]
        _, self.places, self.counts = np.unique(rows % frame.delay_bins, return_inverse=True, return_counts=True)

    def sums(self, values: Array) -> Array:
        """Over the rows at each place in the block."""
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts, axis=1)


def _times(left: Array, right: Array) -> Array:
    """By torch, as numpy's threads would fight with torch's idle ones."""
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


class _FrameFit:
    def __init__(self, known: DecodedFrame, grid: _Rows) -> None:
        self.frame, self.grid, self.extra = known, grid, 0.0

    def projected(self, values: Array) -> "_Projected":
        grid, sent = self.grid, self.frame.sent
        rotation = np.exp(-2j * np.pi * self.extra * grid.times)
        received, conjugate, dc, slope = (
            np.stack([*self.frame.received, _slope(self.frame.received[1])])[:, grid.rows] * rotation
        )
        impaired = (sent + values[_TX_IMAGE] * sent.conj() + values[_TX_DC])[grid.indices]
        # A DC that drifts and the pilots' tails are not noise, but would pass for an imbalance of it. A tail is the
        # mean at one place in the block, so it leaves the normal equations by itself.
        whole = np.vstack([*(shape * impaired for shape in grid.basis), dc * grid.drifts])
        count = len(grid.basis) * len(impaired)  # of the taps' coefficients, which come first
        conjugated, sums = whole.conj(), grid.sums(whole)
        means = sums / grid.counts
        gram = _times(conjugated, whole.T)
        matrix = torch.from_numpy(gram + np.diag(_RIDGE * gram.diagonal() + 1e-300) - _times(sums.conj(), means.T))

        def solve(columns: Array) -> Array:
            right = _times(conjugated, columns.T) - _times(means.conj(), grid.sums(columns).T)
            return torch.linalg.solve_ex(matrix, torch.from_numpy(right)).result.numpy().T

        taps = solve((received - values[_RX_IMAGE] * conjugate)[None])[0, :count].reshape(len(grid.basis), -1)
        moving, copies = _times(taps.T, grid.basis.astype(complex)), sent[grid.indices]
        predicted, leak = np.einsum("lq,lq->q", moving, impaired), moving.sum(0)
        image, skew = (np.einsum("lq,lq->q", moving, s[grid.indices]) for s in (sent.conj(), _slope(sent.conj())))
        # The taps were fitted with the transmitter's impairments in them, so those go back into the samples.
        target = received + values[_TX_IMAGE] * image + values[_TX_DC] * leak
        columns = np.stack([target, conjugate, image, dc, leak, slope, skew])
        weights = solve(columns)
        slope_of_phase = _times(taps[0], copies) * grid.times
        carrier_rad = ((slope_of_phase.conj() * predicted).sum() / (abs(slope_of_phase) ** 2).sum()).imag
        self.extra += carrier_rad / (2 * math.pi)
        left = columns - _times(weights[:, :count], whole[:count])
        circular = left - _times(weights[:, count:], whole[count:])
        circular -= (grid.sums(circular) / grid.counts)[:, grid.places]
        return _Projected(left, circular, float(np.mean(abs(predicted) ** 2)))


@dataclass(frozen=True)
class _Projected:
    """The samples and what each unknown multiplies, `[7, rows]`, less what the taps explain."""

    columns: Array
    circular: Array  # also without what any DC explains
    signal_power: float


def _likeliest(gram: Array, free: Sequence[int]) -> tuple[Array, float]:
    """The unknowns, and their cost: the logarithm of the energy that they leave, over the mixer's Jacobian."""
    values, chosen, left = np.zeros(len(gram) - 1, complex), np.add(free, 1), gram[0, 0].real
    matrix = gram[np.ix_(chosen, chosen)]
    for _ in range(6):
        pull = left / (1 - min(0.5, abs(values[_RX_IMAGE]) ** 2)) * np.equal(free, _RX_IMAGE)
        values[list(free)] = np.linalg.solve(
            matrix + np.diag(pull + 1e-9 * matrix.diagonal() + 1e-300), gram[chosen, 0]
        )
        left = max(float((np.r_[1, -values].conj() @ gram @ np.r_[1, -values]).real), 1e-12 * gram[0, 0].real, 1e-300)
    return values, math.log(left / (1 - min(0.5, abs(values[_RX_IMAGE]) ** 2)))


def _simplest(gram: Array, others: list[int], count: float) -> Array:
    """An image at one end alone, if that explains as much as one at each."""
    both = _likeliest(gram, [_RX_IMAGE, _TX_IMAGE, *others])
    single = min((_likeliest(gram, [end, *others]) for end in (_RX_IMAGE, _TX_IMAGE)), key=lambda fit: fit[1])
    return (single if count * (single[1] - both[1]) < _EVIDENCE else both)[0]


def _gram(columns: Array, values: Array) -> Array:
    """Over the error that the present values leave, so that a disturbed frame counts for little."""
    gram = _times(columns.conj(), columns.T)
    weights = np.r_[1, -values]
    return gram / max(float((weights.conj() @ gram @ weights).real), 1e-10 * gram[0, 0].real, 1e-300)


def measure_steady(frames: Sequence[DecodedFrame], rows: Array, frame: FrameFormat) -> Steady:
    """On these `rows` of each frame, which hold only data."""
    grid = _Rows(rows, frame)
    fits, values = [_FrameFit(known, grid) for known in frames], np.zeros(6, complex)
    dcs = np.array([_RX_DC, _TX_DC])
    for _ in range(_ROUNDS):
        before, carriers = values, np.array([fit.extra for fit in fits])
        parts = [fit.projected(values) for fit in fits]
        errors = abs(np.stack([_times(np.r_[1, -values], part.circular) for part in parts])) ** 2 + 1e-300
        peakiness = np.mean((errors / errors.mean(1, keepdims=True)) ** 2) / 2  # Noise has 1, and clipping far more.
        images, gram = (np.sum([_gram(getattr(p, n), values) for p in parts], 0) for n in ("circular", "columns"))
        values = _simplest(images, [_RX_SKEW, _TX_SKEW], errors.size / max(1, peakiness))
        shapes, rest = gram[np.ix_(dcs + 1, dcs + 1)], (gram @ np.r_[1, -values])[dcs + 1]
        apart = bool(abs(shapes[0, 1]) ** 2 < (1 - _APART**2) * (shapes[0, 0] * shapes[1, 1]).real)
        free = slice(1 + apart)
        values[dcs[free]] = np.linalg.lstsq(shapes[free, free], rest[free], rcond=None)[0]
        powers = np.array([part.signal_power for part in parts])
        change = abs(values - before) / np.where(np.arange(len(values)) == _RX_DC, powers.mean() ** 0.5, 1)
        moved_rad = np.median(abs(carriers - [fit.extra for fit in fits])) * 2 * math.pi * frame.samples
        if max(change.max(), moved_rad**2) < _SETTLED:
            break
    image, carrier = values[_RX_IMAGE], scipy.stats.trim_mean([fit.frame.carrier + fit.extra for fit in fits], 0.15)
    dc = (values[_RX_DC] + image * values[_RX_DC].conj()) / (1 - abs(image) ** 2)  # as it was before the unmixing
    leak, left = values[_TX_DC] if apart else None, float(np.median(errors.mean(1) / powers))
    return Steady(float(carrier), image, values[_TX_IMAGE], dc, leak, float(powers.mean()), left)
