"""What is sent: constellations, waveforms, pilot layouts, and the modem that joins them."""

from otsm_torch.frames.afdm import Afdm
from otsm_torch.frames.constellation import Constellation
from otsm_torch.frames.dmrs import Dmrs
from otsm_torch.frames.framer import Framer
from otsm_torch.frames.layouts import CyclicPrefix, Embedded, Layout, Superimposed, UniqueWord
from otsm_torch.frames.learned import LearnedLayout
from otsm_torch.frames.modem import Decoded, Modem
from otsm_torch.frames.ofdm import CpOfdm, DftSOfdm, Ofdm
from otsm_torch.frames.qam import Qam
from otsm_torch.frames.waveforms import Otfs, Otsm, Waveform

__all__ = [
    "Afdm", "Constellation", "CpOfdm", "CyclicPrefix", "Decoded", "DftSOfdm", "Dmrs", "Embedded", "Framer", "Layout",
    "LearnedLayout", "Modem", "Ofdm", "Otfs", "Otsm", "Qam", "Superimposed", "UniqueWord", "Waveform",
]  # fmt: skip
