"""Calibration, and the receiver's ways with frames that the first attempt loses."""

import json
import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from conftest import DATA, read_csv
from test_transfer import report, samples_of, send

from otsm_torch import PRESETS, SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation import build_receiver, evaluate
from otsm_torch.formats import write_recording
from otsm_torch.receivers import Calibration, HwicReceiver, calibrate_link

pytestmark = pytest.mark.filterwarnings("ignore:This link lies outside")
SMALL, DENSE = FrameFormat(64, 16), FrameFormat(qam=64, code_rate="3/4")
LINK = ("link.sequency_bins=16",)
STORED = DATA / "v1/calibration.safetensors"


@cache
def calibrated(name, scenario):
    return calibrate_link(build_receiver(name, SMALL), scenario, frames=12)


@pytest.mark.parametrize(("name", "method"), [("classical_hwic", "least_squares"), ("mtl_hwic", "networks")])
def test_it_finds_the_radios_faults_from_the_samples_alone(name, method):
    found = calibrated(name, "cheap")
    assert (found.report.method, found.report.held_out_frames) == (method, 3) and found.report.gain_db > 5
    turns = np.linspace(-0.5, 0.5, 5) * np.pi  # a sample, over the signal's band
    branch = 10 ** (-1 / 20) * np.exp(0.2j * turns)
    wanted = -(1 - branch * np.exp(-4j * np.pi / 180)) / (1 + branch * np.exp(-4j * np.pi / 180))
    response = np.exp(-1j * turns[:, None] * np.arange(-2, 3)) @ torch.view_as_complex(found.rx_image).numpy()
    assert abs(response - wanted).max() < 0.015
    assert torch.view_as_complex(found.leak).item() == pytest.approx(0.1j * SMALL.mean_power**0.5, abs=0.015)


def test_it_learns_an_rx_amplifier():
    assert calibrated("classical_hwic", replace(PRESETS["clean"], lna_backoff_db=6)).report.gain_db > 2


def test_good_radios_get_an_empty_one():
    found = calibrate_link(HwicReceiver(SMALL), "clean", frames=8, esn0_db=14)
    assert found.empty and "gained nothing" in str(found.report)


def test_a_stored_one_removes_the_floor():
    link = {"scenario": "cheap", "frame": FrameFormat(qam=256, code_rate="5/8"), "ebn0_db": 24, "frames": 3}
    without, with_it = (evaluate("classical_hwic", calibration=file, **link).rows()[0] for file in (None, STORED))
    assert without["bler"] > 0.3 and with_it["bler"] == 0


@pytest.mark.usefixtures("no_plots")
def test_the_commands(otsm):
    printed = otsm(
        "calibrate", *LINK, "scenario=cheap", "frames=4", "receiver=classical_hwic", "output=my radio.safetensors"
    )
    assert "calibration gained" in printed and "no effect" not in printed
    run = (
        "evaluate",
        *LINK,
        "receivers=[classical_hwic]",
        "calibration=my radio.safetensors",
        "frames=1",
        "ebn0_db=[9]",
    )
    otsm(*run, "scenario=cheap", "output_dir=out")
    assert read_csv("out/results.csv")[0]["frames"] == "1"
    assert "for 2 samples a symbol" in otsm(*run, "output_dir=other", status=1)
    Calibration.load(STORED).save("my radio.safetensors")
    assert "another config" in otsm(*run, "scenario=cheap", "output_dir=out", status=1)
    assert "no model to calibrate" in otsm("calibrate", "receiver=pilot", "output=x", status=1)


def through_the_script(shared, sent, preset, esn0_db):
    script = runpy.run_path(str(shared / "reference/analogue_radio.py"))
    samples = script["capture"](sent, script["PRESETS"][preset], esn0_db, np.random.default_rng(3))
    write_recording("rx.sigmf-meta", [samples], 20e6)


def test_256_qam_over_a_band_limited_channel(otsm, shared):
    content, sent = send(otsm, 8000, "qam=256", "link.code_rate=13/16")
    through_the_script(shared, sent, "road", 36)
    otsm("receive", "input=rx.sigmf-meta", "output=got", "link.code_rate=13/16")
    assert Path("got").read_bytes() == content and report()["calibration"] is None


def test_receive_calibrates_itself_on_the_frames_that_decode(otsm, shared):
    _, easy = send(otsm, 800, *LINK, "link.code_rate=5/8")
    _, hard = send(otsm, 1700, *LINK, "qam=256", "link.code_rate=5/8")
    through_the_script(shared, np.r_[hard, easy], "road_cheap", 36)
    run = ("input=rx.sigmf-meta", *LINK, "link.code_rate=5/8", "receiver=classical_hwic")
    printed = otsm("receive", *run, "output=got")
    found = report()["calibration"]
    assert (
        "calibrated itself" in printed and found["frames_recovered"] > 0 and found["after_db"] < found["before_db"] - 3
    )
    assert report()["measurements"]["rx_iq_phase_deg"] == pytest.approx(-8, abs=1)


def test_a_calibration_from_a_recording_serves_compensate_and_a_wrong_one_does_no_harm(otsm):
    content, _ = send(otsm, 500, *LINK)
    otsm(
        "impair",
        "input=tx.sigmf-meta",
        "output=rx.sigmf-meta",
        "scenario=clean",
        "scenario.rx_iq_skew=0.2",
        "link.profile=awgn",
        "scenario.cfo_hz=6e4",
        "esn0_db=40",
    )
    run = ("input=rx.sigmf-meta", *LINK, "receiver=classical_hwic")
    otsm("calibrate", *run, "output=radio")
    errors = []
    for calibration in ("null", "radio"):
        otsm("compensate", *run, f"calibration={calibration}", "output=clean.sigmf-meta")
        sent, found = samples_of("tx.sigmf-meta"), samples_of("clean.sigmf-meta")
        taps = np.stack([np.roll(sent, lag) for lag in range(-4, 5)], 1)[1000:1500]
        errors.append(np.linalg.lstsq(taps, found[1000:1500])[1][0])
    assert errors[1] < errors[0] / 10
    wrong = Calibration.load("radio")
    wrong.rx_image[0] += 3
    wrong.save("wrong")
    otsm("receive", *run, "calibration=wrong", "output=got")
    assert Path("got").read_bytes() == content


def test_a_subclass_is_calibrated_and_stays_itself():
    class Counting(HwicReceiver):
        def __init__(self, frame):
            super().__init__(frame)
            self.calibrated = []

        def forward(self, samples):
            self.calibrated.append(self.calibration is not None)
            return super().forward(samples)

    mine = Counting(SMALL)
    evaluate([mine], frame=SMALL, scenario="cheap", calibration=STORED, ebn0_db=15, frames=1)
    assert mine.calibrated == [True] and mine.calibration is None


def test_a_fit_that_loses_the_channel_still_reports_numbers():
    noise = torch.randn(4, SMALL.samples, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    frames = FrameSource(SMALL, ChannelModel(), replace(SCENARIOS[4], pa_backoff_db=-8)).draw(4, 14)
    analysis = build_receiver("mtl_hwic", SMALL, extra_rounds=0).analyse(torch.cat([noise, frames.received]))
    assert all(value.isfinite().all() for value in vars(analysis.estimates).values())


def test_a_bad_file_is_refused(tmp_path):
    whole, path = STORED.read_bytes(), tmp_path / "bad"
    tensors = safetensors.torch.load(whole)

    def stamped(tensors, **changes):
        header = {"format": "otsm_torch.calibration", "version": 1, "oversampling": 2, "report": {}} | changes
        return safetensors.torch.save(tensors, {"otsm_torch": json.dumps(header)})

    for content, words in (
        (whole[:-9], "cut off"),
        ((DATA / "v1/weights.safetensors").read_bytes(), "not an otsm_torch calibration"),
        (stamped(tensors, version=2), "Upgrade"),
        (stamped(tensors, oversampling=0), "oversampling is 0"),
        (stamped(tensors | {"leak": torch.full((1, 2), torch.nan)}), "out of range"),
        (stamped({"leak": tensors["leak"]}), "damaged"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            Calibration.load(path)


@pytest.mark.parametrize(
    ("frame", "scenario", "ebn0_db"),
    [
        (DENSE, SCENARIOS[3], 22),
        (FrameFormat(qam=16), replace(SCENARIOS[4], pa_backoff_db=3), 19),
        (FrameFormat(qam=16), replace(SCENARIOS[2], timing_offset=0.55), 16),
    ],
)
def test_the_classical_receiver_has_no_floor_here(frame, scenario, ebn0_db):
    frames = FrameSource(frame, ChannelModel(), scenario).draw(6, ebn0_db)
    assert torch.equal(HwicReceiver(frame)(frames.received).bits, frames.message)
