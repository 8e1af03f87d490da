"""The waveforms that transform each block alone: OFDM, and DFT-spread OFDM."""

from typing import ClassVar

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.errors import InputError
from otsm_torch.frames.dmrs import Dmrs, SpreadDmrs
from otsm_torch.frames.layouts import CyclicPrefix, CyclicSuperimposed
from otsm_torch.frames.waveforms import Waveform
from otsm_torch.settings import FrameFormat


@pinned
class Ofdm(Waveform):
    """An inverse DFT within each block. It is zero-padded, so it has the pilots and the overhead of OTSM."""

    on_subcarriers = True
    within_blocks = True
    layouts: ClassVar = {"dmrs": Dmrs}

    def forward(self, symbols: Tensor) -> Tensor:
        return torch.fft.ifft(symbols, norm="ortho")

    def demodulate(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(samples, norm="ortho")


class CpOfdm(Ofdm):
    """OFDM whose guard rows are each block's cyclic prefix."""

    layouts: ClassVar = {"embedded": CyclicPrefix, "superimposed": CyclicSuperimposed, "dmrs": Dmrs}

    def check(self, frame: FrameFormat) -> None:
        if frame.layout == "unique_word":
            raise InputError("A unique word takes the place of the cyclic prefix of cp_ofdm. Set waveform=ofdm.")


@pinned
class DftSOfdm(Waveform):
    """DFT-spread OFDM, 5G's transform precoding: a DFT of each block's symbols, put on its subcarriers from the lowest.

    Every subcarrier is used, so each sample carries one symbol: this is a single carrier with a cyclic prefix.
    """

    within_blocks = True
    layouts: ClassVar = {"embedded": SpreadDmrs, "superimposed": CyclicSuperimposed, "dmrs": SpreadDmrs}

    def forward(self, symbols: Tensor) -> Tensor:
        return torch.fft.ifft(torch.fft.ifftshift(torch.fft.fft(symbols), -1))

    def demodulate(self, samples: Tensor) -> Tensor:
        return torch.fft.ifft(torch.fft.fftshift(torch.fft.fft(samples), -1))

    def sample_power(self, symbol_power: Tensor) -> Tensor:
        return symbol_power
