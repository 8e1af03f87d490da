"""Fitting the memory polynomial (12) to an amplifier's measured input and output."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
import torch
from matplotlib.figure import Figure

from otsm_torch._compute.kernels import Array
from otsm_torch._compute.pinning import pinned
from otsm_torch._files import save_figure
from otsm_torch.errors import InputError, check_number
from otsm_torch.impairments import AmplifierModel, AmplifierValues, PowerAmplifier
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER, warn_no_effect

_HELD_OUT = 0.2
_SAMPLES_PER_TERM = 5
_MIN_COHERENCE = 0.5
_MIN_FRACTION = 0.05  # of a sample: a smaller delay is left to the memory terms
# On columns of unit norm. A measured signal rarely fills the band, and without this the fit is wild outside it.
_RIDGE = 1e-6


@dataclass(frozen=True)
class Aligned:
    """Input and output at the same instants. The output is divided by the linear gain."""

    x: Array
    y: Array
    delay: float
    gain: complex


def align(x: Array, y: Array) -> Aligned:
    correlation = scipy.signal.correlate(y, x)
    peak = int(abs(correlation).argmax())
    near, fine = np.arange(max(0, peak - 32), min(len(correlation), peak + 33)), np.linspace(-0.5, 0.5, 101)
    fraction = fine[abs(np.sinc(peak + fine[:, None] - near) @ correlation[near]).argmax()]
    whole, fraction = peak - len(x) + 1, fraction * (abs(fraction) > _MIN_FRACTION)
    if fraction:
        y = np.fft.ifft(np.fft.fft(y) * np.exp(2j * np.pi * fraction * np.fft.fftfreq(len(y))))
    x, y = x[max(0, -whole) :], y[max(0, whole) :]
    x, y = x[: len(y)], y[: len(x)]
    if not abs(np.vdot(x, y)) > _MIN_COHERENCE * np.linalg.norm(x) * np.linalg.norm(y):
        raise InputError(
            "The output does not follow the input at any delay. "
            "Check that the files are one measurement, with I and Q in order."
        )
    gain = complex(np.vdot(x, y) / np.vdot(x, x))
    return Aligned(x, y / gain, float(whole + fraction), gain)


def _solve(x: Array, y: Array, depth: int, order: int) -> Array:
    """Least squares by QR, a block at a time, on columns scaled to one size."""
    lags, orders = np.nonzero(np.add.outer(np.arange(depth + 1), np.arange(order + 1)) <= order)
    triangle: Any = np.zeros((0, len(lags) + 1), complex)
    for start in range(depth, len(x), 8192):
        times = np.arange(start, min(len(x), start + 8192))
        past = x[times[:, None] - lags]
        triangle = np.linalg.qr(np.vstack([triangle, np.c_[past * abs(past) ** orders, y[times]]]), "r")
    norms = np.linalg.norm(triangle[:, :-1], axis=0)
    ridge = np.diag(np.sqrt(_RIDGE) * np.where(lags > 0, 1, 1e-3))
    scaled = scipy.linalg.lstsq(
        np.vstack([triangle[:, :-1] / norms, ridge]), np.r_[triangle[:, -1], np.zeros(len(lags))]
    )[0]
    coefficients = np.zeros((depth + 1, order + 1), complex)
    coefficients[lags, orders] = scaled / norms
    return coefficients


@dataclass(frozen=True)
class AmplifierFit:
    """The model, and its error on samples that it was not fitted to.

    Attributes:
        model: The coefficients.
        nmse_db: The normalised mean squared error on those samples.
        linear_nmse_db: The same of a plain gain.
        input_peak: The largest measured input, which is the model's unit of amplitude.
        measured: The aligned input and output that it was fitted to.
        checked: Those that it was checked on.
        predicted: The model's output for those.
    """

    model: AmplifierModel
    nmse_db: float
    linear_nmse_db: float
    input_peak: float
    measured: Aligned
    checked: Aligned
    predicted: Array

    def save(self, folder: str | Path) -> None:
        """fit.json, and fit.png and .pdf."""
        measured, (lags, orders) = self.measured, self.model.coefficients.shape
        details = {
            "nmse_db": self.nmse_db,
            "linear_nmse_db": self.linear_nmse_db,
            "memory_depth": lags - 1,
            "order": orders - 1,
            "samples": len(measured.x),
            "held_out_samples": len(self.checked.x),
            "delay_samples": measured.delay,
            "gain": [measured.gain.real, measured.gain.imag],
            "input_peak": self.input_peak,
            "measured_backoff_db": float(10 * np.log10(self.input_peak**2 / np.mean(abs(measured.x) ** 2))),
        }
        self.model.save(Path(folder, "fit.json"), details)
        save_figure(self._figure(), Path(folder, "fit"))

    def _figure(self) -> Figure:
        figure = Figure(figsize=(11, 3.4), layout="constrained")
        am_am, am_pm, spectra = figure.subplots(1, 3)
        x, y, fitted = (v[:20000] / self.input_peak for v in (self.checked.x, self.checked.y, self.predicted))
        for output, label in ((y, "measured"), (fitted, "model")):
            am_am.plot(abs(x), abs(output), ".", ms=1.5, label=label, rasterized=True)
            am_pm.plot(abs(x), np.angle(output * x.conj(), deg=True), ".", ms=1.5, rasterized=True)
        for values, label in ((y, "measured"), (fitted, "model"), (x, "input"), (y - fitted, "error")):
            frequency, density = scipy.signal.welch(
                values, nperseg=min(256, len(x)), detrend=False, return_onesided=False
            )
            spectra.plot(np.fft.fftshift(frequency), np.fft.fftshift(10 * np.log10(density + 1e-20)), lw=1, label=label)
        am_am.set(title="AM/AM", xlabel="Input magnitude over its peak", ylabel="Output magnitude over the linear gain")
        am_pm.set(title="AM/PM", xlabel="Input magnitude over its peak", ylabel="Phase (deg)", ylim=(-45, 45))
        spectra.set(
            title=f"Spectra, NMSE {self.nmse_db:.1f} dB", xlabel="Frequency over the sample rate", ylabel="Density (dB)"
        )
        am_am.legend(markerscale=6)
        spectra.legend(fontsize=8)
        return figure


@pinned
def fit_amplifier(
    x: Array, y: Array, depth: int = 5, order: int = 8, test: tuple[Array, Array] | None = None
) -> AmplifierFit:
    """Fit a memory polynomial to an amplifier's input `x` and output `y`, each a complex vector.

    The NMSE is that on the pair `test`, or else on the last fifth, which is then left out of the fit.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4000, 2)) @ [0.2, 0.2j]
        >>> fit_amplifier(x, x - 0.1 * x * abs(x) ** 2, depth=0, order=2).nmse_db < -40
        True
    """
    check_number("memory_depth", depth, 0, MAX_AMPLIFIER_DEPTH, whole=True)
    check_number("order", order, 0, MAX_AMPLIFIER_ORDER, whole=True)
    if depth > order:
        warn_no_effect("memory_depth", f"past the order, {order}, as each lag has one order less")
    needed = _SAMPLES_PER_TERM * (depth + 2) * (order + 2)
    if min(map(len, (x, y, *(test or ())))) < needed:
        raise InputError(
            f"A fit of this size needs {needed} samples in each file. Measure more, or lower memory_depth and order."
        )
    measured = align(x, y)
    if test is None:
        split = int(len(measured.x) * (1 - _HELD_OUT))
        checked = Aligned(measured.x[split:], measured.y[split:], measured.delay, measured.gain)
    else:
        split, checked = len(measured.x), align(*test)
    if min(split, 5 * len(checked.x)) < needed // 2:
        raise InputError(
            f"Input and output overlap in only {len(measured.x)} samples. Measure both over the same time."
        )
    peak = float(abs(measured.x).max())
    coefficients = torch.from_numpy(_solve(measured.x[:split] / peak, measured.y[:split] / peak, depth, order))
    values = AmplifierValues.at_backoff(coefficients, torch.zeros(1, dtype=torch.float64), 1.0)
    predicted = peak * PowerAmplifier()(torch.from_numpy(checked.x / peak)[None], values)[0].numpy()

    def nmse_db(model: Array) -> float:
        return float(
            10 * np.log10((abs(checked.y - model)[depth:] ** 2).sum() / (abs(checked.y[depth:]) ** 2).sum() + 1e-30)
        )

    return AmplifierFit(
        AmplifierModel(coefficients), nmse_db(predicted), nmse_db(checked.x), peak, measured, checked, predicted
    )
