"""More signals like a given one, for training and for the next capture."""

import numpy as np
import scipy.fft
import scipy.signal

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import carries_signal

_LONGEST = 2**15
_ITERATIONS = 10
_FADE = 512  # samples over which one signal gives way to the next, so that the joint stays in the channel


def _faded(samples: Array) -> Array:
    return samples * scipy.signal.windows.tukey(len(samples), min(1, 2 * _FADE / len(samples)))


def surrogate(x: Array, random: np.random.Generator) -> Array:
    """A new signal with the spectrum and the magnitudes of a stretch of `x`, after Schreiber and Schmitz (1996)."""
    strong = np.flatnonzero(carries_signal(x))
    size = scipy.fft.prev_fast_len(min(_LONGEST, strong[-1] + 1 - strong[0]))
    first = min(random.choice(strong), strong[-1] + 1 - size)
    stretch = _faded(x[first : first + size])
    magnitudes = np.quantile(abs(x[strong]), np.linspace(0, 1, size))
    spectrum = abs(np.fft.fft(stretch))
    spectrum *= np.sqrt(size) * np.linalg.norm(magnitudes) / np.linalg.norm(spectrum)
    signal = np.fft.ifft(spectrum * np.exp(2j * np.pi * random.random(size)))
    for _ in range(_ITERATIONS):
        signal = magnitudes[abs(signal).argsort().argsort()] * np.exp(1j * np.angle(signal))
        signal = np.fft.ifft(spectrum * np.exp(1j * np.angle(np.fft.fft(signal))))
    return signal


def probe_of(x: Array, count: int, random: np.random.Generator) -> Array:
    """About `count` samples: a stretch of `x` around its peak, and then surrogates. It starts and ends in silence."""
    first = max(0, min(int(abs(x).argmax()) - _LONGEST // 2, len(x) - _LONGEST))
    parts = [x[first : first + _LONGEST]]
    while sum(map(len, parts)) < count:
        parts.append(surrogate(x, random))
    return np.concatenate([_faded(part) for part in parts])
