"""What informed receivers are told of a link, and the truth that estimates are scored against."""

# ruff: noqa: F401
from otsm_torch.csi.analogue import AnalogueCsi
from otsm_torch.csi.base import Csi, OracleCsi
from otsm_torch.csi.symbol_rate import SymbolRateCsi
from otsm_torch.csi.truth import (
    NAMES,
    PILOT_FILTER_TAPS,
    Estimates,
    divide_filters,
    errors_of,
    stacked,
    true_estimates,
    true_labels,
    truth_of,
)
from otsm_torch.link.state import LinkState


def csi_class(state: LinkState) -> type[Csi]:
    return AnalogueCsi if state.impairments.analogue else SymbolRateCsi
