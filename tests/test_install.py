"""The wheel, and the examples in the docs."""

import os
import re
import runpy
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from conftest import ROOT, read_csv

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [
    (p.name, code) for p in PAGES if p.exists() for code in re.findall(r"```python\n(.*?)```", p.read_text(), re.DOTALL)
]


@pytest.mark.parametrize(("page", "code"), EXAMPLES, ids=[page for page, _ in EXAMPLES])
def test_an_example_runs_and_prints(page, code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {})
    assert capsys.readouterr().out.strip()


def test_our_impairments_inside_a_sionna_chain(capsys):
    pytest.importorskip("sionna")
    runpy.run_path(str(ROOT / "examples/sionna_chain.py"))
    ideal, impaired = map(float, re.findall(r"BER (\S+)", capsys.readouterr().out))
    assert ideal < 0.02 < impaired


def test_the_wheel_works_outside_the_checkout_and_writes_nothing_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", "env/bin/python", "install", "--no-deps", "--no-index"]
    subprocess.run([*pip, *Path().glob("*.whl")], check=True)
    (package,) = Path("env").glob("lib/*/site-packages/otsm_torch")
    # The dependencies come from this environment. A path in a .pth file does not bring its editable install along.
    (package.parent / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    before = set(package.rglob("*"))
    assert package / "py.typed" in before
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = ["env/bin/otsm", "evaluate", "receivers=[mtl_hwic]", "ebn0_db=[20]", "frames=2", "output_dir=out"]
    subprocess.run(command, check=True, env=environment)
    assert read_csv("out/results.csv")[0]["bit_errors"] == "0" and set(package.rglob("*")) == before
