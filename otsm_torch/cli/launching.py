"""Handing a command to `hydra.main`, so that Hydra's flags, launchers and sweepers work as its docs say."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import hydra
import yaml
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from otsm_torch.cli import composing, folders
from otsm_torch.cli.no_effect import warn_of_no_effect
from otsm_torch.cli.overrides import quoted, swept_keys
from otsm_torch.errors import InputError
from otsm_torch.settings import PRESETS

Run = Callable[[dict[str, Any]], float | None]
_SWITCHES = ("hydra_help", "resolve", "run", "multirun", "shell_completion")
_VALUED = ("cfg", "package", "config_name", "info")


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these variables, and afterwards undo them and any others that were set meanwhile."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def short_warnings() -> Iterator[None]:
    """Each as one line, and once."""
    with warnings.catch_warnings():
        show = cache(lambda text: print(f"warning: {text}", file=sys.stderr))
        warnings.showwarning = lambda message, *_, **__: show(str(message))
        yield


@contextmanager
def _without_hydras_preface() -> Iterator[None]:
    """Hydra lists a failed job's overrides. For a single job that only repeats the command line."""
    held = io.StringIO()
    try:
        with redirect_stderr(held):
            yield
    finally:
        sys.stderr.write(re.sub("(?m)^Error executing job with overrides.*\n", "", held.getvalue()))


def _refuse(message: str) -> NoReturn:
    raise InputError(f"{message}. Settings are written key=value; --help lists them.")


@short_warnings()  # A launcher's worker has none of this process's settings.
def _job(command: str, run: Run, defaults: dict[str, Any], own_primary: bool, composed: DictConfig) -> float | None:
    details, config = HydraConfig.get(), composing.resolved(composed)
    config = composing.completed(config, defaults) if own_primary else config
    composing.check_keys(config, defaults)
    warn_of_no_effect(command, config, defaults)
    if "output_dir" in config:
        place = details.sweep if details.mode == RunMode.MULTIRUN else details.run
        subdir = str(details.sweep.subdir) if details.mode == RunMode.MULTIRUN else ""
        chosen = details.mode == RunMode.MULTIRUN or "otsm.new_folder" not in str(OmegaConf.to_container(place))
        folder = (
            details.runtime.output_dir if details.job.chdir else Path(str(config["output_dir"] or place.dir), subdir)
        )
        config["new_folder"] = str(folder)
        config["output_dir"] = str(folder) if chosen or config["output_dir"] else config["output_dir"]
    return run(config)


def _flags(options: argparse.Namespace) -> list[str]:
    """Those that go on to Hydra as they are."""
    if options.experimental_rerun:
        raise InputError("--experimental-rerun would unpickle a file. Use --config-dir RUN --config-name config.")
    if sum(map(bool, (options.run, options.multirun, options.cfg, options.info, options.shell_completion))) > 1:
        _refuse("Give only one of --run, --multirun, --cfg, --info and --shell-completion")
    if options.resolve and not (options.cfg or options.help):
        _refuse("--resolve goes with --cfg")
    switches = [f"--{key.replace('_', '-')}" for key in _SWITCHES if getattr(options, key)]
    return switches + [f"--{key.replace('_', '-')}={getattr(options, key)}" for key in _VALUED if getattr(options, key)]


def _with_defined_receiver(overrides: list[str], places: list[Path]) -> list[str]:
    """receiver=NAME, for a name with no file in that group, is one of those under `define`."""
    files = {path.stem for place in places for path in place.glob("receiver/*.yaml")}
    for override in overrides:
        key, _, names = override.partition("=")
        if key == "receiver" and not files.issuperset(names.split(",")):
            others = [f"++{o}" if o.startswith("receiver.") else o for o in overrides if o != override]
            return ["receiver=defined", f"receiver.name={names}", *others]
    return overrides


def _check_sections(overrides: list[str], defaults: dict[str, Any], places: list[Path]) -> None:
    """The commonest slip, refused before Hydra has composed the config twice more."""
    for key in (override.partition("=")[0] for override in overrides if override[0] not in "+~"):
        section = re.split("[./@]", key)[0]
        if section not in (*defaults, "hydra") and not any(os.path.isdir(place / section) for place in places):
            raise composing.unknown_key(key, defaults)


def _help(command: str, summary: str, config: dict[str, Any], places: list[Path]) -> None:
    """Hydra's own takes seconds to list the groups, and names those that the command does not have."""
    groups = {"scenario": list(PRESETS)} if "scenario" in config else {}
    for path in sorted(path for place in places for path in place.glob("*/*.yaml")):
        if path.parent.name in config or (path.parent.name == "experiment" and command in ("train", "evaluate")):
            groups.setdefault(path.parent.name, []).append(path.stem)
    print(f"usage: otsm {command} [key=value ...]\n\n{summary}\n")
    print("settings:\n" + yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True))
    print("groups:\n" + "".join(f"  {group}={'|'.join(names)}\n" for group, names in groups.items()))
    print("--hydra-help lists Hydra's flags, such as --multirun, --config-dir and --cfg.")


def launch(command: str, summary: str, arguments: list[str], run: Run) -> None:
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    options, name = parser.parse_intermixed_args(arguments), command.replace("-", "_")
    sweep = options.multirun or "hydra.mode=MULTIRUN" in options.overrides
    flags, overrides = _flags(options), [quoted(override, sweep) for override in options.overrides]
    defaults, own_primary = composing.defaults_of(name), bool(options.config_name or options.config_path)
    folders.register_resolvers(name, swept_keys(overrides) if sweep else set())

    def job(config: DictConfig) -> float | None:
        return _job(command, run, defaults, own_primary, config)

    with composing.searching({"--config-path": options.config_path, "--config-dir": options.config_dir}) as places:
        overrides = _with_defined_receiver(overrides, places) if "receiver" in defaults else overrides
        _check_sections([] if options.shell_completion else overrides, defaults, places)
        if options.help:
            with composing.explained(defaults):
                changed = overrides or own_primary
                _help(
                    command,
                    summary,
                    composing.compose(options.config_name or name, overrides) if changed else defaults,
                    places,
                )
            return
        with composing.explained(defaults):
            _run_hydra(name, job, [*overrides, *flags])


def _run_hydra(name: str, job: Callable[[DictConfig], float | None], arguments: list[str]) -> None:
    def task(config: DictConfig) -> float | None:
        try:
            return job(config)
        except Exception:
            if HydraConfig.get().mode == RunMode.RUN:
                stack.enter_context(_without_hydras_preface())
            raise

    before, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with environment({"HYDRA_FULL_ERROR": "1"}), ExitStack() as stack:  # Hydra then passes errors on.
            hydra.main(str(composing.CONF), name, version_base="1.3")(task)()
    except SystemExit as stop:  # Hydra ends so after --hydra-help.
        if stop.code:
            raise
    finally:
        sys.argv = before
