"""Amplifiers that none of the package's models holds exactly, and a bench around them. NumPy and SciPy only.

Each takes one period of a signal with a peak near 1, at five samples to the channel's width.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
from numpy.typing import NDArray

Samples = NDArray[Any]
Amplifier = Callable[[Samples], Samples]
SAMPLE_RATE_HZ, BANDWIDTH_HZ = 100e6, 20e6


def ofdm(count: int, seed: int, rms: float = 0.3) -> Samples:
    """One long symbol of 64-QAM on 18 MHz, with all its peaks."""
    levels = np.random.default_rng(seed).integers(0, 8, (count, 2)) - 3.5
    signal = np.fft.ifft(levels @ [1, 1j] * (abs(np.fft.fftfreq(count, 1 / SAMPLE_RATE_HZ)) < 0.45 * BANDWIDTH_HZ))
    return signal * (rms / np.sqrt(np.mean(abs(signal) ** 2)))


def _filtered(samples: Samples, numerator: list[complex], denominator: list[complex] | None = None) -> Samples:
    response = scipy.signal.freqz(numerator, denominator or 1, len(samples), whole=True)[1]
    return np.fft.ifft(np.fft.fft(samples) * response)


def _rapp(samples: Samples, saturation: float | Samples, smoothness: float, turn_rad: float) -> Samples:
    drive = abs(samples / saturation) ** 2
    return samples * (1 + drive**smoothness) ** (-0.5 / smoothness) * np.exp(1j * turn_rad * drive / (1 + drive))


def wiener_hammerstein(samples: Samples) -> Samples:
    """Rapp's curve between two recursive filters."""
    inner = _filtered(samples, [0.8, 0.1j], [1, -0.2 + 0.05j])
    return _filtered(_rapp(inner, 0.85, 2, 0.9), [1, 0.15 - 0.1j], [1, 0.1j, 0.05])


def travelling_wave(samples: Samples) -> Samples:
    """Saleh's curve behind a filter, with an echo from the load."""
    inner = _filtered(samples, [1, 0.2 + 0.1j, -0.1])
    drive = abs(0.55 * inner) ** 2
    return _filtered(inner / (1 + 1.1517 * drive) * np.exp(4.0033j * drive / (1 + 9.104 * drive)), [1, *[0] * 8, 0.04j])


def sagging_supply(samples: Samples) -> Samples:
    """Rapp's curve, whose saturation and gain fall with the power of the last 30 samples."""
    sag = _filtered(abs(samples) ** 2 + 0j, [1 / 30], [1, -29 / 30]).real
    amplified = _rapp(_filtered(samples, [1, 0.1]), 0.95 * (1 - 0.4 * sag), 3, -0.8) * (1 - (0.2 + 0.2j) * sag)
    return _filtered(amplified, [1, -0.1j])


def doherty(samples: Samples) -> Samples:
    """A carrier amplifier, and a peaking one that sets in at half the peak and lags it."""
    late = _filtered(samples, [0.5, 0.5])
    peaking = late * 0.45j**0.5 * np.exp(0.1j) * np.logaddexp(0, 12 * (abs(late) - 0.45)) / 12
    return _filtered(_rapp(samples, 0.62, 2, 0.35) + peaking * np.exp(-0.5j), [1, 0.1], [1, -0.1j])


def behind_a_mixer(samples: Samples) -> Samples:
    """The first, behind an image of -28 dBc with a skew, and a carrier leak of -27 dBc."""
    return wiener_hammerstein(samples + _filtered(samples.conj(), [0.03 + 0.03j, -0.005]) + 0.012 - 0.006j)


AMPLIFIERS: dict[str, Amplifier] = {
    amplifier.__name__: amplifier
    for amplifier in (wiener_hammerstein, travelling_wave, sagging_supply, doherty, behind_a_mixer)
}


def captured(output: Samples, seed: int, snr_db: float = 50) -> Samples:
    """As an analyser would: late, rotated, scaled, 40 Hz off and noisy, and otherwise for each seed."""
    random, count = np.random.default_rng([seed, 1]), len(output)
    late = np.fft.ifft(np.fft.fft(output) * np.exp(-2j * np.pi * random.uniform(5, 50) * np.fft.fftfreq(count)))
    noise = random.normal(size=(count, 2)) @ [1, 1j] * np.sqrt(np.mean(abs(output) ** 2) / 2 / 10 ** (snr_db / 10))
    cycles = random.uniform() + 40 / SAMPLE_RATE_HZ * np.arange(count)
    return random.uniform(0.5, 2) * (late + noise) * np.exp(2j * np.pi * cycles)


def aclr_db(output: Samples) -> float:
    """The worse side, from the DFT of the whole period, for channels without any guard band."""
    channels = np.rint(np.fft.fftfreq(len(output), BANDWIDTH_HZ / SAMPLE_RATE_HZ))
    lower, own, upper = (np.sum(abs(np.fft.fft(output)[channels == channel]) ** 2) for channel in (-1, 0, 1))
    return float(10 * np.log10(own / max(lower, upper)))
