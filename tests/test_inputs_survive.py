"""No command or function writes over a file that it has read, and none leaves a dead end behind."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from conftest import DATA, ROOT

from otsm_torch import ChannelModel, FrameFormat, InputError, radio
from otsm_torch.formats import open_recording, write_recording
from otsm_torch.learning import FrameDataset
from otsm_torch.receivers import PilotReceiver

SMALL = ("evaluate", "link=small", "receivers=[ml]", "ebn0_db=[4]", "frames=4")
FIT = ("fit-pa", "memory_depth=1", "order=2")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def inputs(otsm):
    x = np.random.default_rng(0).normal(size=(4000, 2)) @ [0.1, 0.1j]
    write_recording("s.sigmf-meta", [x], 10e6)
    write_recording("a.cf32", [x], 10e6)
    top = {"core:datatype": "cf32_le", "core:sample_rate": 10e6, "core:dataset": "a.cf32"}
    Path("named.sigmf-meta").write_text(json.dumps({"global": top}))
    Path("link.cf32").symlink_to("a.cf32")
    os.link("a.cf32", "hard.cf32")
    for name, source in {"b.report.json": "a.cf32", "raw.dat": "a.cf32", "dpd.cf32": DATA / "v2/dpd.json"}.items():
        shutil.copy(source, name)
    Path("raw.dat.hdr").write_bytes((DATA / "gnu_radio_meta.dat").read_bytes()[:171])
    Path("bench").mkdir()
    np.savez("bench/captures.npz", x=x, y=x - x * abs(x) ** 2)
    np.savez("rays.npz", gains=[1j], delays_s=[0.0], dopplers_hz=[0.0])
    return files()


@pytest.mark.parametrize(
    "command",
    [
        ("impair", "input=s", "output=s.sigmf-meta"),
        ("impair", "input=s.sigmf-data", "datatype=cf32_le", "sample_rate_hz=10e6", "output=s.sigmf-meta"),
        ("impair", "input=named.sigmf-meta", "output=a.cf32"),
        ("receive", "input=a.cf32:0", "output=a.cf32"),
        ("receive", "input=raw.dat", "output=raw.dat.hdr"),
        ("receive", "input=b.report.json", "datatype=cf32_le", "output=b"),
        ("compensate", "input=link.cf32", "output=bench/../a.cf32"),
        ("calibrate", "input=a.cf32", "output=hard.cf32"),
        ("transmit", "input=s.sigmf-data", "output=s.sigmf-meta"),
        ("predistort", "input=a.cf32", "dpd=dpd.cf32", "output=dpd.cf32"),
        (*FIT, "pa_input=bench/captures.npz:x", "pa_output=bench/captures.npz:y", "output_dir=bench"),
        ("dataset", "link.paths_file=rays.npz", "frames=1", "output=rays.npz"),
    ],
    ids=" ".join,
)
def test_no_command_replaces_its_input(otsm, inputs, command):
    assert "would replace the input" in otsm(*command, status=1)
    assert files() == inputs


def test_nor_does_a_function(inputs):
    recording, frame = open_recording("named.sigmf-meta"), FrameFormat()
    for call in (
        lambda: radio.impair(recording, "a.cf32", frame, ChannelModel(), 4),
        lambda: radio.compensate(recording, "named.sigmf-meta", frame, PilotReceiver),
        lambda: radio.receive(recording, "a.cf32", frame, PilotReceiver),
        lambda: radio.transmit("a.cf32", "a.cf32", frame),
        lambda: FrameDataset(channel=ChannelModel(paths_file="rays.npz"), frames=1).save("rays.npz"),
    ):
        with pytest.raises(InputError, match="would replace the input"):
            call()
    assert files() == inputs
    write_recording("a.cf32", [np.ones(3)], 1e6)  # The protection ends with the job.
    assert len(open_recording("a.cf32")) == 3


def test_a_measurement_that_is_not_this_fits_input_stays_too(otsm, inputs):
    assert "no fit wrote" in otsm(*FIT, "pa_input=a.cf32", "pa_output=a.cf32", "output_dir=bench", status=1)
    assert files() == inputs


def test_a_config_that_is_not_the_runs_own_stays(otsm, no_plots):
    otsm(*SMALL, "output_dir=a")
    otsm(*SMALL, "output_dir=a", "batch_size=2")
    assert [yaml.safe_load(path.read_text())["batch_size"] for path in Path("a").glob("*.yaml")] == [2]
    edited = Path("a/config.yaml").read_text().replace("seed: 0", "seed: 7")
    Path("a/config.yaml").write_text(edited)
    for _ in range(2):
        assert "config.evaluate.yaml" in otsm(*SMALL, "output_dir=a")
    assert Path("a/config.yaml").read_text() == edited and len(list(Path("a").glob("*.yaml"))) == 2


def test_plot_keeps_to_its_own_plots(otsm, no_plots):
    for seed, folder in enumerate("ab"):
        otsm(*SMALL, f"seed={seed}", f"output_dir={folder}")
    for chosen in ("input=b", "inputs=[a,b]"):
        assert "plots these would replace" in otsm("plot", chosen, "output_dir=a", status=1)
    otsm("plot", "input=a/results.csv", "output_dir=a")


def test_what_a_killed_writer_left_goes_and_a_live_writers_file_stays(otsm):
    code = """
import sys
from pathlib import Path
from otsm_torch._scratch import scratch_for
with scratch_for(Path("tx[1].cf32")) as scratch:
    print(scratch.write_text("half"), flush=True)
    sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        write_recording("tx[1].cf32", [np.ones(3)], 1e6)
        assert len(list(Path().glob(".*.part"))) == 1
        writer.kill()
    elsewhere, old = (Path(f".tx[1].cf32.00000000-{writer.pid}-{digit * 16}.part") for digit in "01")
    for path in (elsewhere, old):
        path.touch()
    os.utime(old, (0, 0))
    write_recording("tx[1].cf32", [np.ones(3)], 1e6)
    assert list(Path().glob(".*.part")) == [elsewhere]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_stops_no_run(otsm, no_plots, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    Path("a").mkdir()
    Path("a/.results.lock").write_text("1\nanother-node\n")  # the marker of a job that was killed
    otsm(*SMALL, "output_dir=a")
    assert Path("a/results.csv").exists()
