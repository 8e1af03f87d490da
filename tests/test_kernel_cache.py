"""Compiled kernels on disk."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from otsm_torch._compute import code_cache

FILES = {
    "__init__": "",
    "sizes": "STEP = 1",
    "routines": """
from otsm_torch._compute.kernels import routine
from package.sizes import STEP

@routine
def stepped(x):
    return x + STEP
""",
    "kernels": """
from otsm_torch._compute.kernels import _compile
from package import routines

@_compile
def run(values):
    return routines.stepped(values[0])
""",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a small package as a new process would. Returns its kernel's result, and whether that was compiled."""
    (package := tmp_path / "package").mkdir()
    for name, text in FILES.items():
        (package / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(code_cache, "_PACKAGE", package)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def run():
        code_cache._source.cache_clear()
        for name in [name for name in sys.modules if name.partition(".")[0] == "package"]:
            del sys.modules[name]
        kernel = importlib.import_module("package.kernels").run
        return kernel(np.zeros(1)), bool(kernel.stats.cache_misses)

    return run


def test_a_change_in_any_source_of_a_kernel_applies(start, tmp_path):
    assert [start(), start()] == [(1, True), (1, False)]
    (tmp_path / "package/sizes.py").write_text("STEP = 2")
    assert [start(), start()] == [(2, True), (2, False)]


@pytest.mark.parametrize("kept", [0, 1000])
def test_a_damaged_file_is_made_again(start, tmp_path, kept):
    start()
    (stored,) = tmp_path.rglob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:kept])
    assert [start(), start()] == [(1, True), (1, False)]


def test_a_full_disk_costs_only_time(start, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [start(), start()] == [(1, True), (1, True)]
