"""`otsm train`."""

import os
import shlex
import sys
from typing import Any

import torch

from otsm_torch.cli.building import link_of, model_of, output_folder, path_of, save_config
from otsm_torch.cli.composing import compose, flatten, override_text
from otsm_torch.errors import InputError
from otsm_torch.learning import Ranges, Recipe, Weights
from otsm_torch.learning.training import RunSettings, train
from otsm_torch.learning.weights import find_checkpoint

# Lightning starts the other ranks by running the command again. They find the first rank's folder here.
_FOLDER_VARIABLE = "OTSM_RUN_FOLDER"


def run_train(config: dict[str, Any]) -> None:
    frame, channel, scenario = link_of(config)
    trainer = dict(config["trainer"])
    budget = {key: trainer.pop(key) for key in ("max_steps", "batch_size", "learning_rate")}
    settings = RunSettings(**trainer)
    start = None if config["init"] is None else Weights.load(path_of(config, "init"))
    ranges = Ranges(**config["ranges"])
    recipe = Recipe(
        frame,
        channel,
        scenario,
        ranges,
        config["model"],
        config["seed"],
        **budget,
        init=start.digest if start else None,
    )
    resume = None if config["resume"] is None else find_checkpoint(path_of(config, "resume"))
    if config["output_dir"] is None:
        if settings.num_nodes > 1 and resume is None:
            raise InputError("With several nodes, name one folder that they all see: output_dir=DIR.")
        inherited = os.environ.get(_FOLDER_VARIABLE) if os.environ.get("LOCAL_RANK", "0") != "0" else None
        config["output_dir"] = str(resume.parent) if resume else inherited
    folder = output_folder(config, "train")
    os.environ[_FOLDER_VARIABLE] = str(folder)
    torch.manual_seed(recipe.seed)
    model = model_of(config["model"])
    if start is not None:
        start.model(into=model)

    def announce() -> None:
        save_config(config, folder)
        print(f"Training into {folder}. Watch with: tensorboard --logdir {shlex.quote(str(folder))}", flush=True)

    weights = train(model, recipe, folder, settings, resume, announce)
    if weights is not None:
        print(f"\nWrote {weights}. Evaluate it with:\n  {_evaluate_command(config, str(weights))}")


def _evaluate_command(config: dict[str, Any], weights: str) -> str:
    """With each setting of the link, the scenario and the model that evaluation would not assume."""
    defaults = flatten(compose("evaluate", []))
    shared = flatten({key: config[key] for key in ("link", "scenario", "qam", "waveform")})
    changed = [override_text(key, value) for key, value in shared.items() if defaults[key] != value]
    if config["model"]["_target_"] != defaults["model._target_"]:
        changed += ["model=own", *(f"++{override_text(k, v)}" for k, v in flatten({"model": config["model"]}).items())]
    program = ["python", "evaluate.py"] if sys.argv[0].endswith("train.py") else ["otsm", "evaluate"]
    return shlex.join([*program, f"checkpoint={weights}", *changed])
