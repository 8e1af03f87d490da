"""Frames that are trained with the receiver, and frames compared in energy and back-off."""

from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import evaluation_in, read_csv
from torch.testing import assert_close

from otsm_torch import PRESETS, SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation import Results, evaluate, evaluate_transmitter
from otsm_torch.frames import LearnedLayout, Modem
from otsm_torch.learning import Ranges, Weights
from otsm_torch.learning.built_in import UNFOLDED_MODEL
from otsm_torch.learning.stream import FrameStream
from otsm_torch.models import EndToEndModel

SMALL = FrameFormat(32, 16, layout="superimposed")


def uneven_model(**settings):
    model = EndToEndModel(32, width=2, rounds=2, **settings)
    with torch.no_grad():
        model.rows.data_db += 3 * torch.randn(32)
    return model


def test_the_stored_frame_is_the_one_that_was_trained():
    model = uneven_model(constellation=4)
    with torch.no_grad():
        model.points.coordinates += 0.1 * torch.randn(4, 2)
    trained, frame = model._trained_receiver(SMALL), model.sent_frame(SMALL)
    frames = FrameSource(frame, ChannelModel(), 2).draw(2, 10)
    assert_close(trained.modem(frames.message), Modem(frame)(frames.message), atol=1e-5, rtol=1e-4)
    with torch.no_grad():
        first, second = (receiver(frames.received).llrs for receiver in (trained, model.receiver(frame)))
    assert (first - second).norm() < 0.01 * second.norm() and frame.mean_power == pytest.approx(1)


@pytest.mark.parametrize("scenario", ["4", "cheap"])
def test_each_loss_reaches_the_frame_through_the_link(scenario):
    model, stream = (
        uneven_model(constellation=4),
        FrameStream(SMALL, ChannelModel(), PRESETS[scenario], Ranges(qams=(4,)), 0, "training"),
    )
    for name, loss in model.losses(stream.batch(0, 2)).items():
        learned = model.rows.pilot_db, model.rows.data_db, model.points.coordinates
        assert all(0 < each.norm() < torch.inf for each in torch.autograd.grad(loss, learned, retain_graph=True)), name


@pytest.mark.parametrize("name", ["papr", "aclr"])
def test_a_penalty_evens_out_the_rows(name):
    model, stream = uneven_model(), FrameStream(SMALL, ChannelModel(), SCENARIOS[4], Ranges(qams=(4,)), 0, "training")
    model.losses(stream.batch(0, 8))[name].backward()
    assert model.rows.data_db.grad @ (model.rows.data_db - model.rows.data_db.mean()) > 0


def test_receivers_that_are_told_the_channel_know_each_rows_power():
    frame = FrameFormat(32, 16, qam=16, layout=LearnedLayout([-8] * 32, [-4, 4] * 16))
    assert Modem(frame).framer.data_power[5:7].tolist() == pytest.approx(
        frame.symbol_energy * np.array([0.2736, 1.7264]), rel=1e-3
    )
    rows = evaluate(["lmmse", "oracle"], frame=frame, scenario=0, ebn0_db=30, frames=2).rows()
    assert [row["ber"] for row in rows] == [0, 0]


@pytest.mark.parametrize("name", ["learned", "learned_eva_delays"])
def test_a_shipped_frame_comes_from_the_shipped_receiver_and_fills_the_band(name):
    weights = Weights.load(UNFOLDED_MODEL.shipped.parents[1] / "frames" / f"{name}.safetensors")
    frame = FrameFormat(layout=name, max_delay=weights.recipe.frame.max_delay)
    assert frame.max_delay == (26 if "eva" in name else 4) and frame.spectral_efficiency > 0.95
    assert weights.recipe.init == Weights.load(UNFOLDED_MODEL.shipped).digest
    with pytest.raises(InputError, match="delay_bins=64"):
        FrameFormat(32, layout=name)


def test_a_learned_frame_is_trained_stored_plotted_and_evaluated(otsm, no_plots):
    link = ("link.delay_bins=32", "link.sequency_bins=16", "qam=16")
    short = ("trainer.max_steps=2", "trainer.batch_size=2", "trainer.validation_batches=1", "model.rounds=2")
    printed = otsm("train", "experiment=end_to_end", *link, *short, "model.constellation=16", "output_dir=a")
    moved_db = LearnedLayout.load("a").data_db.abs().max()
    assert Path("a/frame.png").exists() and 0.03 < moved_db < 0.2
    otsm(*evaluation_in(printed), "frames=1", "ebn0_db=[25]", "output_dir=b")
    results = Results.load("b")
    assert [row["ber"] for row in results.rows()] == [0, 0] and len(results.plan.cases[0].frame.constellation) == 16
    assert results.rows()[0]["layout"] == "LearnedLayout"
    Path("cut.safetensors").write_bytes(Path("a/weights.safetensors").read_bytes()[:999])
    for path, cause in (
        (UNFOLDED_MODEL.shipped, "no learned frame"),
        ("cut.safetensors", "not a whole"),
        ("no/run", "no file"),
    ):
        assert cause in otsm("evaluate", f"link.layout={path}", status=1)
    assert "superimposed" in otsm("train", "experiment=end_to_end", "link.layout=unique_word", status=1)


def test_the_net_gain_adds_the_savings_in_energy_and_back_off(otsm, no_plots):
    cases = "cases=[{label:single,waveform:dft_s_ofdm},{label:ofdm,waveform:cp_ofdm,link.layout:dmrs}]"
    link = ("link.sequency_bins=14", "scenario=0", "scenario.pa_kind=rapp", "link.profile=awgn", "link.code_rate=none")
    run = (
        "evaluate",
        cases,
        *link,
        "receivers=[lmmse]",
        "total_ebn0_db=[2,8]",
        "frames=4",
        "loss.metric=ber",
        "loss.target=0.05",
    )
    otsm(*run, "net_gain_over=ofdm", "output_dir=a")
    single, ofdm = ({k: float(v) for k, v in row.items() if k.endswith("_db")} for row in read_csv("a/net_gain.csv"))
    savings = [ofdm[key] - single[key] for key in ("total_ebn0_db", "output_backoff_db")]
    assert (
        single["net_gain_db"] == pytest.approx(sum(savings), abs=1e-3) and ofdm["net_gain_db"] == 0 and savings[1] > 1
    )
    case = Results.load("a").plan.cases[1]
    rows = evaluate_transmitter(
        case.scenario, frame=case.frame, waveforms="cp_ofdm", backoff_db=np.arange(2, 8, 0.5), frames=8
    ).rows
    nearest = min(rows, key=lambda row: abs(row["output_power_db"] + ofdm["output_backoff_db"]))
    assert min(nearest["aclr_lower_db"], nearest["aclr_upper_db"]) == pytest.approx(30, abs=0.7)
    assert "single, ofdm" in otsm(*run, "net_gain_over=other", status=1)
