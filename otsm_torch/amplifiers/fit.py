"""Fitting a model to an amplifier's measured input and output."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from otsm_torch._compute import Array, pinned
from otsm_torch.amplifiers import neural
from otsm_torch.amplifiers.alignment import carries_signal
from otsm_torch.amplifiers.descent import LEAST_SAMPLES, LOOKING_AHEAD, Watch, check_training
from otsm_torch.amplifiers.doubts import output_of, suspicions_of
from otsm_torch.amplifiers.inspection import Inspected, inspect
from otsm_torch.amplifiers.instruments import realign, separate
from otsm_torch.amplifiers.polynomial import Pair, core_of, generalised_polynomial, memory_polynomial
from otsm_torch.amplifiers.residual import Residual
from otsm_torch.amplifiers.result import AmplifierFit
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats.views import InMemory, Signal
from otsm_torch.impairments import AmplifierModel
from otsm_torch.impairments.behaviour import KINDS, Behaviour, ImageAndDc
from otsm_torch.impairments.networks import NeuralCore
from otsm_torch.metrics import decibels, error_db
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER

MAX_CAPTURES = 16
_HELD_OUT = 0.2
_SAMPLES_PER_TERM = 5
_CHANCE_GAIN = 2.5  # Each real parameter may take this many samples' worth of the error by chance alone.
_EXACT_DB = -70  # No bench measures an error under this.


def _signals(inputs: Any, outputs: Any, needed: int) -> list[tuple[Array | Signal, Signal]]:
    several = isinstance(inputs, list | tuple) and not any(map(np.isscalar, inputs[:1]))
    xs, ys = (list(side) if several and isinstance(side, list | tuple) else [side] for side in (inputs, outputs))
    if len(xs) != len(ys) or not xs:
        raise InputError(f"There are {len(xs)} inputs and {len(ys)} outputs. Give them in pairs.")
    if len(xs) > MAX_CAPTURES:
        raise InputError(f"There are {len(xs)} captures, and this toolkit's limit is {MAX_CAPTURES}. Leave some out.")
    xs = [x if hasattr(x, "read") else vector_of(x, "input") for x in xs]
    ys = [y if hasattr(y, "read") else InMemory(vector_of(y, "output")) for y in ys]
    if min(map(len, (*xs, *ys))) < needed:
        raise InputError(
            f"A fit of this size needs {needed} samples in each file. Measure more, or fit a memory_polynomial of a "
            "lower memory_depth and order."
        )
    return list(zip(xs, ys))


def _inspected(inputs: Any, outputs: Any, needed: int, kind: str) -> list[Inspected]:
    pairs = _signals(inputs, outputs, needed)
    return [inspect(x, y, needed, f"{kind} {number}") for number, (x, y) in enumerate(pairs, 1)]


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


def _fair_error_db(behaviour: Behaviour, pairs: Sequence[Pair]) -> float:
    """On the fitted samples, raised by what the model's size may have gained by chance."""
    model = AmplifierModel(torch.ones(1, 1), behaviour)
    errors, outputs = np.hstack([np.stack([y - output_of(model, x), y])[:, _judged(x, slice(None))] for x, y in pairs])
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
    if kind == "gmp":
        return coefficients, tried[0]
    tried = [neural.neural_model(pairs, mixer, NeuralCore(**neural.SIZES, seed=seed), steps, seed, watch, "amplifier")]
    if sum(int(carries_signal(x).sum()) for x, _ in pairs) >= neural.LEAST_IQ_SAMPLES:
        tried.append(neural.with_iq_network(tried[0], pairs, steps, seed, watch, "amplifier"))
    return coefficients, min(tried, key=lambda behaviour: _fair_error_db(behaviour, pairs))


@pinned
def fit_amplifier(
    x: Array | Signal | Sequence[Array | Signal],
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

    Of a capture that clips, loses samples or changes, the longest sound part is used, with a warning.

    Args:
        x: A complex vector, or a list of them for several captures, all on one scale. Of a `Recording`, the
            262,144 samples around the highest peak that the output holds are used.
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
    inspected = _inspected(x, y, needed, "capture")
    captures = [each.capture for each in inspected]
    tests = _inspected(*test, needed, "test capture") if test else []
    peak = max(float(abs(capture.aligned.x).max()) for capture in captures)
    mixer, present = separate(captures, peak)
    aligned = [capture.aligned for capture in captures]
    parts = [(slice(None), slice(0)) if tests else split(each.x) for each in aligned]
    pairs = [(each.x[fitted] / peak, each.y[fitted] / peak) for each, (fitted, _) in zip(aligned, parts)]
    coefficients, behaviour = _model(pairs, mixer, kind, depth, order, steps, seed, watch or Watch())
    rate = None if sample_rate_hz is None else float(sample_rate_hz)
    model = AmplifierModel(torch.from_numpy(coefficients), behaviour.requires_grad_(False), rate, peak)
    for tested in tests:
        realign(tested.capture, output_of(model, tested.capture.aligned.x), present)
    held = [(each.capture.aligned, slice(None)) for each in tests]
    held = held or [(each, part) for each, (_, part) in zip(aligned, parts)]
    given, got, predicted = np.hstack(
        [np.stack([a.x, a.y, output_of(model, a.x)])[:, _judged(a.x, p)] for a, p in held]
    )
    nmse_db = error_db(predicted, got)
    linear_nmse_db = error_db(given * np.vdot(given, got) / np.vdot(given, given), got)
    checked = replace(held[0][0], x=given, y=got)
    fit = AmplifierFit(model, nmse_db, linear_nmse_db, peak, aligned[0], checked, predicted, tuple(aligned))
    residuals = tuple(Residual.of(each, model) for each in inspected + tests)
    fit = replace(fit, suspicions=suspicions_of(model, inspected, tests), residuals=residuals)
    for doubt in fit.doubts():
        warnings.warn(doubt, stacklevel=1)
    return fit
