"""`otsm evaluate`."""

import math
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

from otsm_torch._compute.devices import usable_device
from otsm_torch.cli import display
from otsm_torch.cli.building import listed, output_folder, save_config
from otsm_torch.cli.cases import expand
from otsm_torch.cli.parts import definitions_of, learned_of, link_of, stages_of
from otsm_torch.cli.results import check_loss, publish
from otsm_torch.errors import InputError, check_choice
from otsm_torch.evaluation import Case, Evaluation, Plan, net_gain
from otsm_torch.evaluation.catalogue import CONSTANT_GUESS, Catalogue
from otsm_torch.evaluation.curves import METRICS, crossings
from otsm_torch.evaluation.defaults import without_unfit_defaults
from otsm_torch.evaluation.estimation import CHANNEL, estimation_errors
from otsm_torch.evaluation.estimation_plot import save_estimation
from otsm_torch.evaluation.plan import points_of
from otsm_torch.evaluation.structure import save_structure
from otsm_torch.evaluation.tables import check_unused, write_csv
from otsm_torch.evaluation.transmitter import FRAMES, frames_of, measure_transmitters
from otsm_torch.receivers.table import LEARNED
from otsm_torch.settings import FrameFormat

_ESTIMATED_AT_ONCE = 64


def _case(config: dict[str, Any]) -> Case:
    frame, channel, scenario = link_of(config)
    names = {"label": str(config["label"]), "panel": str(config["panel"])}
    sweep = {"sweep_key": config["sweep"]["key"] or "", "sweep_value": config["swept"]}
    rest = names | sweep | points_of(frame, config["ebn0_db"], config["esn0_db"], config["total_ebn0_db"])
    return Case(
        frame,
        channel,
        scenario,
        tuple(listed(config["receivers"])),
        stages=stages_of(config),
        calibration=config["calibration"],
        **rest,
    )


def run_evaluate(config: dict[str, Any]) -> float | None:
    """Returns the objective, for a sweeper."""
    check_choice("objective", config["objective"], METRICS)
    check_choice("task", config["task"], ("error_rates", "estimation", "transmitter", "matrices", "interference"))
    check_loss(config["loss"]["metric"], config["loss"]["target"])
    check_choice("loss.add_points", config["loss"]["add_points"], (True, False))
    cases = tuple(_case(each) for each in expand(config))
    limits = {key: config[key] for key in ("seed", "frames", "failed_frames", "max_frames", "stop_below")}
    plan = Plan(cases, **limits, receiver_settings=config["receiver_settings"])
    if config["shards"] != 1 and (config["output_dir"] is None or config["task"] != "error_rates"):
        raise InputError("Shards are for error rates, and need one folder that they share. Set output_dir=DIR.")
    names = [name for case in cases for name in case.receivers if config["task"] in ("error_rates", "estimation")]
    parts = {"define": definitions_of(config, names)} | learned_of(config, names)
    folder = output_folder(config)
    if config["task"] == "error_rates":
        return _error_rates(config, plan, parts, folder)
    check_unused(folder)
    objective = None
    if config["task"] == "estimation":
        objective = _estimation(config, plan, Catalogue(receiver_settings=plan.receiver_settings, **parts), folder)
    elif config["task"] == "transmitter":
        _transmitter(config, plan, folder)
    else:
        save_structure(cases, plan.seed, folder, matrices=config["task"] == "matrices")
    save_config("evaluate", config, folder)
    print(f"Wrote the table and the plot to {folder}.")
    return objective


def _error_rates(config: dict[str, Any], plan: Plan, parts: dict[str, Any], folder: Path) -> float | None:
    catalogue, reference = Catalogue(receiver_settings=plan.receiver_settings, **parts), config["net_gain_over"]
    if reference is not None:
        net_gain.check_reference(plan.cases, reference := str(reference))
    if config["checkpoint"] is None:  # Weights that were asked for must run.
        plan = replace(plan, cases=tuple(without_unfit_defaults(case, catalogue) for case in plan.cases))
        if not any(LEARNED in case.receivers for case in plan.cases):
            parts = {"define": parts["define"]}
    place = {key: config[key] for key in ("batch_size", "processes", "shard", "shards")}
    loss = config["loss"]["metric"], config["loss"]["target"]
    crossing = loss if config["loss"]["add_points"] else None
    evaluation = Evaluation(plan, device=config["device"], crossing=crossing, **parts, **place)
    try:
        with display.progress() as progress:
            results = evaluation.run(folder, progress, on_start=lambda: save_config("evaluate", config, folder))
    except KeyboardInterrupt:
        print(f"The counts so far are saved. Go on with the same command and output_dir={folder}")
        raise
    if results.shards == 1:
        publish(results.rows(), folder, *loss)
        if reference is not None:
            table = net_gain.net_gains(plan.cases, crossings(results.rows(), *loss), reference, plan.seed)
            write_csv(folder / "net_gain.csv", net_gain.COLUMNS, table)
            print(f"The net gain over {reference}, with the back-off for an ACLR of {net_gain.LEAST_ACLR_DB:g} dB:")
            display.table(table, net_gain.COLUMNS)
    else:
        print(f"Wrote {folder / results.file_name}. When all shards are done: otsm merge input={folder}")
    rates = [rate for row in results.rows() if (rate := row[config["objective"]]) is not None]
    return statistics.fmean(rates) if rates else None


def _estimation(config: dict[str, Any], plan: Plan, catalogue: Catalogue, folder: Path) -> float:
    """Returns the mean ratio of an RMS error to that of a constant guess."""
    if len(plan.cases) > 1:
        raise InputError("Estimation takes one case. Leave out cases and sweep, or use --multirun.")
    frames, device = plan.frames or plan.max_frames, usable_device(config["device"])
    case = plan.cases[0] if config["checkpoint"] else without_unfit_defaults(plan.cases[0], catalogue)
    batch_size = _ESTIMATED_AT_ONCE if config["batch_size"] is None else config["batch_size"]
    with display.progress() as progress:
        rows = estimation_errors(case, catalogue, frames, plan.seed, batch_size, device, progress)
    save_estimation(rows, catalogue, folder, case.axis)
    if left_out := [name for name in case.receivers if name not in {row["estimator"] for row in rows}]:
        print(f"Left out, as they estimate no impairments: {', '.join(left_out)}.")
    display.table(
        rows,
        ("quantity", "estimator", "ebn0_db", "rms_error", "median_error", "coverage", "cramer_rao_bound", "nmse_db"),
    )
    rows = [row for row in rows if row["quantity"] != CHANNEL] or rows
    guessed = {(r["quantity"], r["ebn0_db"]): r["rms_error"] for r in rows if r["estimator"] == CONSTANT_GUESS}
    own = [(r["rms_error"], guessed[r["quantity"], r["ebn0_db"]]) for r in rows if r["estimator"] != CONSTANT_GUESS]
    return statistics.fmean([error / guess for error, guess in own if guess > 0] or [math.nan])


def _transmitter(config: dict[str, Any], plan: Plan, folder: Path) -> None:
    waveforms, links = config["transmitter"]["waveforms"], []
    own = waveforms is None and (len(plan.cases) > 1 or config["waveform"] != FrameFormat.waveform)
    for case in plan.cases:
        swept = f"{case.sweep_key.rpartition('.')[2]}={case.sweep_value}" if case.sweep_key else ""
        label = ", ".join(filter(None, (case.label, swept)))
        frames = [case.frame] if own else frames_of(case.frame, waveforms)
        links += [(label, frame, case.channel, case.scenario, case.stages) for frame in frames]
    if not all(case.scenario.analogue for case in plan.cases):
        print("The paper's link has no spectrum, so its hardware is measured on the analogue link.")
    with display.progress() as progress:
        backoff_db = config["transmitter"]["backoff_db"]
        results = measure_transmitters(links, backoff_db, plan.frames or FRAMES, plan.seed, progress)
    results.save(folder)
    shown = ("waveform", "backoff_db", "evm_percent", "aclr_lower_db", "aclr_upper_db", "papr_db", "data_papr_db")
    display.table(results.rows, ("case", *shown) if len(plan.cases) > 1 else shown)
