"""The OTFS literature's set-ups and detectors."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import read_csv
from matplotlib.figure import Figure
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.coding import FrameSource
from otsm_torch.detectors import BandedChannel, Mp, Mrc, Uamp
from otsm_torch.evaluation import Results, evaluate
from otsm_torch.link import Framer, Qam

EVA = ChannelModel(delays="profile", integer_delays=True, speed_kmh=500, carrier_hz=4e9)
USUAL = FrameFormat(64, 14, 2, 4, 0, False, code_rate="none", waveform="otfs", subcarrier_spacing_hz=15e3)


def rates(results, metric="ber"):
    return {row["receiver"]: row[metric] for row in results.rows()}


def test_the_spacing_sets_the_sample_rate():
    assert (USUAL.sample_rate_hz, replace(USUAL, waveform="cp_ofdm").sample_rate_hz) == (960e3, 900e3)
    with pytest.warns(UserWarning, match="sample_rate_hz has no effect"):
        replace(USUAL, sample_rate_hz=1e6)


def test_cp_ofdm_against_numpy():
    frame = FrameFormat(20, 7, guard_rows=4, waveform="cp_ofdm", code_rate="none")
    symbols = torch.randn(1, 7, 16, dtype=torch.complex128)
    blocks = np.fft.ifft(symbols[0].numpy(), norm="ortho")
    sent = Framer(frame)(symbols)
    assert_close(sent[0], torch.from_numpy(np.hstack([blocks[:, -4:], blocks]).ravel()))
    assert_close(Framer(frame).grid(sent)[:, :16].mT, symbols)


def test_cp_ofdm_meets_the_textbook_rayleigh_curve():
    frame, still = (
        FrameFormat(20, 1, 3, 4, waveform="cp_ofdm", code_rate="none"),
        ChannelModel("equal", integer_delays=True, speed_kmh=0),
    )
    found = evaluate("single_tap", frame=frame, channel=still, scenario=0, ebn0_db=10, frames=20000, batch_size=10000)
    assert rates(found)["single_tap"] == pytest.approx((1 - math.sqrt(10 / 11)) / 2, rel=0.04)


@pytest.mark.parametrize("name", ["mfgs", "ml", "classical_hwic"])
def test_receivers_that_need_guard_rows_refuse_cp_ofdm(name):
    with pytest.raises(InputError, match="cp_ofdm"):
        evaluate(name, waveform="cp_ofdm", ebn0_db=10, frames=1)


@pytest.mark.parametrize(("waveform", "blocks"), [("otfs", 7), ("otfs", 17), ("ofdm", 14), ("otsm", 8)])
def test_small_frames_of_any_length(waveform, blocks):
    names = [
        "single_tap",
        "lmmse",
        "mfgs",
        "vamp_em",
        "near_ml",
        "oracle",
        *["mp", "mrc", "uamp"] * (waveform != "ofdm"),
    ]
    frame = FrameFormat(12, blocks, waveform=waveform, code_rate="none")
    found = rates(evaluate(names, frame=frame, channel=ChannelModel(speed_kmh=50), scenario=0, esn0_db=40, frames=16))
    assert max(found.values()) < 0.005, found


def test_the_compensating_receivers_take_14_blocks():
    frame = FrameFormat(64, 14, waveform="otfs")
    assert rates(evaluate("classical_hwic", frame=frame, scenario=3, esn0_db=22, frames=8)) == {"classical_hwic": 0}


def test_esn0_as_the_axis(otsm, no_plots):
    run = ("evaluate", "waveform=otfs", "link.sequency_bins=14", "qam=16", "receivers=[lmmse]", "frames=4")
    assert "esn0_db" in otsm(*run, "esn0_db=[10,20]", "output_dir=a")
    otsm(*run, f"ebn0_db=[{10 - 10 * math.log10(2)}]", "output_dir=b")
    assert read_csv("a/results.csv")[0]["uncoded_ber"] == read_csv("b/results.csv")[0]["uncoded_ber"]
    axes = Results.load("a").plot(Figure().subplots(), "uncoded_ber")
    assert "E_s" in axes.get_xlabel() and list(axes.lines[0].get_xdata()) == [10, 20]


def small_system(waveform, blocks):
    """One frame, and its dense matrix from symbols to bins."""
    frame = FrameFormat(6, blocks, 1, 1, 0, False, code_rate="none", waveform=waveform)
    source = FrameSource(frame, ChannelModel("equal", paths=2, speed_kmh=2e4), SCENARIOS[0], dtype=torch.complex128)
    frames, transform = source.draw(1, 3), source.modem.framer.waveform
    channel = BandedChannel.from_time(source.link.channel.taps(frames.state.paths, frame.samples), frame, 0)
    units = torch.eye(5 * blocks, dtype=torch.complex128).view(1, -1, blocks, 5)
    matrix = transform.demodulate(channel(transform(units)))[0].flatten(1).T
    samples = channel.observed(frames.received, frame, 0)
    return frame, (samples, channel, frames.state.noise_variance), matrix, transform.demodulate(samples).flatten()


POINTS = Qam(4)(torch.tensor([0, 0, 0, 1, 1, 0, 1, 1]), torch.complex128)


@pytest.mark.parametrize(("waveform", "blocks"), [("otfs", 3), ("otsm", 4)])
def test_mp_against_its_definition_on_a_dense_matrix(waveform, blocks):
    frame, given, h, y = small_system(waveform, blocks)
    p = torch.full((*h.shape, 4), 0.25, dtype=torch.float64)
    for _ in range(3):
        mean = h * (p.cdouble() @ POINTS)
        variance = h.abs().square() - mean.abs().square()
        rest, noise = mean.sum(1, True) - mean, variance.sum(1, True) - variance + given[2]
        logs = -((y[:, None] - rest)[..., None] - h[..., None] * POINTS).abs().square() / noise[..., None]
        p = 0.4 * p + 0.6 * (logs.sum(0) - logs).softmax(2)
    detector = Mp(frame, rounds=3)
    ours = detector.qam.moments(*detector.estimate(*given))[0].flatten()
    assert_close(ours, logs.sum(0).softmax(1).cdouble() @ POINTS, atol=1e-4, rtol=0)


def test_uamp_against_its_definition_with_the_decomposition():
    frame, given, h, y = small_system("otfs", 3)
    u, values, v = torch.linalg.svd(h, full_matrices=False)
    phi, r, gains = values[:, None] * v, u.mH @ y, values.square()
    x, s, spread, noise = torch.zeros_like(r), 0, 1.0, given[2]
    for _ in range(4):
        p = phi @ x - spread * gains * s
        precision = 1 / (spread * gains + noise)
        s, variance = precision * (r - p), 1 / (gains * precision).mean()
        q = x + variance * (phi.mH @ s)
        misfit = (y - u @ (p + spread * gains * s)).abs().square().sum() + (noise * spread * gains * precision).sum()
        noise = misfit / len(y)
        x = (-(q[:, None] - POINTS).abs().square() / variance).softmax(1).cdouble() @ POINTS
        spread = 1 - x.abs().square().mean()
    estimates, error_variance = Uamp(frame, rounds=4).estimate(*given)
    assert_close((estimates.flatten(), error_variance.squeeze()), (q, variance), atol=1e-5, rtol=1e-5)


def test_mrc_on_the_frames_that_its_authors_code_was_run_on():
    """Their MATLAB function, in Octave, had a BER of 3.88e-3 on these frames."""
    found = evaluate(Mrc(USUAL), channel=EVA, scenario=0, esn0_db=14, frames=512)
    assert rates(found)["mrc"] == pytest.approx(3.88e-3, rel=0.05)


def test_the_soft_output_serves_a_decoder():
    frame = replace(USUAL, code_rate="1/2")
    rows = evaluate(["mp", "mrc", "uamp"], frame=frame, channel=EVA, scenario=0, esn0_db=10, frames=16).rows()
    assert all(row["ber"] < row["uncoded_ber"] / 3 for row in rows)
