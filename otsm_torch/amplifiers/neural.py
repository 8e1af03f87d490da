"""The neural model of an amplifier."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute import mean_power
from otsm_torch.amplifiers.alignment import carries_signal, signal_power
from otsm_torch.amplifiers.descent import LOOKING_AHEAD, SETTLING, Stretches, Watch, descend
from otsm_torch.amplifiers.polynomial import NEAR, TAP_PRIOR, Pair, memory_polynomial
from otsm_torch.impairments.behaviour import Behaviour, ImageAndDc
from otsm_torch.impairments.networks import IqNetwork, NeuralCore

STEPS = 3000
SIZES = {"lags": 7, "width": 24, "outputs": 3, "short_taps": 21, "linear_taps": 145, "means": 3}
_IQ_SIZES = {"lags": 10, "width": 48, "outputs": 6, "taps": 41}
LEAST_IQ_SAMPLES = 2**15  # With fewer, an I/Q network of that size learns them by heart.
_RATE, _IQ_RATE = 2e-3, 1e-2
_DITHER_DB = -55  # A stronger one outweighs what a predistorted capture shows of the adjacent channels.


def _dithered(pair: Pair, curve: np.ndarray, random: torch.Generator) -> list[Tensor]:
    """Twice `[input and output, time]`, with white noise added to and taken from the input.

    A narrow signal does not show what the amplifier does to the wide one of a predistorter. The noise fills that
    gap with a guess: that it does the same at every frequency.
    """
    x = pair[0]
    rms = np.sqrt(signal_power(x))
    noise = torch.randn(len(x), dtype=torch.complex128, generator=random).numpy() * rms * 10 ** (_DITHER_DB / 20)
    plus, minus = (v * np.polynomial.polynomial.polyval(abs(v), curve) for v in (x + noise, x - noise))
    changes = np.stack([noise, (plus - minus) / 2])
    return [torch.from_numpy(np.stack(pair) + sign * changes).to(torch.complex64) for sign in (1, -1)]


def neural_model(
    pairs: Sequence[Pair], mixer: ImageAndDc, core: NeuralCore, steps: int, seed: int, watch: Watch, name: str
) -> Behaviour:
    """Of the mixer, only the parts that are not zero go on learning."""
    random, curve = torch.Generator().manual_seed(seed), memory_polynomial(pairs, 0, 4)[0]
    signals = [signal for pair in pairs for signal in _dithered(pair, curve, random)]
    strong = [torch.from_numpy(carries_signal(x)) for x, _ in pairs for _ in range(2)]
    draw, model = Stretches(signals, strong, random), Behaviour(core, copy.deepcopy(mixer))
    level = float(mean_power(torch.cat([signal[1, mask] for signal, mask in zip(signals, strong)])[None]))
    count = sum(int(mask.sum()) for mask in strong) / 2
    mixer_terms = [part.requires_grad_() for part in model.mixer.requires_grad_(False).parameters() if part.any()]

    def error() -> Tensor:
        x, y = draw()
        left = mean_power((core(model.mixer(x) if mixer_terms else x) - y)[:, SETTLING:-LOOKING_AHEAD]).mean() / level
        return left * (core.tail_energy(NEAR) / (TAP_PRIOR**2 * count)).exp()

    descend([*core.parameters(), *mixer_terms], error, steps, _RATE, watch, name)
    return model.requires_grad_(False)


def with_iq_network(
    model: Behaviour, pairs: Sequence[Pair], steps: int, seed: int, watch: Watch, name: str
) -> Behaviour:
    """A copy of a neural model, with a network that is fitted to what the model leaves."""
    signals = []
    for x, y in pairs:
        given, measured = torch.from_numpy(np.stack([x, y])[:, None]).to(torch.complex64)
        signals.append(torch.cat([model.mixer(given), measured - model.core(model.mixer(given))]))
    strong = [torch.from_numpy(carries_signal(x)) for x, _ in pairs]
    draw, network = Stretches(signals, strong, torch.Generator().manual_seed(seed)), IqNetwork(**_IQ_SIZES, seed=seed)
    level = signal_power(pairs[0][1])

    def error() -> Tensor:
        x, left = draw()
        return mean_power((network(x) - left)[:, SETTLING:-LOOKING_AHEAD]).mean() / level

    descend(network.parameters(), error, steps, _IQ_RATE, watch, f"{name}, I and Q")
    extended = copy.deepcopy(model)
    extended.core.iq = network.requires_grad_(False)
    return extended
