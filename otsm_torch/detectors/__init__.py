"""Detectors: from samples, a banded channel and a noise variance to LLRs."""

from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.detectors.combining import combined
from otsm_torch.detectors.detector import Detector
from otsm_torch.detectors.lmmse import Lmmse
from otsm_torch.detectors.mfgs import Mfgs
from otsm_torch.detectors.ml import Ml
from otsm_torch.detectors.mp import Mp
from otsm_torch.detectors.mrc import Mrc
from otsm_torch.detectors.near_ml import NearMl
from otsm_torch.detectors.single_tap import SingleTap
from otsm_torch.detectors.uamp import Uamp
from otsm_torch.detectors.vamp_em import VampEm

__all__ = [
    "BandedChannel",
    "Detector",
    "Lmmse",
    "Mfgs",
    "Ml",
    "Mp",
    "Mrc",
    "NearMl",
    "SingleTap",
    "Uamp",
    "VampEm",
    "combined",
]
