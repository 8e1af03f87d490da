"""From a composed config to the library's own objects."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from otsm_torch._files import write_text
from otsm_torch.errors import InputError
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario


def link_of(config: dict[str, Any]) -> tuple[FrameFormat, ChannelModel, Scenario]:
    values = config["link"] | {"qam": config["qam"], "waveform": config["waveform"]}
    frame, channel = ({f.name: values[f.name] for f in fields(kind)} for kind in (FrameFormat, ChannelModel))
    return FrameFormat(**frame), ChannelModel(**channel), Scenario(**config["scenario"])


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def path_of(config: dict[str, Any], key: str) -> Path:
    if not isinstance(config[key], str | int) or config[key] == "":
        raise InputError(f"Name a path with {key}=PATH.")
    return Path(str(config[key]))


def output_folder(config: dict[str, Any]) -> Path:
    """`output_dir`, or else the one that Hydra has made."""
    return path_of(config, "new_folder" if config["output_dir"] is None else "output_dir")


def save_config(config: dict[str, Any], folder: Path) -> None:
    write_text(
        folder / "config.yaml",
        yaml.safe_dump({k: v for k, v in config.items() if k != "new_folder"}, sort_keys=False, allow_unicode=True),
        viewed=True,
    )
