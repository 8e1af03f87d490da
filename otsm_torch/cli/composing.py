"""Composing a command's config with Hydra, and launching one job or a sweep of them."""

import argparse
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from otsm_torch._files import flatten, read_text
from otsm_torch.errors import InputError, suggest
from otsm_torch.settings import SCENARIOS, ChannelModel, FrameFormat

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
MAX_CONFIG_BYTES = 2**20
_PATH_KEYS = (
    "input",
    "output",
    "output_dir",
    "pa_input",
    "pa_output",
    "test_input",
    "test_output",
    "checkpoint",
    "resume",
    "init",
    "scenario.pa_model",
    "link.paths_file",
)
_NAMED_ENTRIES = ("define", "logger", "callbacks")  # The user chooses the keys, so they need no + in front.
_OPEN_SECTIONS = ("model", "hydra", *_NAMED_ENTRIES)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written key=value; --help lists them.")


def _register() -> None:
    store = ConfigStore.instance()
    link = {key: value for key, value in asdict(FrameFormat()).items() if key not in ("qam", "waveform")}
    store.store("base", link | asdict(ChannelModel()), group="link")
    for scenario in SCENARIOS:
        store.store(scenario.name, asdict(scenario), group="scenario")


def _quoted(override: str, sweep: bool) -> str:
    """Hydra wants a group's option as a string, and reads many of the characters in paths as syntax."""
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        raise InputError(f"'{override}' is not a setting. Write key=value; --help lists the keys.")
    if key == "scenario" and re.fullmatch(r"[-\d.,]+", value):
        return "scenario=" + ",".join(f"'{name}'" for name in value.split(","))
    if key in _PATH_KEYS and value not in ("null", "") and value[0] not in "'\"" and not (sweep and "," in value):
        return override_text(key, os.path.expanduser(value))
    if key.partition(".")[0] in _NAMED_ENTRIES and ("." in key or value.startswith("{")):
        return f"++{override}"
    return override


@contextmanager
def _user_folder(folder: Path | None) -> Iterator[list[str]]:
    """The override that adds a user's config folder. Hydra reads only plain UTF-8, so it may get a clean copy."""
    if folder is None:
        yield []
        return
    if not folder.is_dir():
        raise InputError(f"There is no config folder {folder}. Check --config-dir.")
    texts = {path: read_text(path, MAX_CONFIG_BYTES) for path in folder.rglob("*.yaml")}
    for path, text in texts.items():
        if path.parent.name == "experiment" and not text.startswith("# @package"):
            texts[path] = f"# @package _global_\n{text}"
    with tempfile.TemporaryDirectory() as scratch:
        if any(path.read_bytes() != text.encode() for path, text in texts.items()):
            for path, text in texts.items():
                copy = scratch / path.relative_to(folder)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_text(text, encoding="utf-8")
            folder = Path(scratch)
        yield [f"hydra.searchpath=['file://{folder.resolve().as_posix()}']"]


def override_text(key: str, value: Any) -> str:
    return f"{key}={_text(value)}"


def _text(value: Any) -> str:
    """In the grammar of Hydra's overrides, where a dict's keys have no quotes and a backslash escapes only a quote."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_text(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_text, value)) + "]"
    if isinstance(value, str):
        return '"' + re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + ('\\"' if m[2] else ""), value) + '"'
    return json.dumps(value)


def unknown_key(key: str, known: dict[str, Any]) -> InputError:
    names = list(flatten(known))
    same_leaf = [name for name in names if name.rpartition(".")[2] == key.rpartition(".")[2]]
    hint = f"Did you mean '{same_leaf[0]}'?" if same_leaf else suggest(key, [*names, *known, "experiment"])
    return InputError(f"There is no setting '{key}'. {hint if hint.startswith('Did') else '--help lists them.'}")


def _plain(config: DictConfig) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(config, resolve=True)
    return dict(plain)


def _check_keys(config: dict[str, Any], known: dict[str, Any]) -> None:
    given, valid = flatten(config), flatten(known)
    for key in given:
        if key not in valid and key.partition(".")[0] not in _OPEN_SECTIONS:
            if isinstance(known.get(key), dict):
                raise InputError(f"'{key}' is a group of settings. Set one of them, as {key}.NAME=VALUE.")
            raise unknown_key(key, known)
    for key in valid:
        if key not in given and key.partition(".")[0] not in (*_OPEN_SECTIONS, "receiver"):
            raise InputError(f"The setting '{key}' is missing. Give it a value, or leave it at its default.")


def compose(name: str, overrides: list[str]) -> dict[str, Any]:
    """The resolved config of a command. A key that the command does not know is refused."""
    try:
        return _compose(name, overrides)
    except InputError as error:
        group, _, option = getattr(error.__cause__, "missing_cfg_file", "").rpartition("/")
        if group != "receiver" or (given := f"receiver={option}") not in overrides:
            raise
        others = [f"++{o}" if o.startswith("receiver.") else o for o in overrides if o != given]  # a name under define
        return _compose(name, ["receiver=defined", override_text("receiver.name", option), *others])


def _compose(name: str, overrides: list[str]) -> dict[str, Any]:
    _register()
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        try:
            config = _plain(hydra.compose(name, overrides))
            if any(
                re.match(r"[+~]|(experiment|link|scenario|trainer|receiver|stages)=|hydra\.search", o)
                for o in overrides
            ):
                _check_keys(config, _plain(hydra.compose(name)))
            return config
        except MissingConfigException as error:
            group, _, option = (error.missing_cfg_file or "").rpartition("/")
            raise InputError(
                f"There is no {group or 'config'} '{option}'. {suggest(option, error.options or [])}"
            ) from error
        except InputError:
            raise
        except (
            HydraException,
            OmegaConfBaseException,
            yaml.YAMLError,
            ValueError,
            AssertionError,
            RecursionError,
        ) as error:
            if missed := re.search(r"Could not override '([^']*)'", str(error)):
                raise unknown_key(missed[1], _plain(hydra.compose(name))) from error
            reason = " ".join(str(error).split("See https")[0].split()[:60])
            raise InputError(
                f"The settings cannot be read: {reason}. Write key=value, and quote lists: 'key=[1,2]'."
            ) from error


def launch(command: str, summary: str, arguments: list[str], run: Callable[[dict[str, Any]], None]) -> None:
    parser = _Parser(f"otsm {command}", description=summary, add_help=False)
    parser.add_argument("settings", nargs="*", metavar="key=value")
    parser.add_argument("-h", "--help", action="store_true", help="show this, with the settings as they would be")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="a job for each of key=a,b,c, by Hydra's launchers"
    )
    parser.add_argument("-cd", "--config-dir", type=Path, help="a folder of your own experiments, links and models")
    options = parser.parse_intermixed_args(arguments)
    name = command.replace("-", "_")
    with _user_folder(options.config_dir) as search:
        overrides = search + [_quoted(setting, options.multirun) for setting in options.settings]
        if options.help:
            parser.print_help()
            print("\nsettings:\n" + yaml.safe_dump(compose(name, overrides), sort_keys=False, default_flow_style=None))
            groups = {g.name: sorted(f.stem for f in g.glob("*.yaml")) for g in sorted(CONF.iterdir()) if g.is_dir()}
            groups["scenario"] = [scenario.name for scenario in SCENARIOS]
            print("groups:\n" + "\n".join(f"  {group}={'|'.join(names)}" for group, names in groups.items()))
        elif options.multirun:
            _sweep(name, overrides, run)
        else:
            run(compose(name, overrides))


def _sweep(name: str, overrides: list[str], run: Callable[[dict[str, Any]], None]) -> None:
    """Shards of one evaluation share a folder. Any other job gets a folder of its own within it."""
    from hydra.core.override_parser.overrides_parser import OverridesParser

    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
    except HydraException as error:
        raise InputError(f"The settings cannot be read: {str(error).splitlines()[0]}.") from error
    swept = {o.key_or_group for o in parsed if o.is_sweep_override()}
    first = [
        f"{o.get_key_element()}={next(iter(o.sweep_string_iterator()))}" if o.is_sweep_override() else str(o.input_line)
        for o in parsed
    ]
    compose(name, first)  # so that a bad key is refused here, and not once in each job

    def job(composed: DictConfig) -> None:
        config, details = _plain(composed), HydraConfig.get()
        if "output_dir" in config:
            folder = Path(config["output_dir"] or details.sweep.dir)
            others = [o for o in details.overrides.task if o.partition("=")[0].lstrip("+") in swept - {"shard"}]
            config["output_dir"] = str(folder / re.sub(r"[^\w.=,-]+", "", ",".join(others)))
        run(config)

    before, sys.argv = sys.argv, [sys.argv[0], "--multirun", *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then passes errors on, to be reported as for a single job.
    try:
        hydra.main(str(CONF), name, version_base="1.3")(job)()
    finally:
        sys.argv = before
