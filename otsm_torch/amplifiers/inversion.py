"""The shapes of a predistorter, and its training through a fitted amplifier."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import scipy.signal
import torch
from torch import Tensor

from otsm_torch._compute import Array, phasor, power
from otsm_torch.amplifiers.alignment import carries_signal
from otsm_torch.amplifiers.descent import LOOKING_AHEAD, SETTLING, Stretches, Watch, descend
from otsm_torch.amplifiers.signals import surrogate
from otsm_torch.errors import InputError
from otsm_torch.impairments import AmplifierModel, Predistorter
from otsm_torch.impairments.behaviour import Behaviour, Core, ImageAndDc, PolynomialCore, spacing_of
from otsm_torch.impairments.networks import NeuralCore

MOST_GAIN = 1.12  # A copy at this level shows more of the peaks than the signal itself has.
_SIZES = {"lags": 5, "width": 17, "outputs": 3, "short_taps": 15, "linear_taps": 57, "means": 2}
_SMALL_SIZES = _SIZES | {"lags": 4, "linear_taps": 37}  # Long filters are worth more than a wide perceptron.
_TINY_SIZES = _SMALL_SIZES | {"lags": 3, "outputs": 2, "short_taps": 5, "linear_taps": 11}
_IQ_SIZES = {"lags": 12, "width": 28, "outputs": 4, "taps": 41}
_LEAST_WIDTH = 6
_DEPTH, _ORDER, _LEAST_ORDER = 5, 8, 4
_SAMPLES_PER_PARAMETER = 80  # Surrogates make up this many. More would crowd out the signal's own rare shapes.
_RATE = 1e-2
# The leakage counts by its offset from the carrier, in channels. It is densest at the channel's edge.
_LEAKAGE_WEIGHTS = ((0.5, 0.0), (0.75, 4.0), (1.5, 1.0), (math.inf, 0.1))


def _cores(kind: str, with_iq: bool, seed: int) -> Iterator[Core]:
    """From the largest to the smallest."""
    if kind != "neural":
        for depth, order in [(depth, _ORDER) for depth in range(_DEPTH, -1, -1)] + [(0, _LEAST_ORDER)]:
            yield PolynomialCore(depth, order, kind == "gmp")
        return
    for width in range(_IQ_SIZES["width"] * with_iq, _LEAST_WIDTH - 1, -1):
        yield NeuralCore(**_SIZES, seed=seed, iq=_IQ_SIZES | {"width": width})
    yield NeuralCore(**_SIZES, seed=seed)
    for sizes, widest, least in ((_SMALL_SIZES, _SIZES["width"], _LEAST_WIDTH), (_TINY_SIZES, 10, 2)):
        for width in range(widest, least - 1, -1):
            yield NeuralCore(**sizes | {"width": width}, seed=seed)


def untrained(kind: str, amplifier: AmplifierModel, gain: float, max_parameters: int | None, seed: int) -> Behaviour:
    """It starts as the gain that is aimed at, and with the opposite of the amplifier's mixer."""
    mixer = copy.deepcopy(amplifier.behaviour.mixer) if amplifier.behaviour else ImageAndDc()
    with_iq = amplifier.behaviour is not None and amplifier.behaviour.has_iq_network
    for part in mixer.parameters():  # An I/Q network may hold an image or a DC.
        part.requires_grad_(with_iq or bool(part.any())).data *= -1
    for core in _cores(kind, with_iq, seed):
        behaviour = Behaviour(core, mixer)
        if behaviour.parameter_count <= (max_parameters or math.inf):
            core.linear.data *= gain
            return behaviour
    raise InputError(
        f"max_parameters is {max_parameters}, and this toolkit's smallest predistorter of kind={kind} has "
        f"{behaviour.parameter_count}. Raise it, or set kind=memory_polynomial."
    )


def _stretches(predistorter: Predistorter, x: Array, seed: int, random: torch.Generator) -> Stretches:
    """Of what the amplifier should send. Reversed and conjugated, `x` is a new signal with the same spectrum."""
    shuffling, given, signals = np.random.default_rng([seed, 0]), [x, x[::-1].conj(), MOST_GAIN * x], []
    while sum(map(len, given)) < _SAMPLES_PER_PARAMETER * predistorter.behaviour.parameter_count:
        given.append(surrogate(x, shuffling))
    for signal in given:
        padded = torch.from_numpy(np.pad(signal, (0, SETTLING))).to(torch.complex64)
        signals.append(predistorter.cancelled(padded[None])[0, : len(signal)])
    return Stretches(signals, [torch.from_numpy(carries_signal(signal.numpy())) for signal in signals], random)


def train(
    predistorter: Predistorter, amplifier: AmplifierModel, x: Array, gain: float, steps: int, seed: int, watch: Watch
) -> None:
    """`x` is in units of the measured peak."""
    random = torch.Generator().manual_seed(seed)
    spacing = spacing_of(predistorter.sample_rate_hz, amplifier.sample_rate_hz)
    draw = _stretches(predistorter, x, seed, random)
    length = draw.length - SETTLING - LOOKING_AHEAD
    offsets = abs(np.fft.fftfreq(length, predistorter.bandwidth_hz / predistorter.sample_rate_hz))
    edges, weights = np.transpose(_LEAKAGE_WEIGHTS)
    leakage = torch.from_numpy(weights[np.searchsorted(edges, offsets, "right")]).float()
    window = torch.from_numpy(scipy.signal.windows.tukey(length, 0.3)).float()
    level = gain**2 * (predistorter.rms / predistorter.drive_peak) ** 2 * float(window.square().sum())

    def error() -> Tensor:
        wanted = draw()
        wanted = wanted * phasor(2 * math.pi * torch.rand(len(wanted), 1, generator=random, dtype=torch.float32))
        wrong = amplifier.periodic(predistorter.inverted(wanted), spacing) - gain * wanted
        spectrum = power(torch.fft.fft(wrong[:, SETTLING:-LOOKING_AHEAD] * window)) / level + 1e-12
        # So a dB of the error within the channel counts as much as a dB of the leakage, whatever their levels.
        return ((spectrum * (leakage == 0)).mean() * (spectrum * leakage).mean()).sqrt()

    trained = [part for part in predistorter.behaviour.parameters() if part.requires_grad and part.numel()]
    descend(trained, error, steps, _RATE, watch, "predistorter")
    predistorter.behaviour.requires_grad_(False)
