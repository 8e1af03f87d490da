"""What sender and receiver agree on besides the frame: the preamble and the pulse."""

from functools import lru_cache

import numpy as np

from otsm_torch._compute.kernels import Array
from otsm_torch._compute.randomness import FrameRandom

HALF_PREAMBLE = 127  # odd, so that the pilots, which repeat every M samples, never look like a preamble
_GAP = 10  # zeros that keep the preamble's echoes off the first pilot
PREAMBLE = 2 * HALF_PREAMBLE + _GAP
MAX_OVERSAMPLING = 64
ROLL_OFF = 0.25
PULSE_REACH = 12  # symbols on either side


@lru_cache
def preamble(qam: int) -> Array:
    """A pseudo-random half, twice. Each QAM order has its own, which tells the receiver the order."""
    signs = 1.0 - 2 * FrameRandom(0, "format", qam, 1).bits("preamble", 2 * HALF_PREAMBLE)[0].numpy()
    return np.r_[np.tile(signs.view(complex) / np.sqrt(2), 2), np.zeros(_GAP)]


@lru_cache
def pulse(oversampling: int) -> Array:
    """The root-raised-cosine pulse, with a gain of 1 at frequency 0. At one sample a symbol there is none."""
    if oversampling == 1:
        return np.ones(1)
    beyond = (abs(np.fft.fftfreq(1024 * oversampling, 1 / oversampling)) - (1 - ROLL_OFF) / 2) / ROLL_OFF
    impulse = np.fft.ifft(np.cos(np.pi / 2 * beyond.clip(0, 1))).real
    taps = impulse[np.arange(-PULSE_REACH * oversampling, PULSE_REACH * oversampling + 1)]
    return taps / taps.sum()
