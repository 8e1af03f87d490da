"""Composing a command's config with Hydra, and what to say when that fails."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import hydra
import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from otsm_torch._files import flatten, read_text
from otsm_torch.cli.overrides import NAMED_ENTRIES
from otsm_torch.errors import InputError, suggest
from otsm_torch.settings import PRESETS, FrameFormat
from otsm_torch.settings.channel import CHANNEL_DEFAULTS

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
MAX_CONFIG_BYTES = 2**20
_OPEN_SECTIONS = ("model", "receiver", "hydra", *NAMED_ENTRIES)  # A user's own parts have keys of their own.


class UserConfigs(FileConfigSource):
    """A folder of configs as editors save them, where Hydra itself reads only plain UTF-8."""

    @staticmethod
    def scheme() -> str:
        return "otsm"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = read_text(path, MAX_CONFIG_BYTES)
        if path.parent.name == "experiment" and not text.startswith("# @package"):
            text = f"# @package _global_\n{text}"
        try:
            config = OmegaConf.create(text)
        except (yaml.YAMLError, OmegaConfBaseException, AssertionError, RecursionError) as error:
            raise InputError(f"{path} is not a YAML file of settings: {' '.join(str(error).split()[:60])}") from error
        return ConfigResult(self.provider, self.full_path(), config, self._get_header_dict(text))


class UserFolders(SearchPathPlugin):
    """--config-path goes before the package's configs, and --config-dir after them."""

    given: ClassVar[dict[str, Path]] = {}

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for flag, folder in self.given.items():
            add = search_path.prepend if flag == "--config-path" else search_path.append
            add(flag, f"{UserConfigs.scheme()}://{folder.as_posix()}")


@contextmanager
def searching(folders: dict[str, str | None]) -> Iterator[list[Path]]:
    """Let Hydra find configs in the folders that these flags name. Yields all folders."""
    given = {flag: Path(folder).expanduser().resolve() for flag, folder in folders.items() if folder is not None}
    for flag, folder in given.items():
        if not folder.is_dir():
            raise InputError(f"There is no config folder {folders[flag]}. Check {flag}.")
    UserFolders.given = given
    try:
        yield [CONF, *given.values()]
    finally:
        UserFolders.given = {}


def register() -> None:
    for plugin in (UserConfigs, UserFolders):
        Plugins.instance().register(plugin)
    store = ConfigStore.instance()
    link = {field.name: field.default for field in fields(FrameFormat) if field.name not in ("qam", "waveform")}
    store.store("base", link | CHANNEL_DEFAULTS, group="link")
    for scenario in PRESETS.values():
        store.store(scenario.name, asdict(scenario), group="scenario")


def resolved(config: DictConfig) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(config, resolve=True)
    return dict(plain)


def compose(name: str, overrides: list[str]) -> dict[str, Any]:
    """A command's config, outside a Hydra run."""
    register()
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return resolved(hydra.compose(name, overrides))


@cache
def defaults_of(name: str) -> dict[str, Any]:
    """The result is shared, so leave it unchanged."""
    return compose(name, [])


def unknown_key(key: str, known: dict[str, Any]) -> InputError:
    names = list(flatten(known))
    same_leaf = [name for name in names if name.rpartition(".")[2] == key.rpartition(".")[2]]
    hint = f"Did you mean '{same_leaf[0]}'?" if same_leaf else suggest(key, [*names, *known, "experiment"])
    return InputError(f"There is no setting '{key}'. {hint if hint.startswith('Did') else '--help lists them.'}")


def completed(config: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A primary config of the user's own, such as a run's config.yaml, need not have every key."""
    whole = dict(config)
    for key, default in defaults.items():
        if key not in config:
            whole[key] = copy.deepcopy(default)
        elif isinstance(default, dict) and isinstance(config[key], dict) and key not in _OPEN_SECTIONS:
            whole[key] = completed(config[key], default)
    return whole


def check_keys(config: dict[str, Any], known: dict[str, Any]) -> None:
    given, valid = flatten(config), flatten(known)
    for key in given:
        if key not in valid and key.partition(".")[0] not in _OPEN_SECTIONS:
            if isinstance(known.get(key), dict):
                raise InputError(f"'{key}' is a group of settings. Set one of them, as {key}.NAME=VALUE.")
            raise unknown_key(key, known)
    for key in valid:
        section = key.partition(".")[0]
        if key not in given and (section not in _OPEN_SECTIONS or section not in config):
            raise InputError(f"The setting '{key}' is missing. Give it a value, or leave it at its default.")


@contextmanager
def explained(defaults: dict[str, Any]) -> Iterator[None]:
    """Hydra's refusals as short messages with the fix."""
    try:
        yield
    except MissingConfigException as error:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        hint = suggest(option, error.options) if error.options else "Check --config-dir."
        raise InputError(f"There is no {group or 'config'} '{option}'. {hint}") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if missed := re.search(r"Could not override '([^']*)'", str(error)):
            raise unknown_key(missed[1], defaults) from error
        reason = " ".join(str(error).split("See https")[0].split()[:60])
        raise InputError(
            f"The settings cannot be read: {reason}. Write key=value, and quote lists: 'key=[1,2]'."
        ) from error
