"""Training under a scheduler, and writing to a folder that others share."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mine
import pytest
import torch
from conftest import DATA, ROOT, read_csv

from otsm_torch import FrameFormat, InputError, _files
from otsm_torch.learning import Recipe, Weights
from otsm_torch.learning.training import RunSettings, train

RUN = (
    *("train", "link.delay_bins=32", "link.sequency_bins=16", "model=own", "model._target_=mine.Dropping"),
    *("trainer.batch_size=2", "trainer.validation_batches=1", "trainer.progress_bar=false", "trainer.max_steps=6"),
)
SLURM = {
    "JOB_ID": "4242",
    "JOB_NAME": "run",
    "NTASKS": "1",
    "NNODES": "1",
    "PROCID": "0",
    "LOCALID": "0",
    "NODEID": "0",
}


@pytest.fixture
def slurm(monkeypatch):
    for name, value in (SLURM | {"NODELIST": "127.0.0.1"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_leaves_a_fresh_checkpoint_and_the_same_command_goes_on(otsm, monkeypatch, name, ctrl_c):
    with monkeypatch.context() as changed:
        changed.setenv("SIGNAL", name)
        assert "same command" in otsm(*RUN, "output_dir=a", status=130)
    assert Weights.load("a").steps == 3
    otsm(*RUN, "output_dir=a")
    otsm(*RUN, "output_dir=whole")
    assert Weights.load("a").digest == Weights.load("whole").digest
    written = Path("a/weights.safetensors").stat().st_mtime_ns
    assert "is finished" in otsm(*RUN, "output_dir=a")
    assert "seed is 0 there and 1 here" in otsm(*RUN, "output_dir=a", "seed=1", status=1)
    assert "resume=a" in otsm(*RUN, "output_dir=a", "trainer.max_steps=8", status=1)
    assert Path("a/weights.safetensors").stat().st_mtime_ns == written
    otsm(*RUN, "resume=a", "trainer.max_steps=8")
    assert Weights.load("a").steps == 8


def test_a_requeued_job_finds_its_own_folder_and_no_other_run_loads_its_checkpoint(otsm, monkeypatch, slurm):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    shutil.copy(DATA / "v1/last.ckpt", "hpc_ckpt_1.ckpt")
    with monkeypatch.context() as changed:
        changed.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
        changed.setenv("SIGNAL", "SIGUSR1")
        otsm(*RUN)
    assert Path("asked").read_text() == "requeue 4242\n" and len(list(Path().rglob("hpc_*"))) == 1
    (folder,) = Path("outputs/train").iterdir()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert f"{folder} is finished" in otsm(*RUN)
    otsm(*RUN, "seed=1")
    assert len({Weights.load(run).digest for run in Path("outputs/train").iterdir()}) == 2
    assert "hpc_ckpt_1.ckpt" in otsm(*RUN, "output_dir=.", status=1)


def test_one_slurm_task_trains_on_two_ranks_which_stop_and_go_on_together(otsm, monkeypatch, slurm):
    with monkeypatch.context() as changed:
        changed.setenv("SIGNAL", "SIGTERM")
        otsm(*RUN, "trainer.devices=2", "output_dir=a/seed=0", status=130)
    assert Weights.load("a/seed=0").steps == 3
    otsm(*RUN, "trainer.devices=2", "output_dir=a", "-m", "seed=0,1")
    otsm(*RUN, "output_dir=alone")
    assert len({Weights.load(run).digest for run in ("a/seed=0", "a/seed=1", "alone")}) == 3
    assert torch.load("a/seed=0/last.ckpt", weights_only=True)["otsm_torch"]["ranks"] == 2
    assert len(list(Path("a/seed=1").glob("tensorboard/events*"))) == 1
    monkeypatch.setenv("SLURM_NTASKS", "3")
    assert "--ntasks-per-node=2" in otsm(*RUN, "trainer.devices=2", status=1)


def test_slurms_own_tasks_as_ranks(tmp_path, monkeypatch, slurm):
    monkeypatch.chdir(tmp_path)
    shared = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "PYTHONPATH": str(ROOT / "tests")}
    command = [sys.executable, ROOT / "train.py", *RUN[1:], "trainer.devices=2"]
    tasks = [subprocess.Popen(command, env=os.environ | shared | {"SLURM_PROCID": k, "SLURM_LOCALID": k}) for k in "01"]
    assert [task.wait(300) for task in tasks] == [0, 0]
    assert Weights.load("latest").steps == 6 and len(list(Path("outputs").rglob("*.ckpt"))) == 1


def test_a_finished_run_is_not_taken_for_that_of_another_model(tmp_path):
    run = Recipe(FrameFormat(32, 16), max_steps=1, batch_size=2), tmp_path, RunSettings(validation_batches=1)
    train(first := mine.Leak(), *run)
    with pytest.warns(UserWarning, match="is finished"):
        train(again := mine.Leak(), *run)
    assert again.gain == first.gain != 0.5j
    other = mine.Leak()
    other.extra = torch.nn.Linear(1, 1)
    with pytest.raises(InputError, match="the model's code"):
        train(other, *run)


def test_writers_with_one_process_id_lose_no_write(tmp_path):
    together = threading.Barrier(2)

    def write(text):
        for _ in range(50):
            with _files.atomic(tmp_path / "a") as scratch:
                scratch.write_text(text)
                together.wait(10)
                assert scratch.read_text() == text

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, "xy"))
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_files_that_are_open_in_a_spreadsheet_or_a_viewer_do_not_end_the_run(otsm, monkeypatch):
    run, replace, scans = (
        ("evaluate", "link=small", "receivers=[ml]", "ebn0_db=[4]", "frames=9", "output_dir=a"),
        Path.replace,
        [],
    )

    def as_windows(scratch, target):
        scans.append(target.name)
        if target.name in ("results.csv", "ber.pdf") or (
            target.name == "results.json" and scans.count(target.name) == 1
        ):
            raise PermissionError(13, "Access is denied")
        return replace(scratch, target)

    with monkeypatch.context() as changed:
        changed.setattr(Path, "replace", as_windows)
        assert "results.newer.csv" in otsm(*run)
    assert read_csv("a/results.newer.csv")[0]["frames"] == "9" and Path("a/ber.newer.pdf").exists()
    otsm(*run)
    assert read_csv("a/results.csv")[0]["frames"] == "9" and not list(Path("a").glob("*newer*"))
