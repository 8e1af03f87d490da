"""Warning of settings that have no effect."""

import warnings
from typing import Any


def warn_no_effect(name: str, reason: str) -> None:
    warnings.warn(f"{name} has no effect {reason}.", stacklevel=1)


def warn_changed(settings: Any) -> None:
    """Of each field that was changed from its default and has no effect."""
    for name, reason in settings.idle().items():
        if getattr(settings, name) != getattr(type(settings), name):
            warn_no_effect(name, reason)


def idle_when(*rules: tuple[Any, str, str]) -> dict[str, str]:
    """From rules of a condition, some names and a reason: the first reason that holds for each name."""
    return {name: reason for holds, names, reason in reversed(rules) if holds for name in names.split()}
