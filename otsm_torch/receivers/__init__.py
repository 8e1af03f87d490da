"""Receivers: the practical ones, which see only samples, and the references, which are told some of the truth."""

from otsm_torch.csi.truth import Estimates, true_estimates
from otsm_torch.estimators.calibration import Calibration, CalibrationReport
from otsm_torch.receivers.calibrating import calibrate_link
from otsm_torch.receivers.hwic import HwicReceiver
from otsm_torch.receivers.known_csi import KnownCsiReceiver, TrueMlReceiver
from otsm_torch.receivers.limits import OperatingRange
from otsm_torch.receivers.oracle import OracleReceiver
from otsm_torch.receivers.pilot import PilotReceiver
from otsm_torch.receivers.receiver import InformedReceiver, KnownFrames, Receiver, Reception
from otsm_torch.receivers.reporting import Analysis

__all__ = [
    "Analysis",
    "Calibration",
    "CalibrationReport",
    "Estimates",
    "HwicReceiver",
    "InformedReceiver",
    "KnownCsiReceiver",
    "KnownFrames",
    "OperatingRange",
    "OracleReceiver",
    "PilotReceiver",
    "Receiver",
    "Reception",
    "TrueMlReceiver",
    "calibrate_link",
    "true_estimates",
]
