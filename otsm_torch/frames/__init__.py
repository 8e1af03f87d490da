"""What is sent: constellations, waveforms, pilot layouts, and the modem that joins them."""

from otsm_torch.frames.constellation import Constellation
from otsm_torch.frames.framer import Framer
from otsm_torch.frames.layouts import CyclicPrefix, Embedded, Layout
from otsm_torch.frames.modem import Decoded, Modem
from otsm_torch.frames.qam import Qam
from otsm_torch.frames.waveforms import CpOfdm, Ofdm, Otfs, Otsm, Waveform

__all__ = [
    "Constellation", "CpOfdm", "CyclicPrefix", "Decoded", "Embedded", "Framer", "Layout", "Modem", "Ofdm", "Otfs",
    "Otsm", "Qam", "Waveform",
]  # fmt: skip
