"""Hardware impairments. Each is a batched, differentiable module that works alone, or as a stage of the link."""

from otsm_torch.impairments.amplifier import AmplifierValues, PowerAmplifier, soft_limiter_shape
from otsm_torch.impairments.amplifier_file import AmplifierModel
from otsm_torch.impairments.branch_filters import BranchFilters
from otsm_torch.impairments.carrier_offset import CarrierOffset
from otsm_torch.impairments.converter import Converter
from otsm_torch.impairments.dc_offset import DcOffset
from otsm_torch.impairments.iq_imbalance import IqImbalance
from otsm_torch.impairments.mixer import MixerValues
from otsm_torch.impairments.oscillator import Oscillator
from otsm_torch.impairments.phase_noise import PhaseNoise
from otsm_torch.impairments.predistorter import Predistorter
from otsm_torch.impairments.sample_clock import SampleClock
from otsm_torch.impairments.saturation import RappAmplifier, SalehAmplifier, Saturation
from otsm_torch.impairments.stages import StageDraws, Stages
from otsm_torch.impairments.timing_offset import TimingOffset

__all__ = [
    "AmplifierModel",
    "AmplifierValues",
    "BranchFilters",
    "CarrierOffset",
    "Converter",
    "DcOffset",
    "IqImbalance",
    "MixerValues",
    "Oscillator",
    "PhaseNoise",
    "PowerAmplifier",
    "Predistorter",
    "RappAmplifier",
    "SalehAmplifier",
    "SampleClock",
    "Saturation",
    "StageDraws",
    "Stages",
    "TimingOffset",
    "soft_limiter_shape",
]
