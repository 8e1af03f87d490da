"""From a composed config to the library's own objects."""

import importlib
import os
import sys
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from otsm_torch._files import write_text
from otsm_torch.errors import InputError
from otsm_torch.learning import Model, Weights
from otsm_torch.learning.weights import SHIPPED
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario


def link_of(config: dict[str, Any]) -> tuple[FrameFormat, ChannelModel, Scenario]:
    values = config["link"] | {"qam": config["qam"], "waveform": config["waveform"]}
    frame, channel = ({f.name: values[f.name] for f in fields(kind)} for kind in (FrameFormat, ChannelModel))
    return FrameFormat(**frame), ChannelModel(**channel), Scenario(**config["scenario"])


def path_of(config: dict[str, Any], key: str) -> Path:
    if not isinstance(config[key], str | int) or config[key] == "":
        raise InputError(f"Name a path with {key}=PATH.")
    return Path(str(config[key]))


def output_folder(config: dict[str, Any], kind: str) -> Path:
    """`output_dir`, or else a new folder."""
    if config["output_dir"] is not None:
        return path_of(config, "output_dir")
    folder = Path("outputs", kind, time.strftime("%Y-%m-%d_%H-%M-%S"))
    return folder.with_name(f"{folder.name}_{os.getpid()}") if folder.exists() else folder


def save_config(config: dict[str, Any], folder: Path) -> None:
    write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False))


def model_of(settings: dict[str, Any]) -> Model:
    """Build the model that the user's config names. Its module may lie in the working folder."""
    arguments = dict(settings)
    target = str(arguments.pop("_target_", None))
    module, _, name = target.rpartition(".")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"model._target_ '{target}' cannot be imported ({error}). Write it as module.Class."
        ) from error
    if not isinstance(kind, type) or not issubclass(kind, Model):
        raise InputError(f"model._target_ '{target}' is not a model. Subclass otsm_torch.learning.Model.")
    try:
        return kind(**arguments)
    except (TypeError, AttributeError) as error:
        raise InputError(f"The settings under 'model' do not fit {target}: {error}.") from error


def load_weights(config: dict[str, Any]) -> Weights:
    weights = Weights.load(None if config["checkpoint"] is None else path_of(config, "checkpoint"))
    place = "the shipped weights" if weights.path == SHIPPED else f"the weights in {weights.path}"
    print(f"mtl_hwic uses {place} ({weights.digest}: {weights.steps} steps, seed {weights.recipe.seed}).")
    return weights
