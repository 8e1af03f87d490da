"""From a composed config to the library's own objects."""

import zlib
from itertools import chain, count
from pathlib import Path
from typing import Any

import yaml

from otsm_torch._files import MAX_JSON_BYTES, write_text
from otsm_torch.errors import InputError


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def path_of(config: dict[str, Any], key: str) -> Path:
    if not isinstance(config[key], str | int) or config[key] == "":
        raise InputError(f"Name a path with {key}=PATH.")
    return Path(str(config[key]))


def output_folder(config: dict[str, Any]) -> Path:
    """`output_dir`, or else the one that Hydra has made."""
    return path_of(config, "new_folder" if config["output_dir"] is None else "output_dir")


def _mark(command: str, body: bytes) -> bytes:
    return f"# The config of otsm {command}. Checksum {zlib.crc32(body):08x}\n".encode()


def _is_saved_config(path: Path, command: str) -> bool:
    """Whether this command wrote the file, and nobody has changed it since."""
    with path.open("rb") as file:
        return file.readline(200) == _mark(command, file.read(MAX_JSON_BYTES))


def save_config(command: str, config: dict[str, Any], folder: Path) -> None:
    """As config.yaml. If that is the user's own file, or another command's, as config.COMMAND.yaml."""
    kept = {key: value for key, value in config.items() if key != "new_folder"}
    body = yaml.safe_dump(kept, sort_keys=False, allow_unicode=True)
    names = chain(["config.yaml", f"config.{command}.yaml"], (f"config.{command}.{k}.yaml" for k in count(2)))
    path = next(p for p in map(folder.joinpath, names) if not p.exists() or _is_saved_config(p, command))
    if path.name != "config.yaml":
        print(f"{folder} has a config.yaml that is not this run's, so this run's config is in {path.name}.")
    write_text(path, _mark(command, body.encode()).decode() + body, viewed=True)
