import json
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, counts_in, read_csv

from otsm_torch import _files
from otsm_torch.evaluation import Results
from otsm_torch.evaluation.counts import interval
from otsm_torch.evaluation.curves import crossing

SMALL = ("evaluate", "link=small", "receivers=[mfgs,ml]", "ebn0_db=[4,8]")
ADAPTIVE = ("failed_frames=30", "max_frames=2000")


def test_the_outputs_of_a_run(otsm):
    printed = otsm(
        "evaluate",
        "scenario=4",
        "qam=16",
        "receivers=[vamp_em,mtl_hwic]",
        "ebn0_db=[6,25]",
        "frames=8",
        "output_dir=a b",
    )
    assert "shipped weights" in printed and "< 0.37" in printed
    assert all(
        Path("a b", name).stat().st_size for name in ("ber.png", "ber.pdf", "bler.png", "bler.pdf", "config.yaml")
    )
    rows = read_csv("a b/results.csv")
    assert [(r["receiver"], r["knows"], r["bits"]) for r in rows[::2]] == [
        ("vamp_em", "csi", "53760"),
        ("mtl_hwic", "samples", "53760"),
    ]
    assert all(float(r["ber_low"]) <= float(r["ber"]) <= float(r["ber_high"]) for r in rows)
    otsm("plot", "inputs=['a b','a b/results.csv']", "labels=[one,'$x^$']", "output_dir=both")
    assert Path("both/ber.png").exists()


def test_counts_depend_on_neither_the_batch_nor_the_company(otsm, no_plots):
    otsm(*SMALL, *ADAPTIVE, "output_dir=a", "batch_size=500")
    otsm(*SMALL, *ADAPTIVE, "output_dir=b", "batch_size=37", "receivers=[ml]", "ebn0_db=[8]")
    otsm(*SMALL, *ADAPTIVE, "output_dir=c", "seed=1")
    assert counts_in("b") == counts_in("a")[-1:] != counts_in("c")[-1:]
    assert {row["failed_frames"] for row in counts_in("a")} == {"30"}


@pytest.mark.parametrize("limits", [("frames=301",), (*ADAPTIVE, "stop_below=0.3")])
def test_shards_merge_to_the_single_run(otsm, no_plots, limits):
    otsm(*SMALL, *limits, "output_dir=whole")
    for shard in (0, 2):
        otsm(*SMALL, *limits, "output_dir=parts", "shards=3", f"shard={shard}")
    assert "missing shard 1" in otsm("merge", "input=parts", status=1)
    otsm(*SMALL, *limits, "output_dir=parts", "shards=3", "shard=1")
    otsm("merge", "input=parts")
    assert counts_in("parts") == counts_in("whole")
    assert len(counts_in("whole")) == (4 if len(limits) == 1 else 2)
    otsm(*SMALL, *limits, "output_dir=again", "shards=3", "shard=1")
    assert "doubled shard 1" in otsm("merge", "inputs=[parts,again]", status=1)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers(otsm, no_plots, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    sweep = ("frames=200", "-m", f"hydra/launcher={launcher}", "shards=2", "shard=0,1", "output_dir=parts")
    subprocess.run([sys.executable, ROOT / "evaluate.py", *SMALL[1:], *sweep], check=True)
    otsm("merge", "input=parts")
    otsm(*SMALL, "frames=200", "output_dir=whole")
    assert counts_in("parts") == counts_in("whole")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_goes_on_to_the_same_counts(otsm, no_plots, stop):
    command, saved = (*SMALL, "frames=20000"), Path("cut/results.csv")
    slowly = [sys.executable, ROOT / "evaluate.py", *command[1:], "batch_size=2", "output_dir=cut"]
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job inherits it ignored.
    with subprocess.Popen(slowly, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as process:
        while process.poll() is None and not (saved.exists() and read_csv(saved)):
            time.sleep(0.05)
        assert "Another run" in otsm(*command, "output_dir=cut", status=1)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert not Results.load("cut").finished
    for folder in ("cut", "whole"):
        otsm(*command, "batch_size=4000", f"output_dir={folder}")
    assert counts_in("cut") == counts_in("whole")


def test_another_config_and_a_full_disk_leave_the_folder_whole(otsm, no_plots, monkeypatch):
    otsm(*SMALL, "frames=50", "output_dir=a")
    before = {path: path.read_bytes() for path in Path("a").glob("[!.]*")}
    assert "cases.0.scenario.cfo_hz is 30000.0 there and 1 here" in otsm(
        *SMALL, "frames=50", "output_dir=a", "scenario.cfo_hz=1", status=1
    )

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_files.os, "fsync", full)
    assert "No space left" in otsm(*SMALL, "frames=50", "output_dir=a", status=1)
    assert {path: path.read_bytes() for path in before} == before and not list(Path("a").glob("*.part"))


def test_a_sweep_and_labels_that_stay_text(otsm):
    otsm(
        *SMALL,
        "frames=2000",
        "receivers=[ml]",
        "ebn0_db=[20]",
        "sweep.key=scenario.csi_error_variance",
        "sweep.values=[0,0.2]",
        "cases=[{label:'=1+1'}]",
        "output_dir=a",
    )
    rows = read_csv("a/results.csv")
    assert [(r["case"], r["sweep_value"]) for r in rows] == [("'=1+1", "0"), ("'=1+1", "0.2")]
    assert float(rows[1]["ber"]) > 2 * float(rows[0]["ber"])


def test_the_published_curve_of_the_inventors(otsm, no_plots):
    otsm("evaluate", "experiment=thaj2021", "receivers=[mfgs]", "ebn0_db=[11.99,14.49]", "frames=2048", "output_dir=a")
    for row, published in zip(read_csv("a/results.csv"), (1.5e-3, 2.2e-4), strict=True):
        assert published / 2 < float(row["ber"]) < published * 2


def test_the_other_tasks(otsm):
    otsm("evaluate", "experiment=fig4", "output_dir=a")
    assert {r["column"] for r in read_csv("a/structure.csv") if r["term"] == "Rx DC (ZSI)"} == {"0"}
    otsm("evaluate", "experiment=estimation", "frames=8", "ebn0_db=[14]", "output_dir=b")
    errors = {
        r["estimator"]: float(r["median_error"])
        for r in read_csv("b/estimation.csv")
        if r["quantity"] == "timing_offset"
    }
    assert errors["mtl_hwic"] < errors["prior_mean"] / 5


def test_the_interval_covers_bursty_errors():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        errors = random.binomial(1000, 0.2 * (random.random(300) < 0.03))
        low, high = interval(int(errors.sum()), int((errors**2).sum()), 300, 1000)
        covered += low <= 0.006 <= high
    assert 0.94 * 400 <= covered < 400


def test_a_crossing_is_interpolated_in_the_logarithm():
    assert crossing([{"ebn0_db": 0, "ber": 0.1}, {"ebn0_db": 4, "ber": 0.001}], "ber", 0.01)[0] == pytest.approx(2)


def test_results_of_a_newer_release_get_a_clear_message(otsm):
    Path("results.json").write_text(json.dumps({"format": "otsm_torch.results", "version": 99}))
    assert "Upgrade" in otsm("plot", "input=.", status=1)
