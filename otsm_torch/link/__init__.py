"""The stages of the link. Each is a batched, differentiable module that works alone."""

from otsm_torch._compute.randomness import FrameRandom
from otsm_torch.impairments.amplifier import AmplifierValues, PowerAmplifier, soft_limiter_shape
from otsm_torch.impairments.amplifier_file import AmplifierModel
from otsm_torch.impairments.carrier_offset import CarrierOffset
from otsm_torch.impairments.dc_offset import DcOffset
from otsm_torch.impairments.iq_imbalance import IqImbalance
from otsm_torch.impairments.mixer import MixerValues
from otsm_torch.impairments.phase_noise import PhaseNoise
from otsm_torch.impairments.timing_offset import TimingOffset
from otsm_torch.link.analogue import AnalogueLink
from otsm_torch.link.channel import DoublySpreadChannel, Paths
from otsm_torch.link.constellation import Constellation
from otsm_torch.link.continuous_channel import ContinuousChannel
from otsm_torch.link.frame import Framer
from otsm_torch.link.front_end import SymbolSampler
from otsm_torch.link.link import Link
from otsm_torch.link.pulse import Pulse
from otsm_torch.link.qam import Qam
from otsm_torch.link.state import AnalogueEnd, AnalogueValues, Capture, Impairments, LinkState
from otsm_torch.link.waveforms import Waveform

__all__ = [
    "AmplifierModel",
    "AmplifierValues",
    "AnalogueEnd",
    "AnalogueLink",
    "AnalogueValues",
    "Capture",
    "CarrierOffset",
    "Constellation",
    "ContinuousChannel",
    "DcOffset",
    "DoublySpreadChannel",
    "FrameRandom",
    "Framer",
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
    "SymbolSampler",
    "TimingOffset",
    "Waveform",
    "soft_limiter_shape",
]
