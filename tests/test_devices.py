import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import ROOT

from otsm_torch._compute.devices import usable_accelerator


def test_what_a_batch_costs_an_accelerator(shared):
    command = [sys.executable, "-B", ROOT / "tests/count_on_device.py", shared / "reference", "6", "2"]
    costs = json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])
    limits = {"lmmse": 2000, "vamp_em": 3000, "mtl_hwic": 6000, "5g": 2000, "afdm": 5000, "dft_s_ofdm": 5000}
    for name, most in (limits | {"unfolded": 8000}).items():
        on_cpu, on_device = costs[name]["errors"]
        assert costs[name]["operations"] <= most and costs[name]["waits"] <= 40 and not costs[name]["mixed"], name
        assert on_device == pytest.approx(on_cpu, rel=0.1), name
    assert [(step["heads"], step["iterations_without_loss"]) for step in costs["training"]] == [(False, 0), (True, 0)]
    assert all(step["operations"] <= 10_500 and not step["mixed"] for step in costs["training"])
    assert not any(cost["mixed"] for name, cost in costs.items() if name == "end_to_end" or "antennas" in name)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train trainer.accelerator=gpu", "no CUDA GPU"),
        ("train trainer.accelerator=mps", "complex Cholesky"),
        ("evaluate device=mps", "complex Cholesky"),
    ],
)
def test_a_device_that_cannot_serve_is_refused(otsm, monkeypatch, command, cause):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert cause in otsm(*command.split(), "output_dir=run", status=1) and not Path("run").exists()


@pytest.mark.parametrize(("has_cuda", "chosen"), [(True, "cuda"), (False, "cpu")])
def test_auto_takes_only_cuda(monkeypatch, has_cuda, chosen):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_cuda)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int(has_cuda))
    assert usable_accelerator("auto", 1) == chosen
