"""Handing a command to `hydra.main`, so that Hydra's flags, launchers and sweepers work as its docs say."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from otsm_torch.cli import composing, folders
from otsm_torch.cli.idle import warn_idle
from otsm_torch.cli.overrides import quoted, swept_keys
from otsm_torch.errors import InputError

Run = Callable[[dict[str, Any]], float | None]
_SWITCHES = ("help", "hydra_help", "resolve", "run", "multirun", "shell_completion")
_VALUED = ("cfg", "package", "config_name", "info")


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these variables, and afterwards undo them and any others that were set meanwhile."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _refuse(message: str) -> NoReturn:
    raise InputError(f"{message}. Settings are written key=value; --help lists them.")


def _job(command: str, run: Run, defaults: dict[str, Any], own_primary: bool, composed: DictConfig) -> float | None:
    details, config = HydraConfig.get(), composing.resolved(composed)
    config = composing.completed(config, defaults) if own_primary else config
    composing.check_keys(config, defaults)
    warn_idle(command, config, defaults)
    if "output_dir" in config:
        place = details.sweep if details.mode == RunMode.MULTIRUN else details.run
        subdir = str(details.sweep.subdir) if details.mode == RunMode.MULTIRUN else ""
        chosen = subdir or "otsm.new_folder" not in str(OmegaConf.to_container(place))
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


def launch(command: str, summary: str, arguments: list[str], run: Run) -> None:
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    options, name = parser.parse_intermixed_args(arguments), command.replace("-", "_")
    sweep = options.multirun or "hydra.mode=MULTIRUN" in options.overrides
    flags, overrides = _flags(options), [quoted(override, sweep) for override in options.overrides]
    defaults, own_primary = composing.compose(name, []), bool(options.config_name or options.config_path)
    folders.register_resolvers(name, swept_keys(overrides) if sweep else set())
    if options.help:
        print(f"{summary}\n")

    @hydra.main(str(composing.CONF), name, version_base="1.3")
    def main(config: DictConfig) -> float | None:
        return _job(command, run, defaults, own_primary, config)

    with composing.searching({"--config-path": options.config_path, "--config-dir": options.config_dir}) as places:
        overrides = _with_defined_receiver(overrides, places) if "receiver" in defaults else overrides
        before, sys.argv = sys.argv, [sys.argv[0], *overrides, *flags]
        try:
            # With this variable Hydra passes errors on, to be reported in short.
            with environment({"HYDRA_FULL_ERROR": "1"}), composing.explained(defaults):
                main()
        except SystemExit as stop:  # Hydra ends so after --help.
            if stop.code:
                raise
        finally:
            sys.argv = before
