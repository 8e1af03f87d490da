"""The wheel, and the examples and pages of the docs."""

import importlib
import os
import re
import runpy
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbclient
import nbformat
import pytest
from conftest import ROOT, read_csv

PAGES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
OWN_PARTS = PAGES.pop("extending.md")  # These run from the wheel.
EXAMPLES = [(page, code) for page, codes in PAGES.items() for code in codes]


@pytest.mark.parametrize(("page", "code"), EXAMPLES, ids=[page for page, _ in EXAMPLES])
def test_an_example_runs_and_prints(page, code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {})
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("code", OWN_PARTS, ids=range(len(OWN_PARTS)))
def test_an_own_part_takes_15_lines_and_only_public_names(code):
    assert len([line for line in code.splitlines() if line.strip()]) <= 15
    for module, names in re.findall(r"from (otsm_torch\S*) import (.*)", code):
        assert set(names.split(", ")) <= set(importlib.import_module(module).__all__)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("first-curve", r"imbalance: (1\.9|2\.0)"),
        ("own-detector", "<Figure"),
        ("own-frame", r"(?s)0\.90 bit/s/Hz.*Learned HWIC: 0 .*layout UniqueWord"),
        ("training-on-bits", r"damping is now 0\.[4-9]"),
        ("own-impairment", r"level_meter .* 0\.0"),
    ],
)
def test_a_tutorial_runs_as_a_notebook(name, printed, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / f"docs/tutorials/{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert re.search(printed, "".join(o.get("text") or o["data"]["text/plain"] for o in outputs))


def test_the_pages_build_with_no_broken_link(tmp_path):
    options = ("--fail-on-warning", "--quiet", "-D", "nb_execution_mode=off")
    subprocess.run([sys.executable, "-m", "sphinx", *options, ROOT / "docs", tmp_path / "html"], check=True)
    assert "otsm_torch.evaluation.Results.plot" in (tmp_path / "html/api/evaluation.html").read_text()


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
    assert read_csv("out/results.csv")[0]["bit_errors"] == "0"
    Path("own_parts.py").write_text("\n".join(OWN_PARTS))
    subprocess.run(["env/bin/python", "own_parts.py"], check=True, env=environment)
    assert Path("outputs/leak/weights.safetensors").exists()
    assert set(package.rglob("*")) == before
