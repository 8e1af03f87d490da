"""From the `cases` and `sweep` of an evaluation's config to one config for each link."""

import copy
import re
from dataclasses import asdict
from typing import Any

from otsm_torch._files import flatten
from otsm_torch.cli.composing import unknown_key
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.settings import scenario_of

MAX_SWEEP = 1000
# `level.NAME=k` gives one impairment the values that it has in scenario k. These are the keys of each.
LEVELS = {
    **{f"{end}_{name}": f"{end}_{name}" for end in ("tx", "rx") for name in ("iq", "dc")},
    **{f"{end}_phase_noise": f"{end}_phase" for end in ("tx", "rx")},
    "amplifier": "pa_",
    "cfo": "cfo_",
    "timing": "timing_",
}
_PER_CASE = (
    "link",
    "scenario",
    "qam",
    "waveform",
    "receivers",
    "ebn0_db",
    "esn0_db",
    "total_ebn0_db",
    "stages",
    "calibration",
    "sweep",
    "label",
    "panel",
)


def _set(config: dict[str, Any], key: str, value: Any) -> None:
    section, _, name = key.partition(".")
    if key == "scenario" or section == "level":
        preset = asdict(scenario_of(value, key))
        if section == "level":
            check_choice("The impairment after 'level.'", name, LEVELS)
            preset = {k: v for k, v in preset.items() if k.startswith(LEVELS[name])}
        config["scenario"] |= preset
    elif setting := re.fullmatch(r"stages\.([tr]x)\.(\d+)\.(\w+)", key):
        stages = config["stages"][setting[1]]
        if (
            not isinstance(stages, list)
            or int(setting[2]) >= len(stages)
            or not isinstance(stages[int(setting[2])], dict)
        ):
            raise InputError(f"'{key}' names a stage that is not there. The first is stages.{setting[1]}.0.")
        stages[int(setting[2])][setting[3]] = value
    elif key not in flatten(config):
        raise unknown_key(key, config)
    elif section not in _PER_CASE:
        raise InputError(f"'{key}' is the same for the whole run. Sweep it with --multirun {key}=A,B instead.")
    elif name:
        config[section][name] = value
    else:
        config[key] = value


def _shown(value: Any) -> str:
    """A part of the user's own as its class and its settings."""
    if not isinstance(value, dict) or "_target_" not in value:
        return str(value)
    settings = ";".join(f"{name}:{setting}" for name, setting in value.items() if name != "_target_")
    return str(value["_target_"]).rpartition(".")[2] + (f"({settings})" if settings else "")


def expand(config: dict[str, Any]) -> list[dict[str, Any]]:
    """Each has `label`, `panel` and `swept`, the value of its sweep."""
    cases = config["cases"] or [{}]
    if not isinstance(cases, list) or not all(isinstance(case, dict) for case in cases):
        raise InputError("cases must be a list of settings, such as 'cases=[{label:slow,link.speed_kmh:30},{qam:16}]'.")
    check_number("The number of cases", len(cases), 1, MAX_SWEEP)
    expanded = []
    for case in cases:
        changes = flatten(case)
        label = ", ".join(
            f"{key.rpartition('.')[2]}={_shown(value)}" for key, value in changes.items() if key != "panel"
        )
        base = copy.deepcopy({k: v for k, v in config.items() if k != "cases"}) | {"label": label, "panel": ""}
        for key in sorted(changes, key=lambda key: key != "scenario"):  # A preset first, then changes to it.
            _set(base, key, changes[key])
        key, values = base["sweep"]["key"], base["sweep"]["values"]
        if key is None and not values:
            expanded.append(base | {"swept": ""})
            continue
        if not isinstance(key, str) or not isinstance(values, list) or not 1 <= len(values) <= MAX_SWEEP:
            raise InputError(
                f"A sweep needs a key and 1 to {MAX_SWEEP} values: sweep.key=link.speed_kmh 'sweep.values=[30,480]'."
            )
        for value in values:
            point = copy.deepcopy(base) | {"swept": value if isinstance(value, int | float) else _shown(value)}
            _set(point, key, value)
            expanded.append(point)
    return expanded
