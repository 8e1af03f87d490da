"""Total energy, goodput, and the bounds on the estimates."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
from conftest import DATA, read_csv
from matplotlib.figure import Figure

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.analysis.cramer_rao import fisher_information
from otsm_torch.evaluation import Results, evaluate
from otsm_torch.link import FrameSource

QUICK = {"scenario": 0, "frames": 4}


def test_the_papers_frames_have_these_overheads():
    assert FrameFormat().total_ebn0_db(0) == pytest.approx(1.45, abs=0.01)
    assert FrameFormat(max_delay=26).total_ebn0_db(0) == pytest.approx(10.5, abs=0.05)


def test_the_total_names_the_same_points_and_goodput_counts_the_blocks_that_pass():
    (row,) = evaluate("lmmse", total_ebn0_db=5.5, **QUICK).rows()
    (same,) = evaluate("lmmse", ebn0_db=row["ebn0_db"], **QUICK).rows()
    assert row["total_ebn0_db"] == same["total_ebn0_db"] == 5.5 and row["bit_errors"] == same["bit_errors"]
    assert 0 < row["block_errors"] < 40
    assert row["goodput"] == pytest.approx((40 - row["block_errors"]) * 336 / (4 * 4101))
    assert row["goodput_low"] < row["goodput"] < row["goodput_high"]
    with pytest.raises(InputError, match="both give the points"):
        evaluate("lmmse", esn0_db=1, total_ebn0_db=2)


@pytest.mark.parametrize(("axis", "says_so"), [("ebn0_db", True), ("total_ebn0_db", False)])
def test_a_plot_of_unequal_overheads_uses_the_total_or_says_that_it_does_not(axis, says_so):
    axes = Figure().subplots()
    evaluate("lmmse", **{axis: 4}, **QUICK).plot(axes, "goodput")
    assert "overheads" not in axes.get_xlabel()
    evaluate("lmmse", waveform="cp_ofdm", **{axis: 4}, **QUICK).plot(axes, "goodput")
    assert ("overheads differ" in axes.get_xlabel(), "Total" in axes.get_xlabel()) == (says_so, not says_so)
    assert {line.get_xdata()[0] for line in axes.lines} == {4}


@pytest.mark.parametrize("path", sorted(DATA.glob("v*/results.json")), ids=lambda path: path.parent.name)
def test_older_results_get_the_new_columns(path):
    for row in Results.load(path).rows():
        assert row["total_ebn0_db"] >= row["ebn0_db"]
        assert row["goodput"] == pytest.approx(row["spectral_efficiency"] * (1 - row["bler"]))


def test_the_command_compares_cases_at_equal_energy_with_the_receivers_that_fit(otsm):
    cases = "cases=[{waveform:afdm},{waveform:cp_ofdm,link:{layout:dmrs}}]"
    printed = otsm("evaluate", cases, "total_ebn0_db=[9]", "scenario=0", "frames=1", "output_dir=a")
    rows = read_csv("a/results.csv")
    assert {float(row["total_ebn0_db"]) for row in rows} == {9} and len({row["ebn0_db"] for row in rows}) == 2
    assert {row["receiver"] for row in rows} == {"vamp_em", "pilot", "unfolded", "oracle"}
    assert "Left out for this frame: classical_hwic, mtl_hwic" in printed and Path("a/goodput.pdf").exists()
    assert "embedded" in otsm("evaluate", "waveform=afdm", "receivers=[mtl_hwic]", "output_dir=b", status=1)


def bounds(channel, ebn0_db, **hardware):
    frame = FrameFormat(32, 16, code_rate="none")
    source = FrameSource(frame, channel, replace(SCENARIOS[0], **hardware))
    noise_variance = frame.noise_variance(ebn0_db)
    variances = fisher_information(source.link, source.draw(1, ebn0_db)).variances(noise_variance)
    return variances, noise_variance, frame


def test_the_bound_meets_its_closed_forms():
    """On a single path, a DC is the mean of K samples, and the noise variance their mean square."""
    variances, noise_variance, frame = bounds(ChannelModel("awgn"), 10)
    # The Tx DC would pass as the same constant, but for the carrier offset.
    assert variances["rx_dc_real"] == math.inf
    variances = bounds(ChannelModel("awgn"), 10, cfo_hz=1e6)[0]
    assert variances["rx_dc_real"] == pytest.approx(noise_variance / (2 * frame.samples), rel=0.1)
    assert variances["snr_db"] == pytest.approx((10 / math.log(10)) ** 2 / frame.samples, rel=0.5)


def test_the_estimates_lie_above_the_bound_and_inside_their_intervals(otsm):
    otsm("evaluate", "task=estimation", "receivers=[pilot,classical_hwic]", "ebn0_db=[20]", "frames=32", "output_dir=a")
    rows = {(row["quantity"], row["estimator"]): row for row in read_csv("a/estimation.csv")}
    for quantity in ("rx_iq_gain_db", "rx_dc_real", "tx_image_ratio"):
        row = rows[quantity, "classical_hwic"]
        low, rms, high, bound = (
            float(row[k]) for k in ("rms_error_low", "rms_error", "rms_error_high", "cramer_rao_bound")
        )
        assert low < rms < high and rms / 5 < bound < high, quantity
    assert not rows["cfo_hz", "classical_hwic"]["cramer_rao_bound"]
    assert float(rows["channel", "classical_hwic"]["nmse_db"]) < -20 < float(rows["channel", "pilot"]["nmse_db"]) < 0
