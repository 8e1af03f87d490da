"""Fitting a model to an amplifier's measured input and output."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otsm_torch._compute import Array, pinned
from otsm_torch._files import save_figure
from otsm_torch.amplifiers import neural
from otsm_torch.amplifiers.alignment import Aligned, Capture, carries_signal, signal_power
from otsm_torch.amplifiers.descent import LEAST_SAMPLES, LOOKING_AHEAD, Watch, check_training
from otsm_torch.amplifiers.instruments import realign, separate
from otsm_torch.amplifiers.plots import curves_and_spectra
from otsm_torch.amplifiers.polynomial import Pair, core_of, generalised_polynomial, memory_polynomial
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats.arrays import write_arrays
from otsm_torch.formats.views import InMemory, Signal
from otsm_torch.impairments import AmplifierModel
from otsm_torch.impairments.behaviour import KINDS, Behaviour, ImageAndDc, NeuralCore
from otsm_torch.metrics import decibels, error_db
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER

MAX_CAPTURES = 16
CAPTURES_NAME = "captures.npz"
_HELD_OUT = 0.2
_SAMPLES_PER_TERM = 5
_CHANCE_GAIN = 2.5  # Each real parameter may take this many samples' worth of the error by chance alone.
_EXACT_DB = -70  # No bench measures an error under this.
_EXPANSION_DB, _LEAST_GAIN_DB = 0.5, 1.0


@dataclass(frozen=True)
class AmplifierFit:
    """The model, and its error on samples that carry signal and that it was not fitted to.

    Attributes:
        model: The fitted amplifier.
        nmse_db: The normalised mean squared error on those samples.
        linear_nmse_db: The same of a plain gain.
        input_peak: The largest measured input, which is the model's unit of amplitude.
        measured: The aligned input and output of the first capture.
        checked: Those that it was checked on.
        predicted: The model's output for those.
        captures: Each capture, with what was taken off it.
        backoff_db: Of a scenario's amplifier, if the captures were simulated.
    """

    model: AmplifierModel
    nmse_db: float
    linear_nmse_db: float
    input_peak: float
    measured: Aligned
    checked: Aligned
    predicted: Array
    captures: tuple[Aligned, ...] = ()
    backoff_db: float | None = None

    def doubts(self) -> list[str]:
        """Signs that the measurement is not what it should be."""
        x, y, found = self.measured.x, self.measured.y, []
        low, high = (abs(x) > 0) & (abs(x) < 0.4 * abs(x).max()), abs(x) > 0.7 * abs(x).max()
        if low.any():
            small, large = (abs(np.vdot(x[part], y[part]) / np.vdot(x[part], x[part])) for part in (low, high))
            if (rise_db := decibels((large / small) ** 2)) > _EXPANSION_DB:
                found.append(
                    f"This amplifier expands: its gain is {rise_db:.1f} dB higher at the peaks than for small signals, "
                    "where a real one compresses. Check that input and output are not swapped."
                )
        if self.nmse_db > self.linear_nmse_db - _LEAST_GAIN_DB:
            found.append(
                "The fit is no better than a plain gain. Noise, or something else that the input does not explain, "
                "hides the amplifier's distortion. Drive it harder, or average several periods."
            )
        return found

    def details(self) -> dict[str, Any]:
        """What fit.json holds beside the model."""
        measured, (lags, orders), behaviour = self.measured, self.model.coefficients.shape, self.model.behaviour
        return {
            "kind": behaviour.kind if behaviour else KINDS[0],
            "parameters": behaviour.parameter_count if behaviour else 2 * lags * orders,
            "nmse_db": self.nmse_db,
            "linear_nmse_db": self.linear_nmse_db,
            "memory_depth": lags - 1,
            "order": orders - 1,
            "samples": sum(len(capture.x) for capture in self.captures or [measured]),
            "held_out_samples": len(self.checked.x),
            "delay_samples": measured.delay,
            "gain": [measured.gain.real, measured.gain.imag],
            "input_peak": self.input_peak,
            "measured_backoff_db": decibels(self.input_peak**2 / signal_power(measured.x)),
            "scenario_backoff_db": self.backoff_db,
            **self._sender(),
            "captures": [self._taken_off(capture) for capture in self.captures],
        }

    def _sender(self) -> dict[str, float | None]:
        mixer, x = (self.model.behaviour or Behaviour(core_of(np.ones((1, 1))))).mixer, self.measured.x
        with torch.no_grad():
            image = mixer(torch.from_numpy(x)[None], dc_factor=0.0)[0].numpy() - x
            dc = float(mixer.dc.square().sum()) * self.input_peak**2
        return {
            "sender_image_dbc": decibels(signal_power(image) / signal_power(x)) if mixer.image.any() else None,
            "sender_dc_dbc": decibels(dc / signal_power(x)) if dc else None,
        }

    def _taken_off(self, capture: Aligned) -> dict[str, Any]:
        rate = self.model.sample_rate_hz
        return {
            "delay_samples": capture.delay,
            "carrier_offset_cycles": capture.carrier,
            "carrier_offset_hz": rate and capture.carrier * rate,
            "clock_error_ppm": capture.clock_error_ppm,
            "gain_drift_db": capture.drift_db,
            "inverted": capture.inverted,
            "analyser_image_dbc": decibels(abs(capture.image) ** 2) if capture.image else None,
            "analyser_dc_dbc": decibels(abs(capture.dc) ** 2 / signal_power(capture.y)) if capture.dc else None,
        }

    def save(self, folder: str | Path) -> None:
        """fit.json, fit.png and .pdf, and the aligned captures, which `fit_predistorter` fits a second model to."""
        signals = {f"{n}{k}": getattr(c, n) for k, c in enumerate(self.captures or [self.measured]) for n in "xy"}
        write_arrays(Path(folder, CAPTURES_NAME), {name: v.astype(np.complex64) for name, v in signals.items()})
        self.model.save(Path(folder, "fit.json"), self.details())
        x, y, fitted = (v / self.input_peak for v in (self.checked.x, self.checked.y, self.predicted))
        outputs, others = {"measured": y, "model": fitted}, {"input": x, "error": y - fitted}
        title = f"Spectra, NMSE {self.nmse_db:.1f} dB"
        save_figure(curves_and_spectra(x, outputs, others, title, self.model.sample_rate_hz), Path(folder, "fit"))


def _captures(inputs: Any, outputs: Any, needed: int) -> list[Capture]:
    several = isinstance(inputs, list | tuple) and np.ndim(inputs[:1]) != 1
    xs, ys = (list(side) if several and isinstance(side, list | tuple) else [side] for side in (inputs, outputs))
    if len(xs) != len(ys) or not 1 <= len(xs) <= MAX_CAPTURES:
        raise InputError(
            f"There are {len(xs)} inputs and {len(ys)} outputs. Give 1 to {MAX_CAPTURES} of each, in pairs."
        )
    xs = [vector_of(x, "input") for x in xs]
    signals: list[Signal] = [y if hasattr(y, "read") else InMemory(vector_of(y, "output")) for y in ys]
    if min(map(len, (*xs, *signals))) < needed:
        raise InputError(
            f"A fit of this size needs {needed} samples in each file. Measure more, or fit a memory_polynomial of a "
            "lower memory_depth and order."
        )
    captures = [Capture(x, y) for x, y in zip(xs, signals)]
    if (overlap := min(int(carries_signal(capture.aligned.x).sum()) for capture in captures)) < 0.6 * needed:
        raise InputError(f"Input and output overlap in only {overlap} samples. Measure both over the same time.")
    return captures


def vector_of(samples: Any, name: str) -> Array:
    vector = np.asarray(samples.numpy(force=True) if isinstance(samples, torch.Tensor) else samples)
    if vector.ndim != 1 or vector.dtype.kind not in "iufc" or not np.isfinite(vector).all() or not vector.any():
        raise InputError(f"The {name} must be one vector of finite complex samples, not all of them 0.")
    return vector.astype(complex)


def split(x: Array) -> tuple[slice, slice]:
    """The part to fit, and a fifth of the signal to check on: the last, or the first if the last holds the peak."""
    strong = np.flatnonzero(carries_signal(x))
    early, late = (int(strong[int(len(strong) * share)]) for share in (_HELD_OUT, 1 - _HELD_OUT))
    if abs(x).argmax() < late:
        return slice(0, late), slice(late, len(x))
    return slice(early, len(x)), slice(0, early)


def _judged(x: Array, part: slice) -> Array:
    """The indices of a part that carry signal, and whose neighbours are known."""
    edge, indices = min(LOOKING_AHEAD, len(x) // 16), np.arange(len(x))[part]
    return indices[carries_signal(x)[part] & (indices >= edge) & (indices < len(x) - edge)]


@torch.no_grad()
def _output(model: AmplifierModel, x: Array) -> Array:
    return model(torch.from_numpy(x)[None])[0].numpy()


def _fair_error_db(behaviour: Behaviour, pairs: Sequence[Pair]) -> float:
    """On the fitted samples, raised by what the model's size may have gained by chance."""
    model = AmplifierModel(torch.ones(1, 1), behaviour)
    errors, outputs = np.hstack([np.stack([y - _output(model, x), y])[:, _judged(x, slice(None))] for x, y in pairs])
    chance = 1 + _CHANCE_GAIN * behaviour.parameter_count / len(errors)
    return max(_EXACT_DB, decibels(chance * np.sum(abs(errors) ** 2) / np.sum(abs(outputs) ** 2)))


def _model(
    pairs: list[Pair], mixer: ImageAndDc, kind: str, depth: int, order: int, steps: int, seed: int, watch: Watch
) -> tuple[Array, Behaviour]:
    with torch.no_grad():
        mixed = [(mixer(torch.from_numpy(x)[None])[0].numpy(), y) for x, y in pairs]
    coefficients = memory_polynomial(mixed, depth, order)
    plain = Behaviour(core_of(coefficients), mixer)
    if kind == "memory_polynomial" or (kind == "auto" and min(len(x) for x, _ in pairs) < LEAST_SAMPLES):
        return coefficients, plain
    tried = [] if kind == "neural" else [Behaviour(generalised_polynomial(mixed, depth, order), mixer)]
    if kind == "auto" and _fair_error_db(plain, pairs) <= _fair_error_db(tried[0], pairs):
        return coefficients, plain
    if kind != "gmp":
        core = NeuralCore(**neural.SIZES, seed=seed)
        return coefficients, neural.neural_model(pairs, mixer, core, steps, seed, watch, "amplifier")
    return coefficients, tried[0]


@pinned
def fit_amplifier(
    x: Array | Sequence[Array],
    y: Array | Signal | Sequence[Array | Signal],
    depth: int = 5,
    order: int = 8,
    test: tuple[Any, Any] | None = None,
    *,
    kind: str = "memory_polynomial",
    sample_rate_hz: float | None = None,
    steps: int = neural.STEPS,
    seed: int = 0,
    watch: Watch | None = None,
) -> AmplifierFit:
    """Fit a model to an amplifier's input and output, whatever the analyser's delay, gain, frequency and clock.

    Args:
        x: A complex vector, or a list of them for several captures, all on one scale.
        y: The same. One may be a `Recording` of any length, which is searched for its input.
        depth: The largest lag of a polynomial.
        order: Its largest power of the magnitude.
        test: An input and an output to measure the NMSE on. Without them a fifth of each capture is left out.
        kind: "memory_polynomial", "gmp" or "neural". "auto" is the first if the second does no better, else the third.
        sample_rate_hz: Of the input. With it, the model keeps its time constants at any other rate.
        steps: Of a neural model's training.
        seed: Of that training.
        watch: For its progress and its logs.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4000, 2)) @ [0.2, 0.2j]
        >>> fit_amplifier(x, x - 0.1 * x * abs(x) ** 2, depth=0, order=2).nmse_db < -40
        True
    """
    check_number("memory_depth", depth, 0, MAX_AMPLIFIER_DEPTH, whole=True)
    check_number("order", order, 0, MAX_AMPLIFIER_ORDER, whole=True)
    check_choice("kind", kind, ("auto", *KINDS))
    check_number("sample_rate_hz", 1 if sample_rate_hz is None else sample_rate_hz, 1, 1e12)
    check_training(steps, seed)
    needed = _SAMPLES_PER_TERM * (depth + 2) * (order + 2)
    needed = {"gmp": max(LEAST_SAMPLES, 4 * needed), "neural": max(LEAST_SAMPLES, needed)}.get(kind, needed)
    captures, tests = _captures(x, y, needed), _captures(*test, needed) if test else []
    peak = max(float(abs(capture.aligned.x).max()) for capture in captures)
    mixer, present = separate(captures, peak)
    aligned = [capture.aligned for capture in captures]
    parts = [(slice(None), slice(0)) if tests else split(each.x) for each in aligned]
    pairs = [(each.x[fitted] / peak, each.y[fitted] / peak) for each, (fitted, _) in zip(aligned, parts)]
    coefficients, behaviour = _model(pairs, mixer, kind, depth, order, steps, seed, watch or Watch())
    rate = None if sample_rate_hz is None else float(sample_rate_hz)
    model = AmplifierModel(torch.from_numpy(coefficients), behaviour.requires_grad_(False), rate, peak)
    for capture in tests:
        realign(capture, _output(model, capture.aligned.x), present)
    held = [(c.aligned, slice(None)) for c in tests] or [(each, part) for each, (_, part) in zip(aligned, parts)]
    given, got, predicted = np.hstack([np.stack([a.x, a.y, _output(model, a.x)])[:, _judged(a.x, p)] for a, p in held])
    nmse_db = error_db(predicted, got)
    linear_nmse_db = error_db(given * np.vdot(given, got) / np.vdot(given, given), got)
    checked = replace(held[0][0], x=given, y=got)
    fit = AmplifierFit(model, nmse_db, linear_nmse_db, peak, aligned[0], checked, predicted, tuple(aligned))
    for doubt in fit.doubts():
        warnings.warn(doubt, stacklevel=1)
    return fit
