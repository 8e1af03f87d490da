"""The one table of the built-in receivers: each one's name, its class, what it knows and its look."""

from dataclasses import dataclass
from typing import Any

from otsm_torch import detectors
from otsm_torch.errors import InputError, check_choice
from otsm_torch.receivers.hwic import HwicReceiver
from otsm_torch.receivers.known_csi import TrueMlReceiver
from otsm_torch.receivers.oracle import OracleReceiver
from otsm_torch.receivers.pilot import PilotReceiver
from otsm_torch.receivers.receiver import Receiver

# For each value of `knows`: how a legend says it, and the line that shows it.
KNOWLEDGE: dict[str, tuple[str, Any]] = {
    "samples": ("", "-"),
    "csi": ("told CSI", "--"),
    "csi_image_dc": ("told CSI, image, DC", (0, (7, 1.5))),
    "all_but_stages": ("told all but stages", "-."),
    "everything": ("told all", "-."),
}


@dataclass(frozen=True)
class Entry:
    """How a receiver appears in tables and plots. Results store it, so it is only text."""

    label: str
    knows: str
    colour: str
    marker: str

    def __post_init__(self) -> None:
        if not all(isinstance(value, str) for value in vars(self).values()):
            raise InputError(f"A receiver's label, colour and marker must be text, not {self}. Put them in quotes.")
        check_choice("What a receiver knows", self.knows, KNOWLEDGE)


# Colours that readers with colour blindness can tell apart, and markers that survive printing in grey.
_ROWS: dict[str, tuple[Any, str, str, str]] = {
    "single_tap": (detectors.SingleTap, "Single tap", "#999999", "1"),
    "lmmse": (detectors.Lmmse, "LMMSE", "#882255", "x"),
    "mfgs": (detectors.Mfgs, "MFGS", "#E69F00", "^"),
    "mrc": (detectors.Mrc, "MRC", "#B8860B", "4"),
    "mp": (detectors.Mp, "MP", "#117733", "H"),
    "uamp": (detectors.Uamp, "UAMP", "#004488", "3"),
    "vamp_em": (detectors.VampEm, "VAMP-EM", "#56B4E9", "D"),
    "near_ml": (detectors.NearMl, "Near-ML", "#CC79A7", "P"),
    "ml": (detectors.Ml, "ML", "#332288", "*"),
    "pilot": (PilotReceiver, "Pilots, no HWIC", "#009E73", "h"),
    "cnn": (Receiver, "Plain CNN", "#7A7A00", "v"),  # Its class is a model's, and comes with its weights.
    "classical_hwic": (HwicReceiver, "Classical HWIC", "#0072B2", "s"),
    "tuned_hwic": (HwicReceiver, "Tuned HWIC", "#5D3A9B", "d"),
    "mtl_hwic": (HwicReceiver, "Learned HWIC", "#D55E00", "o"),
    "oracle": (OracleReceiver, "Oracle", "#000000", "+"),
    "ml_true": (TrueMlReceiver, "ML on the true link", "#000000", "2"),
    "abep": (detectors.Ml, "ML analysis, corrected", "#117733", ""),
    "abep_printed": (detectors.Ml, "ML analysis, as printed", "#AA4499", "."),
}
KINDS = {name: row[0] for name, row in _ROWS.items()}
ENTRIES = {name: Entry(label, kind.knows, *look) for name, (kind, label, *look) in _ROWS.items()}
LEARNED = "mtl_hwic"  # takes its policy from weights
ANALYTICAL = ("abep", "abep_printed")  # computed for their class, and not run
# Those of users' receivers, in turn.
SPARE_COLOURS = ("#7A4FBF", "#999933", "#44AA99", "#661100", "#EE3377", "#6699CC", "#555555")
SPARE_MARKERS = ("X", "p", "<", ">", "d", "8")
