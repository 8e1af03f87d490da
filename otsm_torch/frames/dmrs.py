"""5G NR's demodulation and phase-tracking reference signals (DMRS and PTRS): 3GPP TS 38.211, section 6.4.1.

A block is an OFDM symbol, and 14 of them are a slot. All identities and offsets are 0.
"""

from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.frames.layouts import CyclicPrefix
from otsm_torch.settings import FrameFormat

_SLOT = 14
_POSITIONS = {1: (2,), 2: (2, 11), 3: (2, 7, 11), 4: (2, 5, 8, 11)}  # in a slot, of mapping type A
_PTRS_SPACING = 24  # subcarriers: every second resource block
_LEAST_SUBCARRIERS = 12  # one resource block
_FILTER_TAPS = 4  # that a timing offset, the amplifier or the pulses add to the channel
_GOLD_WARM_UP, _REGISTER = 1600, 31


def _gold_bits(seeds: Array, length: int) -> Array:
    """The pseudo-random sequence of section 5.2.1 for each seed, `[seeds, length]`."""
    first, second = np.zeros((2, _GOLD_WARM_UP + length + 2 * _REGISTER, len(seeds)), np.uint8)
    first[0], second[:_REGISTER] = 1, (seeds >> np.arange(_REGISTER)[:, None]) & 1
    for start in range(0, _GOLD_WARM_UP + length, _REGISTER - 3):  # So many steps do not depend on each other.
        n = np.arange(start, start + _REGISTER - 3)
        first[n + _REGISTER] = first[n + 3] ^ first[n]
        second[n + _REGISTER] = second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n]
    return (first ^ second)[_GOLD_WARM_UP : _GOLD_WARM_UP + length].T


def _signs(frame: FrameFormat, length: int) -> Array:
    """Each block's sequence as 1 and -1, `[N, length]`."""
    return 1.0 - 2 * _gold_bits(2**17 * (np.arange(frame.sequency_bins, dtype=np.int64) + 1), length)


def dmrs_blocks(frame: FrameFormat) -> Array:
    """True for each block with a DMRS, `[N]`."""
    return np.isin(np.arange(frame.sequency_bins) % _SLOT, _POSITIONS[frame.dmrs_symbols])


def _slots_first_dmrs(frame: FrameFormat) -> Array:
    """For each block, `[N]`. A last slot that is too short for one takes that of the slot before."""
    first = np.arange(frame.sequency_bins) // _SLOT * _SLOT + _POSITIONS[1][0]
    return np.where(first < frame.sequency_bins, first, first - _SLOT)


class Dmrs(CyclicPrefix):
    """For CP-OFDM. The DMRS is of type 1: QPSK on every second subcarrier, with data between.

    In the other blocks, every 24th subcarrier is a PTRS. It repeats that subcarrier of the slot's first DMRS.
    """

    normalised = True
    reads = ("dmrs_symbols", "ptrs")

    def reserved(self, frame: FrameFormat) -> ArrayLike:
        return np.asarray(self.pilot_symbols(frame)) != 0

    def pilot_symbols(self, frame: FrameFormat) -> ArrayLike:
        grid, has_dmrs = np.zeros((frame.sequency_bins, frame.data_rows), complex), dmrs_blocks(frame)
        signs = _signs(frame, 2 * len(grid[0, ::2]))
        grid[has_dmrs, ::2] = (signs[:, ::2] + 1j * signs[:, 1::2])[has_dmrs] / np.sqrt(2)
        if frame.ptrs:
            grid[~has_dmrs, ::_PTRS_SPACING] = grid[_slots_first_dmrs(frame)[~has_dmrs], ::_PTRS_SPACING]
        return np.fft.ifftshift(grid, 1)  # 5G counts from the lowest subcarrier, and a DFT from the carrier.

    def default_guard(self, frame: FrameFormat) -> int:
        return frame.max_delay + _FILTER_TAPS

    def check(self, frame: FrameFormat) -> None:
        super().check(frame)
        if frame.sequency_bins <= _POSITIONS[1][0] or frame.data_rows < _LEAST_SUBCARRIERS:
            raise InputError(
                f"The layout dmrs needs 3 OFDM symbols of {_LEAST_SUBCARRIERS} subcarriers, and the frame has "
                f"{frame.sequency_bins} of {frame.data_rows}. Raise sequency_bins or delay_bins."
            )


def _low_papr_sequence(length: int) -> Array:
    """The cyclically extended Zadoff-Chu sequence of section 5.2.2.1, of group 0."""
    prime = next(p for p in count(length - 1, -1) if all(p % factor for factor in range(2, int(p**0.5) + 1)))
    root, index = max(1, int(prime / 31 + 0.5)), np.arange(length) % prime
    return np.exp(-1j * np.pi * root * index * (index + 1) / prime)


class SpreadDmrs(Dmrs):
    """For DFT-s-OFDM. A DMRS block has no data, and a Zadoff-Chu sequence on every second subcarrier, 3 dB up.

    The other blocks have two pairs of pi/2-BPSK symbols as their PTRS, which enter before the DFT.
    """

    def _ptrs_places(self, frame: FrameFormat) -> Array:
        quarter = frame.data_rows // 4
        return np.array([quarter - 1, quarter, 3 * quarter - 1, 3 * quarter] * frame.ptrs, int)

    def reserved(self, frame: FrameFormat) -> ArrayLike:
        return dmrs_blocks(frame)[:, None] | np.isin(np.arange(frame.data_rows), self._ptrs_places(frame))

    def pilot_symbols(self, frame: FrameFormat) -> ArrayLike:
        symbols, places = np.zeros((frame.sequency_bins, frame.data_rows), complex), self._ptrs_places(frame)
        symbols[:, places] = _signs(frame, len(places))[_slots_first_dmrs(frame)] * 1j ** (places % 2 + 0.5)
        subcarriers = np.zeros(frame.data_rows, complex)
        subcarriers[::2] = np.sqrt(2) * _low_papr_sequence(len(subcarriers[::2]))
        symbols[dmrs_blocks(frame)] = np.fft.ifft(subcarriers, norm="ortho")
        return symbols
