"""`otsm train`."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

from otsm_torch._files import flatten
from otsm_torch.cli import display
from otsm_torch.cli.building import listed, output_folder, path_of, save_config
from otsm_torch.cli.inputs import input_of
from otsm_torch.cli.overrides import override_text
from otsm_torch.cli.parts import build, definitions_of, learned_of, link_of, model_of, stages_of
from otsm_torch.cli.ranks import other_ranks
from otsm_torch.errors import InputError, plain, suggest
from otsm_torch.evaluation.catalogue import Catalogue
from otsm_torch.evaluation.looks import ENTRIES
from otsm_torch.learning import Ranges, Recipe, Weights
from otsm_torch.learning.built_in import FINE_TUNED_MODEL, built_in_model
from otsm_torch.learning.recipe import BUILT_IN
from otsm_torch.learning.training import RunSettings, default_baselines, train
from otsm_torch.learning.weights import CHECKPOINT_NAME, find_checkpoint, model_name, read_checkpoint
from otsm_torch.models import EndToEndModel, Model, UnfoldedModel
from otsm_torch.models.model import has_receiver
from otsm_torch.radio.fine_tuning import fine_tune
from otsm_torch.receivers.table import LEARNED, UNFOLDED
from otsm_torch.settings import PRESETS, SCENARIOS, FrameFormat
from otsm_torch.settings.channel import CHANNEL_DEFAULTS

_BUDGET = ("max_steps", "batch_size", "learning_rate")


def run_train(config: dict[str, Any]) -> float | None:
    """Returns the objective, for a sweeper."""
    settings = RunSettings(**{key: value for key, value in config["trainer"].items() if key not in _BUDGET})
    on_recording = built_in_model(config["model"]) is FINE_TUNED_MODEL
    if config["input"] is not None and not on_recording:
        raise InputError("This model trains on simulated frames. To train on the input, set experiment=fine_tune.")
    return (_fine_tune if on_recording else _train_on_link)(config, settings)


@contextmanager
def _running(config: dict[str, Any], settings: RunSettings) -> Iterator[dict[str, Any]]:
    """Yields what `train` and `fine_tune` both take: the folder, and all that goes with it."""
    resume = None if config["resume"] is None else find_checkpoint(path_of(config, "resume"))
    if config["output_dir"] is None:
        if settings.num_nodes > 1 and resume is None:
            raise InputError("With several nodes, name one folder that they all see: output_dir=DIR.")
        config["output_dir"] = str(resume.parent) if resume else None
    folder = output_folder(config)
    run: dict[str, Any] = {"folder": folder, "settings": settings, "resume": resume}
    run["loggers"] = _lightning_parts(config, "logger", Logger, folder)
    run["callbacks"] = _lightning_parts(config, "callbacks", Callback, folder)

    def announce(start_others: Callable[[], None]) -> None:
        save_config("train", config, folder)
        start_others()
        watch = f" Watch with: tensorboard --logdir {shlex.quote(str(folder))}" * (
            "tensorboard" in (config["logger"] or {})
        )
        print(f"Training into {folder}.{watch}", flush=True)

    try:
        with other_ranks(config | {"output_dir": str(folder)}, settings.devices, settings.num_nodes) as start_others:
            yield run | {"on_start": partial(announce, start_others)}
    except KeyboardInterrupt:
        if (folder / CHECKPOINT_NAME).exists() and os.environ.get("LOCAL_RANK", "0") == "0":
            print(f"\nThe run so far is saved. Go on with the same command and output_dir={folder}")
        raise


def _train_on_link(config: dict[str, Any], settings: RunSettings) -> float | None:
    (frame, channel, scenario), start = link_of(config), _first_weights(config)
    recipe = Recipe(
        frame,
        channel,
        scenario,
        Ranges(**config["ranges"]),
        config["model"],
        config["seed"],
        **{key: config["trainer"][key] for key in _BUDGET},
        init=start.digest if start else None,
        stages=stages_of(config),
    )
    torch.manual_seed(recipe.seed)
    model = model_of(config["model"])
    if start is not None:
        start.model(into=model)

    name = _name(config, model)
    names = listed(config["receivers"] or []) if has_receiver(model) else []
    if names == ["classical_hwic", "oracle"]:  # The default leaves out those that cannot take the frame.
        names = list(default_baselines(frame, channel))
    catalogue = Catalogue(definitions_of(config, names), **learned_of(config, names))
    baselines = {other: catalogue[other].build(frame, channel).eval() for other in names}
    with _running(config, settings) as run:
        weights = train(model, recipe, name=name, baselines=baselines, **run)
    if weights is None:
        return None
    beside = list(default_baselines(frame, channel))[: 1 if has_receiver(model) or frame.has_pilot else 0]
    if isinstance(model, EndToEndModel):
        config = config | {"link": config["link"] | {"layout": str(weights), "pilot_share": None}}
    command = _evaluate_command(config, model, [name, *beside], str(weights))
    print(f"\nThe model is in {weights}. Evaluate it with:\n  {command}")
    return _concluded(config, run)


def _fine_tune(config: dict[str, Any], settings: RunSettings) -> float | None:
    if unknown := set(config["model"]) - {"_target_", "rounds"}:
        raise InputError(f"Fine-tuning takes model.{unknown.pop()} from init or from the recording. Leave it out.")
    given = {key: config[key] for key in ("oversampling", "frames", "seed")}
    given |= {key: config["trainer"][key] for key in _BUDGET} | {"rounds": config["model"]["rounds"]}
    given["sent"] = None if config["sent"] is None else path_of(config, "sent")
    frame, recording, start = link_of(config)[0], input_of(config), _first_weights(config)
    print("Decoding the recording, to learn its bits.", flush=True)
    with _running(config, settings) as run:
        done = fine_tune(recording, frame=frame, init=start, **given, **run)
    if done is None:
        return None
    print(f"\nIt trained on {done.trained_frames} frames, of which {done.decoded_frames} had decoded.")
    cases = "as recorded", f"with noise added at {done.added_noise_db:.1f} dB"
    columns = f"lost of {done.held_out_frames} other frames", "before", "after"
    display.table([dict(zip(columns, row)) for row in zip(cases, done.lost_before, done.lost_after)], columns)
    if done.improved:
        print(f"The model is in {done.weights}. Use it with:")
        print(f"  receiver=unfolded checkpoint={shlex.quote(str(done.weights))}")
    else:
        print(f"That is no better, so {done.weights} holds the weights that it started from.")
    return _concluded(config, run)


def _concluded(config: dict[str, Any], run: dict[str, Any]) -> float | None:
    for best in run["callbacks"]:
        if isinstance(best, ModelCheckpoint) and best.monitor and best.best_model_path:
            print(f"The best {best.monitor}, {best.best_model_score:.4g}, is that of {best.best_model_path}.")
    return _objective(config["objective"], run["folder"] / CHECKPOINT_NAME)


def _first_weights(config: dict[str, Any]) -> Weights | None:
    """With a built-in model, init=shipped means its own."""
    if config["init"] == "shipped" and (built_in := built_in_model(config["model"])):
        return Weights.load(built_in.shipped)
    return None if config["init"] is None else Weights.load(path_of(config, "init"))


def _objective(name: Any, checkpoint: Path) -> float | None:
    """From the last checkpoint, so that a finished run gives it again."""
    metrics = read_checkpoint(checkpoint)["otsm_torch"].get("metrics") if checkpoint.is_file() else None
    if metrics and name not in metrics:
        warnings.warn(f"The objective '{name}' was not logged. {suggest(name, metrics)}", stacklevel=1)
    return (metrics or {}).get(name)


def _name(config: dict[str, Any], model: Model) -> str:
    name = model_name(model) if config["name"] is None else config["name"]
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII):
        raise InputError(f"name is {name!r}; set it to a word of letters, digits and underscores.")
    is_free = name not in ENTRIES or name == UNFOLDED  # Users' models could have that name before ours had it.
    if not is_free and not (name == LEARNED and config["model"]["_target_"] in BUILT_IN):
        if config["name"] is not None:
            raise InputError(f"'{name}' is the name of a built-in receiver. Set name=OTHER.")
        return f"own_{name}"
    return name


def _lightning_parts(config: dict[str, Any], key: str, base: type, folder: Path) -> list[Any]:
    """An entry of null is left out, and a folder of null is the run's own."""
    if not isinstance(entries := config[key] or {}, dict):
        raise InputError(f"{key} must name each entry, such as '{key}.mine={{_target_:module.Class}}'.")
    noun, here = f"Lightning {base.__name__}", {"save_dir": str(folder), "dirpath": str(folder)}
    return [build(f"{key}.{name}", entry, base, noun, **here) for name, entry in entries.items() if entry is not None]


def _evaluate_command(config: dict[str, Any], model: Model, names: list[str], weights: str) -> str:
    """With each setting of the link, the scenario and the model that evaluation would not assume."""
    frame, name = asdict(FrameFormat()), names[0]
    preset = PRESETS.get(config["scenario"]["name"], SCENARIOS[4])
    usual = {"link": frame | CHANNEL_DEFAULTS, "scenario": asdict(preset), "stages": {"tx": (), "rx": ()}}
    defaults = frame | flatten(usual)
    shared = flatten({key: config[key] for key in ("link", "scenario", "qam", "waveform", "stages")})
    changed = [override_text(key, value) for key, value in shared.items() if defaults[key] != plain(value)]
    changed = changed if preset == SCENARIOS[4] else [f"scenario={preset.name}", *changed]
    if name == LEARNED:
        chosen = [f"checkpoint={weights}"]
    elif name == UNFOLDED and type(model) in (UnfoldedModel, EndToEndModel):
        chosen = [f"checkpoint={weights}", f"receivers=[{','.join(names)}]"]
    else:
        own = {} if built_in_model(config["model"]) else {"model": config["model"]}
        chosen = [override_text(f"define.{name}", {"checkpoint": weights} | own), f"receivers=[{','.join(names)}]"]
        chosen += [] if has_receiver(model) else ["task=estimation", "frames=512"]
    program = ["python", "evaluate.py"] if sys.argv[0].endswith("train.py") else ["otsm", "evaluate"]
    return shlex.join([*program, *chosen, *changed])
