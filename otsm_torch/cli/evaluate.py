"""`otsm evaluate`."""

import hashlib
from pathlib import Path
from typing import Any

import torch

from otsm_torch.cli import display
from otsm_torch.cli.building import link_of, load_weights, model_of, output_folder, save_config
from otsm_torch.cli.cases import expand
from otsm_torch.cli.results import check_loss, publish
from otsm_torch.errors import InputError, check_choice
from otsm_torch.evaluation import Case, Evaluation, Plan, build_receiver
from otsm_torch.evaluation.estimation import ESTIMATION_COLUMNS, estimation_errors, save_estimation_plot
from otsm_torch.evaluation.results import write_csv
from otsm_torch.evaluation.structure import save_structure
from otsm_torch.learning import Model, Weights
from otsm_torch.learning.weights import BUILT_IN
from otsm_torch.link import AmplifierModel
from otsm_torch.receivers import HwicReceiver
from otsm_torch.settings import check_batch


def _device(name: Any) -> torch.device:
    try:
        return torch.zeros(1, device=str(name)).cpu().to(str(name)).device
    except (RuntimeError, AssertionError, NotImplementedError, ImportError) as error:
        raise InputError(f"The device '{name}' is not available here. Set device=cpu.") from error


def _case(config: dict[str, Any]) -> Case:
    names = str(config["label"]), str(config["panel"]), config["sweep"]["key"] or "", config["swept"]
    ebn0_db, receivers = (v if isinstance(v, list) else [v] for v in (config["ebn0_db"], config["receivers"]))
    return Case(*link_of(config), tuple(receivers), tuple(ebn0_db), *names)


def run_evaluate(config: dict[str, Any]) -> None:
    check_choice("task", config["task"], ("error_rates", "estimation", "matrices", "interference"))
    check_loss(**config["loss"])
    cases = tuple(_case(each) for each in expand(config))
    inputs, weights, model = {}, None, None
    if learned := [case for case in cases if "mtl_hwic" in case.receivers]:
        weights = load_weights(config)
        model = None if config["model"]["_target_"] == BUILT_IN else model_of(config["model"])
        inputs["weights"] = weights.digest
        for case in learned:
            weights.check_frame(case.frame)
            weights.warn_outside(case.frame, case.channel, case.scenario)
    for path in {case.scenario.pa_model for case in cases} - {None}:
        inputs[str(path)] = hashlib.sha256(AmplifierModel.load(str(path)).coefficients.numpy().tobytes()).hexdigest()[
            :12
        ]
    limits = {key: config[key] for key in ("seed", "frames", "failed_frames", "max_frames", "stop_below")}
    plan = Plan(cases, **limits, receiver_settings=config["receiver_settings"], inputs=inputs)
    if config["shards"] != 1 and (config["output_dir"] is None or config["task"] != "error_rates"):
        raise InputError("Shards are for error rates, and need one folder that they share. Set output_dir=DIR.")
    folder = output_folder(config, "evaluate")
    if config["task"] == "error_rates":
        _error_rates(config, plan, weights, model, folder)
        return
    if any((folder / name).exists() for name in ("results.json", "estimation.csv", "structure.csv")):
        raise InputError(f"{folder} already holds results. Choose another output_dir.")
    if config["task"] == "estimation":
        _estimation(config, plan, weights, model, folder)
    else:
        save_structure(cases, plan.seed, folder, matrices=config["task"] == "matrices")
    save_config(config, folder)
    print(f"Wrote the table and the plot to {folder}.")


def _error_rates(
    config: dict[str, Any], plan: Plan, weights: Weights | None, model: Model | None, folder: Path
) -> None:
    place = {key: config[key] for key in ("batch_size", "shard", "shards")}
    evaluation = Evaluation(plan, weights=weights, model=model, device=_device(config["device"]), **place)
    try:
        with display.progress() as progress:
            results = evaluation.run(folder, progress, on_start=lambda: save_config(config, folder))
    except KeyboardInterrupt:
        print(f"The counts so far are saved. Go on with the same command and output_dir={folder}")
        raise
    if results.shards == 1:
        publish(results.rows(), folder, **config["loss"])
    else:
        print(f"Wrote {folder / results.file_name}. When all shards are done: otsm merge input={folder}")


def _estimation(config: dict[str, Any], plan: Plan, weights: Weights | None, model: Model | None, folder: Path) -> None:
    case = plan.cases[0]
    built = {name: build_receiver(name, case.frame, case.channel, weights, model) for name in case.receivers}
    receivers = {name: receiver for name, receiver in built.items() if isinstance(receiver, HwicReceiver)}
    if len(plan.cases) > 1 or receivers.keys() != built.keys():
        raise InputError(
            "Estimation takes one case, and the receivers classical_hwic and mtl_hwic. Leave out the rest."
        )
    check_batch(config["batch_size"], case.frame)
    with display.progress() as progress:
        rows = estimation_errors(
            case, receivers, plan.frames or plan.max_frames, plan.seed, config["batch_size"], progress
        )
    write_csv(folder / "estimation.csv", ESTIMATION_COLUMNS, rows)
    save_estimation_plot(rows, folder)
    display.table(rows, ("quantity", "estimator", "ebn0_db", "rms_error", "median_error"))
