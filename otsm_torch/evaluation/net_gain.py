"""What a frame saves over another, in the energy that it needs and in the back-off that its amplifier needs."""

from collections.abc import Sequence

import numpy as np

from otsm_torch.errors import InputError, check_choice
from otsm_torch.evaluation.plan import Case
from otsm_torch.evaluation.tables import Row
from otsm_torch.evaluation.transmitter import measure_transmitters

LEAST_ACLR_DB = 30.0
COLUMNS = (
    *("panel", "case", "receiver", "spectral_efficiency", "total_ebn0_db"),
    *("papr_db", "output_backoff_db", "net_gain_db"),
)
_BACKOFFS_DB = tuple(range(0, 21))
_FRAMES = 32


def check_reference(cases: Sequence[Case], reference: str) -> None:
    for panel in dict.fromkeys(case.panel for case in cases):
        check_choice("net_gain_over", reference, [case.label for case in cases if case.panel == panel])
    if any(case.scenario.amplifier == "linear" or case.sweep_key for case in cases):
        raise InputError(
            "The net gain needs a non-linear amplifier, and no sweep. Set scenario=4, or net_gain_over=null."
        )


def _transmitter(case: Case, seed: int) -> Row:
    """The PAPR, and the least back-off of the mean output power under saturation from which the ACLR stays met."""
    link = case.label, case.frame, case.channel, case.scenario, case.stages
    rows = measure_transmitters([link], _BACKOFFS_DB, _FRAMES, seed).rows
    worse_side_db = np.array([min(row["aclr_lower_db"], row["aclr_upper_db"]) for row in rows])
    from_there_on_db = np.minimum.accumulate(worse_side_db[::-1])[::-1]
    backoffs_db = [-row["output_power_db"] for row in rows]
    needed_db = float(np.interp(LEAST_ACLR_DB, from_there_on_db, backoffs_db))
    return {
        "papr_db": rows[0]["papr_db"],
        "output_backoff_db": needed_db if worse_side_db[-1] >= LEAST_ACLR_DB else None,
    }


def net_gains(cases: Sequence[Case], crossings: list[Row], reference: str, seed: int) -> list[Row]:
    """The `crossings`, each with its frame's rate, its transmitter's figures and the sum of both savings.

    The savings are over the case with the label `reference`, in the same panel and with the same receiver.
    """
    of_cases = {
        (case.panel, case.label): {"spectral_efficiency": case.frame.spectral_efficiency} | _transmitter(case, seed)
        for case in cases
    }
    rows = [row | of_cases[row["panel"], row["case"]] for row in crossings]
    costs_db = {
        (row["panel"], row["case"], row["receiver"]): row["total_ebn0_db"] + row["output_backoff_db"]
        for row in rows
        if None not in (row["total_ebn0_db"], row["output_backoff_db"])
    }

    def gain_db(row: Row) -> float | None:
        theirs, own = (costs_db.get((row["panel"], label, row["receiver"])) for label in (reference, row["case"]))
        return None if theirs is None or own is None else theirs - own

    return [row | {"net_gain_db": gain_db(row)} for row in rows]
