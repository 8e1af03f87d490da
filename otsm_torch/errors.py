"""The error for bad input, and the checks that raise it."""

import difflib
import math
import os
from collections.abc import Iterable
from typing import Any

__all__ = ["InputError", "check_choice", "check_number"]
_LONGEST_RANGE = 10**6


class InputError(ValueError):
    """A setting or a file cannot be used. The message names the cause and the fix."""


def plain(value: Any) -> Any:
    """A NumPy or torch number, an array, a range or a path as Python's own number, tuple or string."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, range) and len(value) > _LONGEST_RANGE:
        raise InputError(f"{value} has over {_LONGEST_RANGE:,} entries. Use a shorter range.")
    if isinstance(value, list | tuple | range):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def make_plain(record: Any) -> None:
    """Apply `plain` to each field of a frozen dataclass, so that it can be hashed, compared and stored."""
    for name, value in vars(record).items():
        object.__setattr__(record, name, plain(value))


def suggest(word: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest valid choice, or else lists them."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    options, value = list(choices), plain(value)
    if not any(type(value) is type(option) and value == option for option in options):
        raise InputError(f"{name} cannot be {value!r}. {suggest(value, options)}")


def check_number(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> None:
    kinds, value = (int,) if whole else (int, float), plain(value)
    if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
        span = f"from {low:g} to {high:g}" if math.isfinite(high) else f"of at least {low:g}"
        raise InputError(f"{name} is {value!r}; set it to a {'whole ' if whole else ''}number {span}.")


def check_numbers(name: str, values: Any, low: float, high: float, most: int) -> None:
    if not isinstance(values := plain(values), tuple) or not 1 <= len(values) <= most:
        raise InputError(f"{name} must be a list of 1 to {most} numbers, such as [1,2].")
    for value in values:
        check_number(f"An entry of {name}", value, low, high)
