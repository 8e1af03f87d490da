"""`otsm merge` and `otsm plot`, and how results are shown."""

from pathlib import Path
from typing import Any

from otsm_torch._inputs import reading_own_output
from otsm_torch.cli import display
from otsm_torch.cli.building import listed, output_folder, path_of
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.evaluation import Results, merge, save_plots
from otsm_torch.evaluation.curves import CROSSING_COLUMNS, METRICS, axis_of, crossings, overheads_differ
from otsm_torch.evaluation.results import BENCHMARK, RESULTS_NAME
from otsm_torch.evaluation.same_run import plan_difference
from otsm_torch.evaluation.tables import Row, write_csv
from otsm_torch.receivers.table import ESTIMATING, UNFOLDED

_AXIS_NAMES = {"ebn0_db": "Eb/N0", "esn0_db": "Es/N0", "total_ebn0_db": "Total Eb/N0"}


def check_loss(metric: str, target: float) -> None:
    check_choice("loss.metric", metric, METRICS)
    check_number("loss.target", target, 1e-30, 1)


def publish(rows: list[Row], folder: Path, metric: str, target: float) -> None:
    """Write the plots and the crossings, and print the tables."""
    check_loss(metric, target)
    table = crossings(rows, metric, target)
    save_plots(rows, folder, table)
    limits = [
        {"ber": f"< {r['ber_high']:.2g}", "bler": f"< {r['bler_high']:.2g}"} if r["bit_errors"] == 0 else {}
        for r in rows
    ]
    unequal = overheads_differ(rows)
    axes = dict.fromkeys([*map(axis_of, rows), *["total_ebn0_db"] * unequal])
    rates = ("ber", "bler", "uncoded_ber", *["goodput"] * ("total_ebn0_db" in axes))
    columns = ("panel", "case", "sweep_value", "receiver", "knows", *axes, "frames", *rates)
    speeds = [{"frames/s": round(r["frames"] / r["seconds"]) if r["frames"] and r["seconds"] else None} for r in rows]
    display.table([row | limit | speed for row, limit, speed in zip(rows, limits, speeds)], (*columns, "frames/s"))
    if table:
        write_csv(folder / "crossings.csv", CROSSING_COLUMNS, table)
    if any(row["ebn0_db"] is not None for row in table):
        print(f"{_AXIS_NAMES[next(iter(axes))]} for a {METRICS[metric].lower()} of {target:g}:")
        display.table(table, ("panel", "case", "receiver", *axes, "loss_db", "note"))
    if unequal and any(axis_of(row) != "total_ebn0_db" for row in rows):
        print(
            "These frames have different overheads. To compare them at equal energy, give total_ebn0_db as the points."
        )
    if any(row["bit_errors"] == 0 or (row["bler"] or 0) > 0.5 for row in rows if row["code_rate"] != "none"):
        print("Some coded points have no errors, or fail most blocks. uncoded_ber.png shows them before decoding.")
        if any(row["receiver"] in (*ESTIMATING, UNFOLDED, "oracle") for row in rows):
            print(
                "There, the oracle and the compensating receivers show only their first iteration, which cancels "
                "none of the Tx distortion. So the oracle is no bound in that plot. Set link.code_rate=none to "
                "compare whole receivers without a code."
            )
    if any(row["stages"] and row["knows"] not in ("samples", "everything") for row in rows):
        print("The receivers that are told the CSI or the hardware know nothing of the stages, so none is a bound.")
    print(f"Wrote the results and plots to {folder}.")


def _inputs(config: dict[str, Any]) -> list[Path]:
    given = listed(config["inputs"])
    paths = [*([] if config["input"] is None else [path_of(config, "input")]), *(Path(str(path)) for path in given)]
    if not paths:
        raise InputError("Name the results with input=DIR, or 'inputs=[DIR,DIR]'.")
    return paths


def run_merge(config: dict[str, Any]) -> None:
    folders = _inputs(config)
    results = merge(folders)
    folder = folders[0] if config["output_dir"] is None else path_of(config, "output_dir")
    taken = (folder / "results.csv").exists() or (folder / RESULTS_NAME).exists()
    with reading_own_output():
        difference = taken and plan_difference(Results.load(folder).plan, results.plan)
    if difference:
        raise InputError(f"{folder} holds the results of another config: {difference}. Choose another output_dir.")
    results.save(folder)
    publish(results.rows(), folder, **config["loss"])


def run_plot(config: dict[str, Any]) -> None:
    paths = [BENCHMARK if path == Path(BENCHMARK.name) and not path.exists() else path for path in _inputs(config)]
    names = [path.resolve().name if path.is_dir() else path.resolve().parent.name for path in paths]
    labels = config["labels"] or (names if len(set(names)) == len(names) else paths)
    if not isinstance(labels, list) or len(labels) != len(paths):
        raise InputError(f"labels needs one entry for each of the {len(paths)} inputs.")
    tables = [Results.load(path).rows() for path in paths]
    receivers = [name for rows in tables for name in {row["receiver"] for row in rows}]
    further_rows = BENCHMARK in paths and len(set(receivers)) == len(receivers)
    named = config["labels"] or (len(paths) > 1 and not further_rows)
    rows = [
        row | ({"case": f"{label} {row['case']}".strip()} if named else {})
        for label, table in zip(labels, tables)
        for row in table
    ]
    if not rows:
        raise InputError("These results hold no points yet. Let the evaluation run first.")
    redraw = len(paths) == 1 and config["output_dir"] is None and paths != [BENCHMARK]
    own = paths[0] if paths[0].is_dir() else paths[0].parent
    folder = own if redraw else output_folder(config)
    if (folder / "results.csv").exists() and not (len(paths) == 1 and folder.samefile(own)):
        raise InputError(f"{folder} holds a run's results, whose plots these would replace. Choose another output_dir.")
    publish(rows, folder, **config["loss"])
