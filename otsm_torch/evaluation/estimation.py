"""How well the impairments are estimated: the learned heads, the classical estimators, and a constant guess."""

import math
from collections.abc import Callable
from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure

from otsm_torch._compute.randomness import FrameRandom
from otsm_torch._files import save_figure
from otsm_torch.coding.source import FrameSource
from otsm_torch.evaluation.plan import Case
from otsm_torch.evaluation.plots import STYLE
from otsm_torch.evaluation.results import Row
from otsm_torch.learning.stream import FrameStream, Ranges
from otsm_torch.receivers import HwicReceiver, true_estimates

ESTIMATION_COLUMNS = ("quantity", "estimator", "ebn0_db", "frames", "rms_error", "median_error")
_PRIOR_FRAMES = 2048


@torch.inference_mode()
def estimation_errors(
    case: Case,
    receivers: dict[str, HwicReceiver],
    frames: int,
    seed: int,
    batch_size: int,
    progress: Callable[[float, str], None],
) -> list[Row]:
    """Each frame has impairments of its own, drawn as in training from none to 10 % past the case's scenario."""
    source = FrameSource(case.frame, case.channel, case.scenario)
    hardware = FrameStream(case.frame, case.channel, case.scenario, Ranges(), seed, "evaluation").impairments
    rows = []
    for done, ebn0_db in enumerate(case.ebn0_db):

        def draw(stream: str, start: int, total: int, ebn0_db: float = ebn0_db) -> tuple[torch.Tensor, torch.Tensor]:
            random = FrameRandom(seed, stream, start, min(batch_size, total - start))
            batch = source.draw_with(
                random, hardware(random), torch.full((random.count,), case.frame.noise_variance(ebn0_db))
            )
            return batch.received, torch.stack(list(vars(true_estimates(source.link, batch.state)).values()), 1)

        guess = torch.cat([draw("prior", k, _PRIOR_FRAMES)[1] for k in range(0, _PRIOR_FRAMES, batch_size)]).mean(0)
        errors: dict[str, list[torch.Tensor]] = {name: [] for name in (*receivers, "prior_mean")}
        for start in range(0, frames, batch_size):
            received, truth = draw("evaluation", start, frames)
            errors["prior_mean"].append(guess - truth)
            for name, receiver in receivers.items():
                estimates = vars(receiver.analyse(received).estimates)
                errors[name].append(torch.stack(list(estimates.values()), 1) - truth)
            progress((done + start / frames) / len(case.ebn0_db), f"{ebn0_db:g} dB")
        for name, parts in errors.items():
            for quantity, error in zip(estimates, torch.cat(parts).T):
                sizes = float(error.square().mean().sqrt()), float(error.abs().median())
                rows.append(dict(zip(ESTIMATION_COLUMNS, (quantity, name, ebn0_db, frames, *sizes))))
    return rows


def save_estimation_plot(rows: list[Row], folder: Path) -> None:
    quantities, estimators = (list(dict.fromkeys(row[key] for row in rows)) for key in ("quantity", "estimator"))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(11, 7), layout="constrained")
        for quantity, axes in zip(quantities, figure.subplots(math.ceil(len(quantities) / 4), 4).flat):
            for name, marker in zip(estimators, "sox"):
                curve = [row for row in rows if (row["quantity"], row["estimator"]) == (quantity, name)]
                axes.semilogy(
                    [r["ebn0_db"] for r in curve], [r["rms_error"] for r in curve], marker=marker, ms=4, label=name
                )
            axes.set(title=quantity, xlabel="$E_b/N_0$ (dB)", ylabel="RMS error")
            axes.grid(True, which="both", lw=0.3, alpha=0.5)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
        save_figure(figure, folder / "estimation")
