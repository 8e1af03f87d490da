"""Receivers: the practical ones, which see only samples, and the yardsticks, which are told some of the truth."""

from otsm_torch.estimators.estimates import Estimates, true_estimates
from otsm_torch.receivers.hwic import Analysis, HwicReceiver
from otsm_torch.receivers.known_csi import KnownCsiReceiver, TrueMlReceiver
from otsm_torch.receivers.oracle import OracleReceiver
from otsm_torch.receivers.pilot import PilotReceiver
from otsm_torch.receivers.receiver import InformedReceiver, Receiver, Reception

__all__ = [
    "Analysis",
    "Estimates",
    "HwicReceiver",
    "InformedReceiver",
    "KnownCsiReceiver",
    "OracleReceiver",
    "PilotReceiver",
    "Receiver",
    "Reception",
    "TrueMlReceiver",
    "true_estimates",
]
