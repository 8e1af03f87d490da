import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch
from conftest import DATA

from benchmarks import known_amplifiers as known
from otsm_torch import ChannelModel, FrameFormat, InputError
from otsm_torch.amplifiers import Quality, fit_amplifier, fit_predistorter
from otsm_torch.amplifiers.signals import probe_of
from otsm_torch.evaluation import evaluate, evaluate_transmitter
from otsm_torch.impairments import AmplifierModel, Predistorter
from otsm_torch.impairments.predistorter import cancel_peaks
from otsm_torch.learning.stream import FrameStream, Ranges
from otsm_torch.recordings import read_samples
from otsm_torch.settings import PRESETS

# Made by `fit-pa scenario=cheap scenario.pa_backoff_db=10 kind=neural` and `fit-dpd bandwidth_hz=12.5e6`.
STORED = DATA / "v2"
CHEAP = replace(PRESETS["cheap"], dpd=STORED / "dpd.json", pa_backoff_db=10)


def decibels(part, whole):
    return 10 * np.log10(np.mean(abs(part) ** 2) / np.mean(abs(whole) ** 2))


def looped(predistorter, x):
    return predistorter(torch.from_numpy(np.pad(x, 3000, "wrap"))[None])[0, 3000:-3000].numpy()


def test_two_rounds_on_an_amplifier_behind_a_mixer():
    x, fresh, amplifier = known.ofdm(16000, 0), known.ofdm(60000, 1), known.behind_a_mixer
    drives, outputs, aclrs = [x], [], []
    for k, steps in enumerate((250, 600)):
        outputs.append(known.captured(amplifier(drives[-1]), k))
        fit = fit_amplifier(drives, outputs, kind="neural" if k else "gmp", sample_rate_hz=100e6, steps=steps)
        predistorter = fit_predistorter(fit, bandwidth_hz=20e6, second=fit, steps=steps).predistorter
        drives.append(looped(predistorter, x))
        sent = amplifier(drive := looped(predistorter, fresh))
        aclrs.append(known.aclr_db(sent))
    assert known.aclr_db(amplifier(fresh)) < 30 and aclrs[0] > 40 and aclrs[1] > 55
    assert abs(drive).max() <= abs(x).max() < abs(fresh).max() and -2 < decibels(sent, amplifier(fresh)) < 0
    error = sent * np.vdot(fresh, fresh) / np.vdot(fresh, sent) - fresh
    assert decibels(error.mean(), fresh) < -50 and decibels(np.mean(error * fresh), fresh.var()) < -50


@pytest.mark.parametrize(("limit", "loss"), [(None, 4.0), (1.9, 1.9)])
def test_the_gain_keeps_the_peak_unless_that_costs_too_much(limit, loss):
    x, rapp = known.ofdm(8000, 0), lambda x: x / (1 + abs(x / 0.55) ** 4) ** 0.25
    fit = fit_amplifier(x, rapp(x), 0, 8, sample_rate_hz=100e6)
    found = fit_predistorter(fit, kind="memory_polynomial", max_power_loss_db=limit, second=fit, steps=150)
    sent = rapp(looped(found.predistorter, x))
    assert -decibels(sent, rapp(x)) == pytest.approx(loss, abs=0.25)
    assert -1 < decibels(abs(sent).max(), abs(rapp(x)).max()) < 0


def test_distortion_of_the_i_and_q_paths_is_modelled_and_cancelled(tmp_path):
    """Each path compresses on its own, which no function of the magnitude can undo."""

    def amplifier(x):
        return np.tanh(0.9 * x.real) + 1j * np.tanh(0.9 * x.imag)

    x, fresh = known.ofdm(44000, 0), known.ofdm(20000, 1, 0.28)
    with pytest.warns(UserWarning, match="lower along I and Q"):
        fit = fit_amplifier(x, amplifier(x), kind="neural", sample_rate_hz=100e6, steps=300)
    assert fit.model.behaviour.has_iq_network and fit.nmse_db < -48
    assert abs(fit.model.behaviour.core(torch.zeros(1, 300) + 0j)).max() < 1e-7
    fit.save(tmp_path)
    with pytest.warns(UserWarning, match="doubtful fit"):
        fit_predistorter(tmp_path, second=tmp_path, max_power_loss_db=None, steps=300).save(tmp_path)
    assert known.aclr_db(amplifier(looped(Predistorter.load(tmp_path), fresh))) > known.aclr_db(amplifier(fresh)) + 11


@pytest.mark.parametrize(("kind", "most"), [("neural", 450), ("neural", 200), ("neural", 900), ("gmp", 300)])
def test_a_predistorter_fills_its_budget_of_parameters(kind, most):
    amplifier = AmplifierModel.load(STORED)
    make = partial(fit_predistorter, amplifier, known.ofdm(6000, 0, 0.2), kind=kind, second=amplifier, steps=1)
    assert 0.8 * most < make(max_parameters=most).details()["parameters"] <= most
    with pytest.raises(InputError, match="smallest predistorter"):
        make(max_parameters=20)


def test_the_probe_is_new_and_like_the_signal():
    """The signal has lower peaks than noise of its spectrum."""
    x = cancel_peaks(torch.from_numpy(known.ofdm(20000, 0))[None], 0.6, 0.2)[0].numpy()
    probe = probe_of(x, 80000, np.random.default_rng(0))
    assert known.aclr_db(probe) > 80 and abs(decibels(probe, x)) < 0.3
    assert np.quantile(abs(probe), 0.999) < 0.66 < np.quantile(abs(known.ofdm(20000, 0)), 0.999)
    assert abs(scipy.signal.correlate(probe[20000:], x)).max() < 0.1 * np.vdot(x, x).real


def test_cancelled_peaks_stay_in_the_channel():
    x = known.ofdm(20000, 0)
    cancelled = cancel_peaks(torch.from_numpy(x)[None], 0.7, 0.2)[0].numpy()
    assert abs(x).max() > 0.85 and abs(cancelled).max() < 0.705 and known.aclr_db(cancelled) > 100


def test_the_figures_match_closed_forms():
    x = known.ofdm(2**16, 0)
    neighbour = known.ofdm(2**16, 1) * np.exp(0.4j * np.pi * np.arange(2**16))
    quality = Quality.of(2j * (x + 0.01 * neighbour + 0.03 * known.ofdm(2**16, 2)), x, x, 0.2)
    assert quality.aclr_upper_dbc == pytest.approx(-40, abs=0.2) and quality.aclr_lower_dbc < -90
    assert (quality.evm_percent, quality.nmse_db, quality.power_db) == pytest.approx((3, -30, 6.02), abs=0.1)


def test_the_commands(otsm, monkeypatch):
    monkeypatch.setattr("otsm_torch.amplifiers.predistortion._SECOND_STEPS", 150)
    x = known.ofdm(8000, 0) * 100
    for name, samples in (("x", x), ("y", known.captured(known.doherty(x / 100), 0))):
        samples.astype("<c8").tofile(f"{name}.cf32")
    otsm("fit-pa", "pa_input=x.cf32", "pa_output=y.cf32", "kind=gmp", "output_dir=pa")
    train = "fit-dpd", "amplifier=pa", "input=x.cf32", "steps=100", "output_dir=dpd"
    assert "sample_rate_hz=100e6" in otsm(*train, status=1)
    assert "set bandwidth_hz=2e+07" in otsm(*train, "sample_rate_hz=100e6", "bandwidth_hz=5e6", status=1)
    assert not Path("dpd").exists()
    shutil.copy("x.cf32", "probe.cf32")
    assert "did not write" in otsm(*train[:-1], "output_dir=.", status=1)
    printed = otsm(*train, "sample_rate_hz=100e6", "bandwidth_hz=20e6", "kind=polynomial")
    said = json.loads(Path("dpd/dpd.json").read_text())
    assert "Simulated" in printed and "second model" in printed and said["parameters"] <= 1000
    assert said["simulated"]["second_after"] != said["simulated"]["after"]
    assert Path("dpd/dpd.png").exists() and list(Path("dpd").glob("events.*"))
    assert len(read_samples("dpd/probe.cf32")) >= 2**17 and abs(read_samples("dpd/probe.cf32")).max() <= abs(x).max()
    otsm("predistort", "dpd=dpd", "input=x.cf32", "sample_rate_hz=100e6", "output=u.cf32")
    u = read_samples("u.cf32")
    assert len(u) == len(x) and abs(u).max() <= abs(x).max() and decibels(u - x, x) < -12


@pytest.mark.parametrize(("rate", "error_db"), [(40, -100), (120, -45), (30, -35)])
def test_a_recording_is_predistorted_in_pieces_and_at_any_rate(otsm, rate, error_db):
    predistorter = Predistorter.load(STORED)
    x = scipy.signal.resample(known.ofdm(100_000, 0, predistorter.rms), 80_000) * scipy.signal.windows.tukey(
        80_000, 0.02
    )
    np.save("x.npy", scipy.signal.resample(x, 2000 * rate))
    otsm("predistort", f"dpd={STORED}", "input=x.npy", f"sample_rate_hz={rate}e6", "output=u.sigmf-meta")
    whole = scipy.signal.resample(predistorter(torch.from_numpy(x)[None])[0].numpy(), 2000 * rate)
    assert decibels(read_samples("u.sigmf-meta") - whole, whole) < error_db


def test_a_wrong_rate_or_level_is_named(otsm):
    np.save("x.npy", known.ofdm(20000, 0, rms=1))
    run = "predistort", f"dpd={STORED}", "input=x.npy", "output=u.cf32"
    assert "needs about 5" in otsm(*run, "sample_rate_hz=10e6", status=1) and not Path("u.cf32").exists()
    assert "stronger than the amplifier can send" in otsm(*run)
    assert "needs the analogue link" in otsm("evaluate", f"scenario.dpd={STORED}", status=1)


def test_transmit_takes_a_predistorter(otsm):
    Path("sent").write_bytes(content := np.random.default_rng(0).bytes(1000))
    assert "4e+07 samples" in otsm("transmit", "input=sent", "output=tx.sigmf-meta", f"dpd={STORED}")
    sent = AmplifierModel.load(STORED)(torch.from_numpy(read_samples("tx.sigmf-meta"))[None])[0].numpy()
    assert Quality.of(sent, sent, sent, 12.5 / 40).aclr_dbc < -50
    np.save("rx.npy", sent)
    otsm("receive", "input=rx.npy", "sample_rate_hz=40e6", "output=got")
    assert Path("got").read_bytes() == content


def test_the_link_takes_networks_of_i_and_q():
    scenario = replace(PRESETS["clean"], pa_model=DATA / "v3", dpd=DATA / "v3", pa_backoff_db=12)
    rows = evaluate(
        ["lmmse", "oracle"], scenario=scenario, frame=FrameFormat(sample_rate_hz=16e6), ebn0_db=20, frames=1
    )
    assert [row["ber"] for row in rows.rows()] == [0, 0]


def test_the_link_takes_a_predistorter():
    without, (*_, predistorted) = (
        evaluate_transmitter(scenario, waveforms="otsm", backoff_db=12, frames=2).rows
        for scenario in (replace(CHEAP, dpd=None), CHEAP)
    )
    assert without[-1]["aclr_lower_db"] < 32 and predistorted["aclr_lower_db"] > 45
    assert 0 < without[-1]["output_power_db"] - predistorted["output_power_db"] < 2.5
    rows = evaluate(["lmmse", "oracle", "mtl_hwic"], scenario=CHEAP, ebn0_db=16, frames=2).rows()
    assert [row["ber"] for row in rows] == [0, 0, 0]


def test_training_frames_keep_the_predistorters_transmitter():
    state = FrameStream(FrameFormat(), ChannelModel(), CHEAP, Ranges(), 0, "train").batch(0, 3).frames.state
    assert (state.impairments.tx.iq_gain_db == 1).all() and state.impairments.rx.iq_gain_db.std() > 0


def test_a_run_is_not_continued_with_another_predistorter(otsm, no_plots):
    shutil.copy(STORED / "dpd.json", ".")
    run = (
        "evaluate",
        "scenario=cheap",
        "scenario.dpd=dpd.json",
        "receivers=[pilot]",
        "ebn0_db=[9]",
        "frames=1",
        "output_dir=a",
    )
    otsm(*run)
    replace(Predistorter.load("dpd.json"), threshold=0.5).save(Path("dpd.json"), {})
    assert "dpd.json" in otsm(*run, status=1)
