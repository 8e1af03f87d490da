"""How well the impairments are estimated: by any receivers and models, and by a constant guess."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from otsm_torch._compute import FrameRandom
from otsm_torch.csi import errors_of, true_labels
from otsm_torch.errors import InputError
from otsm_torch.estimators.standard_errors import NORMAL_QUANTILE
from otsm_torch.evaluation.catalogue import CONSTANT_GUESS, Catalogue, evaluating
from otsm_torch.evaluation.labels import axis_label
from otsm_torch.evaluation.looks import Entry
from otsm_torch.evaluation.plan import Case
from otsm_torch.evaluation.plots import AXIS_LABELS, look_of
from otsm_torch.evaluation.tables import Row, save_table
from otsm_torch.learning import Ranges
from otsm_torch.learning.stream import FrameStream
from otsm_torch.link import FrameSource
from otsm_torch.receivers import Receiver
from otsm_torch.receivers.table import ESTIMATING
from otsm_torch.settings import check_batch

_COLUMNS = ("quantity", "estimator", "ebn0_db", "frames", "rms_error", "median_error", "coverage")
_PRIOR_FRAMES = 2048
_CONSTANT = Entry("Always the prior's mean", "samples", "#999999", "x")


def estimation_errors(
    case: Case,
    catalogue: Catalogue,
    frames: int,
    seed: int,
    batch_size: int,
    device: torch.device | str,
    progress: Callable[[float, str], None] = lambda done, text: None,
) -> list[Row]:
    """Each frame has impairments of its own, drawn as in training from none to 10 % past the case's scenario.

    Built-in receivers that estimate nothing are left out, unless there is no other.
    """
    check_batch(batch_size, case.frame, scenario=case.scenario)
    names = [name for name in case.receivers if name in catalogue.own or name in ESTIMATING]
    estimators = {name: catalogue[name].estimator(case) for name in names or case.receivers}
    for name, (part, _) in estimators.items():
        catalogue[name].warn_outside(case)
        if isinstance(part, Receiver):
            part.operating_range.warn_past(name, case.frame, case.channel, case.scenario)
    source = FrameSource(case.frame, case.channel, case.scenario, device=device, stages=case.stages)
    hardware = FrameStream(case.frame, case.channel, case.scenario, Ranges(), seed, "evaluation").impairments

    def draw(stream: str, start: int, total: int, ebn0_db: float) -> tuple[Tensor, dict[str, Tensor]]:
        random = FrameRandom(seed, stream, start, min(batch_size, total - start))
        noise_variance = torch.full((random.count,), case.frame.noise_variance(ebn0_db), dtype=torch.float32)
        batch = source.draw_with(random, hardware(random), noise_variance)
        return batch.received, true_labels(source.link, batch.state)

    rows = []
    with evaluating(*(module.to(device) for module, _ in estimators.values())):
        for done, ebn0_db in enumerate(case.ebn0_db):
            errors: dict[str, dict[str, list[Tensor]]] = {n: defaultdict(list) for n in (*estimators, CONSTANT_GUESS)}
            covered: dict[tuple[str, str], list[Tensor]] = defaultdict(list)
            labels = []
            for start in range(0, frames, batch_size):
                received, truth = draw("evaluation", start, frames, ebn0_db)
                labels.append(truth)
                for name, (_, estimate) in estimators.items():
                    values, spreads = estimate(received.clone())
                    if not (found := errors_of(name, values, truth)):
                        raise InputError(
                            f"{name} estimates no impairment that has a label. Use receivers such as classical_hwic "
                            "and mtl_hwic, or give yours a method estimate_impairments."
                        )
                    for quantity, error in found.items():
                        errors[name][quantity].append(error)
                        if quantity in spreads:
                            covered[name, quantity].append(error.abs() <= NORMAL_QUANTILE * spreads[quantity])
                progress((done + start / frames) / len(case.ebn0_db), f"{ebn0_db:g} dB")
            prior = [draw("prior", k, _PRIOR_FRAMES, ebn0_db)[1] for k in range(0, _PRIOR_FRAMES, batch_size)]
            for quantity in dict.fromkeys(quantity for name in estimators for quantity in errors[name]):
                guess = torch.cat([truth[quantity] for truth in prior]).mean()
                errors[CONSTANT_GUESS][quantity] = [guess - truth[quantity] for truth in labels]
            for name, quantities in errors.items():
                for quantity, parts in quantities.items():
                    error = torch.cat(parts)
                    sizes = float(error.square().mean().sqrt()), float(error.abs().median())
                    inside = covered.get((name, quantity))
                    coverage = float(torch.cat(inside).float().mean()) if inside else None
                    rows.append(dict(zip(_COLUMNS, (quantity, name, ebn0_db, frames, *sizes, coverage))))
    _warn_worse_than_a_guess(rows)
    return rows


def _warn_worse_than_a_guess(rows: list[Row]) -> None:
    guessed = {
        (row["quantity"], row["ebn0_db"]): row["rms_error"] for row in rows if row["estimator"] == CONSTANT_GUESS
    }
    worse = defaultdict(list)
    for row in rows:
        if row["rms_error"] > guessed[row["quantity"], row["ebn0_db"]] > 0:
            worse[row["estimator"]].append(f"{row['quantity']} at {row['ebn0_db']:g} dB")
    for name, places in worse.items():
        warnings.warn(f"{name} does worse than a constant guess on {', '.join(places)}.", stacklevel=1)


def _figure(rows: list[Row], catalogue: Catalogue) -> Figure:
    quantities, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("quantity", "estimator"))
    entries = catalogue.entries({name: "samples" for name in names if name != CONSTANT_GUESS})
    across, lines = min(4, len(quantities)), {}
    down = math.ceil(len(quantities) / across)
    figure = Figure(figsize=(max(5, 2.75 * across), 2.2 * down + 0.6), layout="constrained")
    for place, quantity in enumerate(quantities, 1):
        axes = figure.add_subplot(down, across, place, yscale="log")
        for name, entry in (entries | {CONSTANT_GUESS: _CONSTANT}).items():
            curve = [row for row in rows if (row["quantity"], row["estimator"]) == (quantity, name)]
            look = look_of({"receiver": name} | vars(entry))
            (lines[look["label"]],) = axes.plot([r["ebn0_db"] for r in curve], [r["rms_error"] for r in curve], **look)
        axes.set(title=axis_label(quantity), xlabel=AXIS_LABELS["ebn0_db"], ylabel="RMS error")
        axes.grid(True, which="both", lw=0.3, alpha=0.5)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def save_estimation(rows: list[Row], catalogue: Catalogue, folder: Path) -> None:
    save_table(folder / "estimation", _COLUMNS, rows, lambda: _figure(rows, catalogue))
