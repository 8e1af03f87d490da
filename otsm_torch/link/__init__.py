"""The two links, their state, and the source of coded frames. The parts of a link can be imported from here too."""

from otsm_torch._compute.randomness import FrameRandom
from otsm_torch.channels.continuous import ContinuousChannel
from otsm_torch.channels.doubly_spread import DoublySpreadChannel
from otsm_torch.channels.paths import Paths
from otsm_torch.frames.constellation import Constellation
from otsm_torch.frames.framer import Framer
from otsm_torch.frames.qam import Qam
from otsm_torch.frames.waveforms import Waveform
from otsm_torch.impairments.amplifier import AmplifierValues, PowerAmplifier, soft_limiter_shape
from otsm_torch.impairments.amplifier_file import AmplifierModel
from otsm_torch.impairments.carrier_offset import CarrierOffset
from otsm_torch.impairments.dc_offset import DcOffset
from otsm_torch.impairments.iq_imbalance import IqImbalance
from otsm_torch.impairments.mixer import MixerValues
from otsm_torch.impairments.phase_noise import PhaseNoise
from otsm_torch.impairments.timing_offset import TimingOffset
from otsm_torch.link.analogue import AnalogueLink
from otsm_torch.link.base import BaseLink
from otsm_torch.link.front_end import SymbolSampler
from otsm_torch.link.link import Link
from otsm_torch.link.pulse import Pulse
from otsm_torch.link.source import Frames, FrameSource
from otsm_torch.link.state import AnalogueEnd, AnalogueValues, Capture, Impairments, LinkState
from otsm_torch.link.symbol_rate import SymbolRateLink

__all__ = [
    "AmplifierModel",
    "AmplifierValues",
    "AnalogueEnd",
    "AnalogueLink",
    "AnalogueValues",
    "BaseLink",
    "Capture",
    "CarrierOffset",
    "Constellation",
    "ContinuousChannel",
    "DcOffset",
    "DoublySpreadChannel",
    "FrameRandom",
    "FrameSource",
    "Framer",
    "Frames",
    "Impairments",
    "IqImbalance",
    "Link",
    "LinkState",
    "MixerValues",
    "Paths",
    "PhaseNoise",
    "PowerAmplifier",
    "Pulse",
    "Qam",
    "SymbolRateLink",
    "SymbolSampler",
    "TimingOffset",
    "Waveform",
    "soft_limiter_shape",
]
