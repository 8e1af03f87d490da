"""The table and the plot of the estimates' errors."""

import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otsm_torch.evaluation.catalogue import CONSTANT_GUESS, Catalogue
from otsm_torch.evaluation.estimation import CHANNEL
from otsm_torch.evaluation.labels import axis_label
from otsm_torch.evaluation.looks import Entry
from otsm_torch.evaluation.plots import AXIS_LABELS, look_of
from otsm_torch.evaluation.tables import Row, save_table

_COLUMNS = (
    *("quantity", "estimator", "ebn0_db", "frames", "rms_error", "median_error", "coverage"),
    *("rms_error_low", "rms_error_high", "cramer_rao_bound", "nmse_db", "total_ebn0_db"),
)
_CONSTANT = Entry("Always the prior's mean", "samples", "#999999", "x")
_BOUND: dict[str, Any] = {"label": "Cramér-Rao bound, known data", "color": "k", "ls": ":", "marker": "_"}


def _draw(axes: Axes, rows: list[Row], entries: dict[str, Entry], axis: str) -> None:
    """One quantity. The channel's error is shown as its square, the NMSE."""
    exponent = 2 if rows[0]["quantity"] == CHANNEL else 1
    for name, entry in entries.items():
        if curve := [row for row in rows if row["estimator"] == name]:
            look, known = look_of({"receiver": name} | vars(entry)), [row for row in curve if row["rms_error_low"]]
            axes.plot([row[axis] for row in curve], [row["rms_error"] ** exponent for row in curve], **look)
            ends = ([row[f"rms_error_{end}"] ** exponent for row in known] for end in ("low", "high"))
            axes.vlines([row[axis] for row in known], next(ends), next(ends), look["color"], lw=0.7, alpha=0.6)
    if bound := {row[axis]: row["cramer_rao_bound"] for row in rows if row["cramer_rao_bound"]}:
        axes.plot(list(bound), list(bound.values()), **_BOUND)
    axes.set(title=axis_label(rows[0]["quantity"]), xlabel=AXIS_LABELS[axis])
    axes.set_ylabel("NMSE" if exponent == 2 else "RMS error")
    axes.grid(True, which="both", lw=0.3, alpha=0.5)


def _figure(rows: list[Row], catalogue: Catalogue, axis: str) -> Figure:
    quantities, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("quantity", "estimator"))
    entries = catalogue.entries({name: "samples" for name in names if name != CONSTANT_GUESS})
    across = min(4, len(quantities))
    down = math.ceil(len(quantities) / across)
    figure = Figure(figsize=(max(5, 2.75 * across), 2.2 * down + 0.6), layout="constrained")
    for place, quantity in enumerate(quantities, 1):
        own = [row for row in rows if row["quantity"] == quantity]
        _draw(figure.add_subplot(down, across, place, yscale="log"), own, entries | {CONSTANT_GUESS: _CONSTANT}, axis)
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def save_estimation(rows: list[Row], catalogue: Catalogue, folder: Path, axis: str = "ebn0_db") -> None:
    shown = "total_ebn0_db" if axis == "total_ebn0_db" else "ebn0_db"
    save_table(folder / "estimation", _COLUMNS, rows, lambda: _figure(rows, catalogue, shown))
