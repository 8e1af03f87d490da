"""The carrier offset and both mixers on a channel that hardly moves, from many decoded frames at once.

There one frame cannot tell the sender's image from the receiver's, nor one DC from the other. Over many frames any
turn of the carrier or of the channel tells them apart, and so does the noise, which passes only the receiver's mixer.

The model is y - r conj(y) - d = h * (s + t conj(s) + c) + noise, with taps h that bend slowly within each frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.stats

from otsm_torch._compute.kernels import Array
from otsm_torch.settings import FrameFormat

_SPILL = 7  # taps before 0 and past the channel's last
_DEGREE = 2  # of the taps' polynomial in time
_DRIFT_DEGREE = 8
_ROUNDS = 3
_EVIDENCE = 9.0  # the log-likelihood by which a second image must explain more. Chance gives that once in 8,000.
_APART = 0.2  # the least sine of the angle between the two DCs' shapes at which they count as told apart
_RIDGE = 1e-7
_RX_IMAGE, _TX_IMAGE, _RX_DC, _TX_DC, _RX_SKEW, _TX_SKEW = range(6)


@dataclass(frozen=True)
class Known:
    """A decoded frame at one sample a symbol, with its carrier roughly taken off.

    Attributes:
        sent: What was sent.
        heard: `[3, time]`: the samples, their conjugate and a DC of 1, each turned and filtered alike.
        carrier: What was taken off, in cycles a symbol.
    """

    sent: Array
    heard: Array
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


def _slope(values: Array) -> Array:
    return np.roll(values, -1) - np.roll(values, 1)


class _FrameFit:
    def __init__(self, known: Known, rows: Array, frame: FrameFormat) -> None:
        self.frame, self.rows, self.extra = known, rows, 0.0
        self.tails = np.equal.outer(rows % frame.delay_bins, np.unique(rows % frame.delay_bins))
        self.indices = (rows[:, None] - np.arange(-_SPILL, frame.max_delay + _SPILL + 1)) % frame.samples
        self.times = rows - rows.mean()
        self.basis = np.polynomial.legendre.legvander(self.times / self.times[-1], _DEGREE)
        self.drifts = np.polynomial.legendre.legvander(self.times / self.times[-1], _DRIFT_DEGREE)

    def _design(self, sent: Array) -> Array:
        return (self.basis[:, :, None] * sent[self.indices][:, None]).reshape(len(self.rows), -1)

    def projected(self, values: Array) -> "_Projected":
        sent, turn = self.frame.sent, np.exp(-2j * np.pi * self.extra * self.times)
        heard, conjugate, dc, slope = np.stack([*self.frame.heard, _slope(self.frame.heard[1])])[:, self.rows] * turn
        design = self._design(sent + values[_TX_IMAGE] * sent.conj() + values[_TX_DC])
        # A DC that drifts and the pilots' tails are not noise, but would pass for an imbalance of it.
        whole, count = np.hstack([design, dc[:, None] * self.drifts, self.tails]), design.shape[1]
        adjoint = whole.conj().T
        gram = adjoint @ whole
        solve = scipy.linalg.cho_factor(gram + np.diag(_RIDGE * gram.diagonal() + 1e-300))
        taps = scipy.linalg.cho_solve(solve, adjoint @ (heard - values[_RX_IMAGE] * conjugate))[:count]
        moving, predicted = self.basis @ taps.reshape(_DEGREE + 1, -1), design @ taps
        image, leak, skew = (
            (moving * s[self.indices]).sum(1) for s in (sent.conj(), 1 + 0 * sent, _slope(sent.conj()))
        )
        # The taps were fitted with the sender's faults in them, so those go back into the samples.
        target = heard + values[_TX_IMAGE] * image + values[_TX_DC] * leak
        columns = np.stack([target, conjugate, image, dc, leak, slope, skew], 1)
        weights = scipy.linalg.cho_solve(solve, adjoint @ columns)
        turning = (sent[self.indices] @ taps[: self.indices.shape[1]]) * self.times
        self.extra += (np.vdot(turning, predicted) / np.vdot(turning, turning)).imag / (2 * math.pi)
        return _Projected(
            columns - design @ weights[:count], columns - whole @ weights, float(np.mean(abs(predicted) ** 2))
        )


@dataclass(frozen=True)
class _Projected:
    """The samples and what each unknown multiplies, `[rows, 7]`, less what the taps explain."""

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
    gram = columns.conj().T @ columns
    weights = np.r_[1, -values]
    return gram / max(float((weights.conj() @ gram @ weights).real), 1e-10 * gram[0, 0].real, 1e-300)


def measure_steady(frames: Sequence[Known], rows: Array, frame: FrameFormat) -> Steady:
    """On these `rows` of each frame, which hold only data."""
    fits, values = [_FrameFit(known, rows, frame) for known in frames], np.zeros(6, complex)
    dcs = np.array([_RX_DC, _TX_DC])
    for _ in range(_ROUNDS):
        parts = [fit.projected(values) for fit in fits]
        errors = abs(np.stack([part.circular @ np.r_[1, -values] for part in parts])) ** 2 + 1e-300
        peakiness = np.mean((errors / errors.mean(1, keepdims=True)) ** 2) / 2  # Noise has 1, and clipping far more.
        images, gram = (np.sum([_gram(getattr(p, n), values) for p in parts], 0) for n in ("circular", "columns"))
        values = _simplest(images, [_RX_SKEW, _TX_SKEW], errors.size / max(1, peakiness))
        shapes, rest = gram[np.ix_(dcs + 1, dcs + 1)], (gram @ np.r_[1, -values])[dcs + 1]
        apart = bool(abs(shapes[0, 1]) ** 2 < (1 - _APART**2) * (shapes[0, 0] * shapes[1, 1]).real)
        free = slice(1 + apart)
        values[dcs[free]] = np.linalg.lstsq(shapes[free, free], rest[free], rcond=None)[0]
    powers = np.array([part.signal_power for part in parts])
    image, carrier = values[_RX_IMAGE], scipy.stats.trim_mean([fit.frame.carrier + fit.extra for fit in fits], 0.15)
    dc = (values[_RX_DC] + image * values[_RX_DC].conj()) / (1 - abs(image) ** 2)  # as it was before the unmixing
    leak, left = values[_TX_DC] if apart else None, float(np.median(errors.mean(1) / powers))
    return Steady(float(carrier), image, values[_TX_IMAGE], dc, leak, float(powers.mean()), left)
