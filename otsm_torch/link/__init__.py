"""The stages of the link. Each is a batched, differentiable module that works alone."""

from otsm_torch.link.amplifier import AmplifierValues, PowerAmplifier, soft_limiter_shape
from otsm_torch.link.amplifier_file import AmplifierModel
from otsm_torch.link.channel import DoublySpreadChannel, Paths
from otsm_torch.link.frame import Framer
from otsm_torch.link.link import Impairments, Link, LinkState
from otsm_torch.link.mixer import CarrierOffset, DcOffset, IqImbalance, MixerValues, PhaseNoise
from otsm_torch.link.qam import Qam
from otsm_torch.link.randomness import FrameRandom
from otsm_torch.link.timing import TimingOffset
from otsm_torch.link.waveforms import Waveform

__all__ = [
    "AmplifierModel",
    "AmplifierValues",
    "CarrierOffset",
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
    "Qam",
    "TimingOffset",
    "Waveform",
    "soft_limiter_shape",
]
