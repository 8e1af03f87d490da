"""How each receiver appears in tables and plots."""

from dataclasses import dataclass
from typing import Any

from otsm_torch.errors import InputError, check_choice
from otsm_torch.receivers.table import KINDS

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
_LOOKS = {
    "single_tap": ("Single tap", "#999999", "1"),
    "lmmse": ("LMMSE", "#882255", "x"),
    "mfgs": ("MFGS", "#E69F00", "^"),
    "mrc": ("MRC", "#B8860B", "4"),
    "mp": ("MP", "#117733", "H"),
    "uamp": ("UAMP", "#004488", "3"),
    "vamp_em": ("VAMP-EM", "#56B4E9", "D"),
    "near_ml": ("Near-ML", "#CC79A7", "P"),
    "ml": ("ML", "#332288", "*"),
    "pilot": ("Pilots, no HWIC", "#009E73", "h"),
    "cnn": ("Plain CNN", "#7A7A00", "v"),
    "classical_hwic": ("Classical HWIC", "#0072B2", "s"),
    "tuned_hwic": ("Tuned HWIC", "#5D3A9B", "d"),
    "mtl_hwic": ("Learned HWIC", "#D55E00", "o"),
    "unfolded": ("Unfolded", "#CC3311", "p"),
    "oracle": ("Oracle", "#000000", "+"),
    "ml_true": ("ML on the true link", "#000000", "2"),
    "abep": ("ML analysis, corrected", "#117733", ""),
    "abep_printed": ("ML analysis, as printed", "#AA4499", "."),
}
ENTRIES = {name: Entry(label, KINDS[name].knows, *look) for name, (label, *look) in _LOOKS.items()}
# Those of users' receivers, in turn.
SPARE_COLOURS = ("#7A4FBF", "#999933", "#44AA99", "#661100", "#EE3377", "#6699CC", "#555555")
SPARE_MARKERS = ("X", "p", "<", ">", "d", "8")
