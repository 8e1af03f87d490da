"""Importing an extra."""

import importlib
from functools import cache
from types import ModuleType

import torch

from otsm_torch.errors import InputError


@cache
def import_sionna(module: str) -> ModuleType:
    try:
        with torch.random.fork_rng():  # Its first import reseeds torch.
            return importlib.import_module(f"sionna.{module}")
    except ImportError as error:
        raise InputError("This setting needs Sionna. Install it with: pip install sionna-no-rt") from error
