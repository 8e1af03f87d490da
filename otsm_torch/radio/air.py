"""What transmitter and receiver agree on besides the frame: the preamble."""

from functools import lru_cache

import numpy as np

from otsm_torch._compute import Array, FrameRandom

HALF_PREAMBLE = 127  # odd, so that the pilots, which repeat every M samples, never look like a preamble
_GAP = 10  # zeros that keep the preamble's echoes off the first pilot
PREAMBLE = 2 * HALF_PREAMBLE + _GAP


@lru_cache
def preamble(qam: int) -> Array:
    """A pseudo-random half, twice. Each QAM order has its own, which tells the receiver the order."""
    signs = 1.0 - 2 * FrameRandom(0, "format", qam, 1).bits("preamble", 2 * HALF_PREAMBLE)[0].numpy()
    return np.r_[np.tile(signs.view(complex) / np.sqrt(2), 2), np.zeros(_GAP)]
