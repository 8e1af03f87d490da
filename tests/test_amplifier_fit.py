import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch
from conftest import read_csv
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import known_amplifiers as known
from otsm_torch import ChannelModel, FrameFormat, InputError
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation import evaluate
from otsm_torch.link import AmplifierValues, PowerAmplifier
from otsm_torch.recordings import fit_amplifier, read_samples, write_recording
from otsm_torch.settings import PRESETS


@pytest.mark.parametrize(("delay", "gain"), [(0, 1), (37, 12 - 5j)])
def test_the_measured_amplifier(shared, delay, gain):
    x, y, test_x, test_y = (
        read_samples(shared / f"measured-pa/{a}_{b}.csv") for a in ("val", "test") for b in ("input", "output")
    )
    y, test_y = (gain * np.r_[np.zeros(delay), out] for out in (y, test_y))
    fit = fit_amplifier(x, y, 5, 8, (test_x, test_y))
    assert fit.nmse_db <= -30 and fit.measured.delay == delay


def test_a_known_amplifier_is_recovered_and_serves_a_link(otsm):
    x = torch.randn(1, 6000, dtype=torch.complex128)
    true = AmplifierValues(torch.tensor([[[1, 0, -0.03 + 0.02j], [0.1j, 0, 0]]], dtype=x.dtype), torch.tensor([99.0]))
    np.save("x.npy", x.numpy())
    np.save("y.npy", 3j * PowerAmplifier()(x, true).numpy()[0, 5:])
    otsm("fit-pa", "pa_input=x.npy", "pa_output=y.npy", "memory_depth=2", "order=3", "output_dir=pa")
    fit = json.loads(Path("pa/fit.json").read_text())
    assert fit["nmse_db"] < -35 and fit["delay_samples"] == pytest.approx(-5, abs=0.06) and Path("pa/fit.png").exists()
    for backoff in (3, 15):
        otsm(
            "evaluate",
            "scenario=0",
            "scenario.pa_model=pa/fit.json",
            f"scenario.pa_backoff_db={backoff}",
            "qam=64",
            "receivers=[lmmse]",
            "ebn0_db=[30]",
            "frames=4",
            f"output_dir={backoff}",
        )
    assert float(read_csv("3/results.csv")[0]["uncoded_ber"]) > 5 * float(read_csv("15/results.csv")[0]["uncoded_ber"])


def test_unrelated_or_short_measurements_are_refused():
    x, y = torch.randn(2, 2000, dtype=torch.complex128).numpy()
    with pytest.raises(InputError, match="does not follow"):
        fit_amplifier(x, y)
    with pytest.raises(InputError, match="Measure more"):
        fit_amplifier(x[:50], x[:50])


def drive(count=8000, seed=1):
    spectrum = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
    x = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(count)) < 0.1))
    return x / abs(x).max()


def amplified(x, seed=2):
    """A memory polynomial, with noise at -50 dB."""
    y = x - (0.22 - 0.15j) * x * abs(x) ** 2 + np.roll(0.05j * x - 0.03 * x * abs(x), 1)
    noise = np.random.default_rng(seed).normal(size=(len(x), 2)) @ [1, 1j]
    return y + noise * np.sqrt(np.mean(abs(y[x != 0]) ** 2) / 2) * 10**-2.5


def analysed(y, delay=0.0, turns=0.0, ppm=0.0, dc=0.0, image=0.0, inverted=False):
    """Sampled on the analyser's clock, from a dense copy of the period."""
    dense = scipy.signal.resample(y, 64 * len(y))
    places = 64 * (np.arange(len(y)) / (1 + 1e-6 * ppm) - delay)
    y = np.interp(places, np.arange(len(dense)), dense, period=len(dense))
    y = 3j * y * np.exp(2j * np.pi * turns * np.arange(len(y)) / len(y))
    y = y + image * y.conj() + dc * y.std()
    return y.conj() if inverted else y


def fitted(otsm, *settings):
    printed = otsm("fit-pa", *settings, "output_dir=pa")
    return json.loads(Path("pa/fit.json").read_text()), printed


def test_every_lag_is_fitted():
    x = drive()
    y = amplified(x) + 0.05 * np.roll(x * abs(x), 14)
    assert fit_amplifier(x, y, 16, 2).nmse_db < -49 < -42 < fit_amplifier(x, y, 4, 2).nmse_db


@settings(max_examples=6)
@given(
    st.floats(-300, 300),
    st.floats(-400, 400),
    st.floats(-150, 150),
    st.sampled_from([0, 0.05j, 2]),
    st.booleans(),
    st.booleans(),
)
def test_the_analyser_is_taken_out(delay, turns, ppm, dc, image, inverted):
    x = drive()
    fit = fit_amplifier(x, analysed(amplified(x), delay, turns, ppm, dc, 0.04 * image, inverted), 3, 3)
    found, (said,) = fit.measured, fit.details()["captures"]
    assert fit.nmse_db < -48 and found.inverted == inverted and fit.details()["sender_image_dbc"] is None
    assert found.clock_error_ppm == pytest.approx(ppm, abs=1) and found.carrier * len(x) == pytest.approx(
        turns, abs=0.1
    )
    assert said["analyser_image_dbc"] == (pytest.approx(-28, abs=0.5) if image else None)


def test_the_senders_faults_are_told_from_the_analysers():
    x = drive(16000)
    y = analysed(amplified(x + 0.03j * x.conj() + 0.1 * x.std()), dc=0.05, image=0.05)
    details = fit_amplifier(x, y, 3, 3).details()
    assert details["nmse_db"] < -48
    assert (details["sender_image_dbc"], details["sender_dc_dbc"]) == pytest.approx((-30.5, -20), abs=1)
    assert details["captures"][0]["analyser_image_dbc"] == pytest.approx(-26, abs=1)


def test_several_captures_share_one_model(otsm):
    for k, (level, faults) in enumerate([(0.6, (3.4, 0.2)), (1, (-20.7, -3, 30))]):
        x = level * drive(seed=k)
        np.save(f"x {k}.npy", x)
        np.save(f"y{k}.npy", (k + 1j) * analysed(amplified(x, k), *faults))
    fit, _ = fitted(otsm, "pa_input=[x 0.npy,x 1.npy]", "pa_output=[y0.npy,y1.npy]")
    assert fit["nmse_db"] < -48 and fit["kind"] == "memory_polynomial" and fit["input_peak"] == pytest.approx(1)
    assert "in pairs" in otsm("fit-pa", "pa_input=[x 0.npy,x 1.npy]", "pa_output=y0.npy", status=1)


def test_a_late_burst_at_another_rate_with_an_idle_tail(otsm):
    x = np.r_[drive(), np.zeros(4000)]
    y = analysed(scipy.signal.resample(amplified(x), 15000), turns=7, dc=0.1)
    silence = y.mean() + 1e-3 * np.random.default_rng(0).normal(size=1_400_000)
    write_recording("x.sigmf-meta", [x], 100e6)
    write_recording("y.sigmf-meta", [silence, y, silence[:999]], 125e6)
    fit, printed = fitted(otsm, "pa_input=x.sigmf-meta", "pa_output=y.sigmf-meta", "order=3")
    assert fit["nmse_db"] < -47 and fit["delay_samples"] == pytest.approx(1_120_000, abs=0.1)
    assert fit["sample_rate_hz"] == 100e6 and "5.833e+04 Hz" in printed and 1500 < fit["held_out_samples"] < 1700


@pytest.mark.parametrize(("warning", "swapped"), [("expands", True), ("no better than a plain gain", False)])
def test_a_doubtful_fit_is_not_recommended(otsm, warning, swapped):
    x = drive()
    np.save("x.npy", amplified(x) if swapped else x)
    np.save("y.npy", x if swapped else amplified(x) + 0.3 * drive(seed=5))
    printed = fitted(otsm, "pa_input=x.npy", "pa_output=y.npy", "order=3")[1]
    assert warning in printed and "Use it" not in printed


def test_each_kind_holds_more_than_the_last(otsm):
    x = known.ofdm(12000, 0)
    np.save("x.npy", x)
    np.save("y.npy", known.captured(known.sagging_supply(x), 0))
    plain, gmp, auto = (
        fitted(otsm, "pa_input=x.npy", "pa_output=y.npy", *more)[0]
        for more in (["kind=memory_polynomial"], ["kind=gmp"], ["steps=400"])
    )
    assert auto["kind"] == "neural" and auto["parameters"] <= 2750 and list(Path("pa").glob("events.*"))
    assert auto["nmse_db"] < gmp["nmse_db"] < plain["nmse_db"] - 0.5


@pytest.mark.parametrize("kind", ["memory_polynomial", "gmp", "neural"])
def test_a_fit_keeps_its_time_constants_in_the_link_and_passes_gradients(tmp_path, kind):
    """An echo of 60 ns, measured at 100 MHz, in a link that runs at 40 MHz."""
    x = known.ofdm(8000, 0)
    fit = fit_amplifier(
        x, x + 0.2j * np.roll(x, 6) - 0.02 * x * abs(x) ** 2, 8, 2, kind=kind, sample_rate_hz=100e6, steps=300
    )
    assert not fit.doubts()
    fit.model.save(tmp_path / "fit.json", {})
    scenario = replace(PRESETS["clean"], pa_model=tmp_path / "fit.json", pa_backoff_db=25)
    source = FrameSource(FrameFormat(), ChannelModel(), scenario)
    frames, radios = source.draw(1, 30), source.link.analogue.radios
    shaped = source.link.analogue.shape(source.modem.framer.assemble(frames.data)).requires_grad_()
    given, sent = radios.drive(shaped, frames.state), radios.transmit(shaped, frames.state)
    echo = torch.exp(-2j * torch.pi * 60e-9 * torch.fft.fftfreq(given.shape[1], 1 / 40e6))
    expected = torch.fft.ifft(torch.fft.fft(given) * (1 + 0.2j * echo)).detach()
    size = (sent.detach().norm() / expected.norm()).item()
    mismatch = (torch.fft.fft(sent.detach()).abs() - size * torch.fft.fft(expected).abs()).norm()
    assert mismatch < 0.02 * torch.fft.fft(sent.detach()).norm()
    sent.abs().square().sum().backward()
    assert shaped.grad.isfinite().all() and shaped.grad.norm() > 0
    results = evaluate(["lmmse", "oracle"], scenario=scenario, qam=64, ebn0_db=30, frames=1)
    assert [row["ber"] for row in results.rows()] == [0, 0]
    with pytest.raises(InputError, match="measure at a higher rate"):
        FrameSource(FrameFormat(sample_rate_hz=100e6), ChannelModel(), scenario)
