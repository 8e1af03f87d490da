"""Rows grouped into curves, and the Eb/N0 at which a curve reaches a target."""

import math
from collections import defaultdict
from itertools import pairwise

from otsm_torch.evaluation.plan import AXES
from otsm_torch.evaluation.tables import Row

METRICS = {"ber": "Bit error rate", "bler": "Block error rate", "uncoded_ber": "Bit error rate before the decoder"}
CROSSING_COLUMNS = (
    "receiver",
    "panel",
    "case",
    "metric",
    "target",
    "ebn0_db",
    "loss_db",
    "loss_percent",
    "note",
    "esn0_db",
    "total_ebn0_db",
)
_SAME_OVERHEAD_DB = 0.05
REFERENCE = "ideal"  # Losses are measured from the case of this label in the same panel.


def axis_of(row: Row) -> str:
    return str(row.get("axis", "ebn0_db"))


def overheads_differ(rows: list[Row]) -> bool:
    """Whether Eb/N0 leaves out more of some frames' energy than of others'. Rows of an older CSV file do not say."""
    left_out_db = [row["total_ebn0_db"] - row["ebn0_db"] for row in rows if row.get("total_ebn0_db") is not None]
    return bool(left_out_db) and max(left_out_db) - min(left_out_db) > _SAME_OVERHEAD_DB


def curves(rows: list[Row], metric: str) -> dict[tuple[str, str, str], list[Row]]:
    """By panel, variant and receiver. In a sweep, each Eb/N0 is a variant of its own."""
    grouped = defaultdict(list)
    for row in rows:
        if row.get(metric) is not None:
            variant = f"{row['case']} {row[axis_of(row)]:g} dB".strip() if row["sweep_key"] else row["case"]
            grouped[row["panel"], variant, row["receiver"]].append(row)
    return grouped


def bracket(curve: list[Row], metric: str, target: float) -> tuple[Row, Row] | None:
    """The two points between which the curve falls under the target for good."""
    if curve[-1][metric] > target:
        return None
    return next((pair for pair in reversed(list(pairwise(curve))) if pair[0][metric] > target), None)


def crossing(curve: list[Row], metric: str, target: float) -> tuple[float | None, str]:
    """The Eb/N0 from which the curve stays under the target, by log-linear interpolation, or why there is none."""
    if curve[-1][metric] > target:
        return None, f"not reached: {curve[-1][metric]:.2g} at {curve[-1][axis_of(curve[-1])]:g} dB"
    if (pair := bracket(curve, metric, target)) is None:
        return None, f"already under it at {curve[0][axis_of(curve[0])]:g} dB"
    before, after = pair
    if after[metric] == 0:
        return after["ebn0_db"], "at most: the point has no errors"
    share = math.log(before[metric] / target) / math.log(before[metric] / after[metric])
    return before["ebn0_db"] + share * (after["ebn0_db"] - before["ebn0_db"]), ""


def crossings(rows: list[Row], metric: str, target: float) -> list[Row]:
    """A row for each curve against Eb/N0. The loss in per cent is of the Eb/N0 in dB that the curve needs."""
    grouped = curves([row for row in rows if not row["sweep_key"]], metric)
    found = {key: crossing(curve, metric, target) for key, curve in grouped.items()}
    table = []
    for (panel, label, receiver), (needed, note) in found.items():
        ideal, doubt = found.get((panel, REFERENCE, receiver), (None, ""))
        loss = None if needed is None or ideal is None or note or doubt or label == REFERENCE else needed - ideal
        percent = 100 * loss / needed if loss is not None and needed else None
        first = grouped[panel, label, receiver][0]
        on_axes = (None if needed is None else needed + first[axis] - first["ebn0_db"] for axis in AXES[1:])
        table.append(
            dict(zip(CROSSING_COLUMNS, (receiver, panel, label, metric, target, needed, loss, percent, note, *on_axes)))
        )
    return table
