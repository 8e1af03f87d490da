"""The built-in receivers by name."""

from typing import Any

from otsm_torch import detectors
from otsm_torch.receivers.hwic import HwicReceiver
from otsm_torch.receivers.known_csi import TrueMlReceiver
from otsm_torch.receivers.oracle import OracleReceiver
from otsm_torch.receivers.pilot import PilotReceiver
from otsm_torch.receivers.receiver import Receiver

KINDS: dict[str, Any] = {
    "single_tap": detectors.SingleTap,
    "lmmse": detectors.Lmmse,
    "mfgs": detectors.Mfgs,
    "mrc": detectors.Mrc,
    "mp": detectors.Mp,
    "uamp": detectors.Uamp,
    "vamp_em": detectors.VampEm,
    "near_ml": detectors.NearMl,
    "ml": detectors.Ml,
    "pilot": PilotReceiver,
    "cnn": Receiver,  # Its class is a model's, and comes with its weights.
    "classical_hwic": HwicReceiver,
    "tuned_hwic": HwicReceiver,
    "mtl_hwic": HwicReceiver,
    "unfolded": Receiver,  # likewise
    "oracle": OracleReceiver,
    "ml_true": TrueMlReceiver,
    "abep": detectors.Ml,
    "abep_printed": detectors.Ml,
}
LEARNED = "mtl_hwic"  # takes its policy from weights
UNFOLDED = "unfolded"
ESTIMATING = ("classical_hwic", "tuned_hwic", LEARNED)  # They report the impairments too.
ANALYTICAL = ("abep", "abep_printed")  # computed for their class, and not run
