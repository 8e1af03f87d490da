"""A user's own waveform and layout."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import mine
import numpy as np
import pytest
import torch
from conftest import counts_in, evaluation_in, read_csv
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from otsm_torch import ChannelModel, FrameFormat, InputError
from otsm_torch.evaluation import Results, build_receiver, evaluate, evaluate_transmitter
from otsm_torch.frames import CyclicPrefix, Framer, Layout, Otfs, Waveform
from otsm_torch.learning import FrameDataset, Weights
from otsm_torch.link import FrameSource

OWN = ("waveform={_target_:mine.Chirp,rate:0.02}", "link.layout={_target_:mine.Midamble}")
INFORMED = ["single_tap", "lmmse", "mfgs", "vamp_em", "near_ml", "oracle"]


class Scattered(Layout):
    def rows(self, frame):
        return [0, *[None] * frame.zero_rows, *range(1, frame.data_rows)]


class Comb(CyclicPrefix):
    def reserved(self, frame):
        return np.arange(frame.data_rows) % 5 == 0

    def pilot_symbols(self, frame):
        return self.reserved(frame) * np.exp(1j * np.arange(frame.data_rows) ** 2)


def bler(receivers, frame, scenario=0, **settings):
    rows = evaluate(receivers, frame=frame, scenario=scenario, ebn0_db=20, frames=4, **settings).rows()
    return {row["receiver"]: row["bler"] for row in rows}


@given(
    st.sampled_from(["otsm", "otfs", "ofdm", "cp_ofdm", mine.Chirp]),
    st.sampled_from(["embedded", "cyclic_prefix", mine.Midamble, Scattered]),
    st.integers(3, 5),
    st.integers(0, 20),
)
def test_every_frame_is_a_linear_map_with_this_adjoint_plus_a_pilot(waveform, layout, guard_rows, prefix):
    frame = FrameFormat(12, 4, 1, guard_rows, prefix, code_rate="none", waveform=waveform, layout=layout)
    framer, count = Framer(frame), 4 * frame.data_rows
    matrix = framer.spread(torch.eye(count, dtype=torch.complex128).view(count, 4, -1))
    symbols, samples = torch.randn(2, count, dtype=matrix.dtype), torch.randn(2, frame.samples, dtype=matrix.dtype)
    assert_close(framer(symbols.view(2, 4, -1)), symbols @ matrix + framer.pilot)
    assert_close(framer.adjoint(samples).flatten(1), samples @ matrix.mH)
    assert_close(framer.data_power.double(), matrix.abs().square().sum(0))
    assert frame.mean_power == pytest.approx((framer.data_power + framer.pilot.abs() ** 2)[prefix:].mean().item())


@pytest.mark.parametrize("scenario", [1, "typical"])
@pytest.mark.parametrize("parts", [{"waveform": mine.Chirp}, {"layout": mine.Midamble}], ids=["waveform", "layout"])
def test_the_informed_receivers_take_it_on_both_links(parts, scenario):
    assert bler(INFORMED, FrameFormat(**parts), scenario) == dict.fromkeys(INFORMED, 0)


def test_the_practical_receivers_take_any_waveform_with_the_embedded_pilot():
    assert bler(["classical_hwic", "mtl_hwic"], FrameFormat(waveform=mine.Chirp), 4) == {
        "classical_hwic": 0,
        "mtl_hwic": 0,
    }


@pytest.mark.parametrize("layout", [Scattered, Comb, mine.Midamble])
def test_the_receivers_for_any_frame_take_scattered_data_and_pilots(layout):
    names = ["lmmse", "vamp_em", "oracle", *["pilot"] * (layout is not Scattered)]
    assert bler(names, FrameFormat(waveform="ofdm", layout=layout)) == dict.fromkeys(names, 0)


def test_any_waveform_can_have_a_cyclic_prefix():
    assert bler("single_tap", FrameFormat(waveform="otfs", layout="cyclic_prefix")) == {"single_tap": 0}


def test_a_copy_of_a_built_in_waveform_detects_as_well_as_it_does():
    class Copy(Otfs):
        pass

    own, built_in = (evaluate("vamp_em", waveform=each, ebn0_db=6, frames=4).rows()[0] for each in (Copy(), "otfs"))
    assert own["bit_errors"] == built_in["bit_errors"] > 0 and own["waveform"] == "Copy"
    assert FrameFormat(waveform=Otfs()) == FrameFormat(waveform=Waveform("otfs")) == FrameFormat(waveform="otfs")


def test_the_exhaustive_search_takes_even_scattered_data():
    frame = FrameFormat(3, 2, 1, 1, 0, code_rate="none", layout=Scattered)
    assert bler("ml_true", frame, channel=ChannelModel("awgn")) == {"ml_true": 0}


@pytest.mark.parametrize(
    ("name", "parts", "cause"),
    [
        ("mp", {"waveform": mine.Chirp}, "not Chirp"),
        ("mrc", {"waveform": mine.Chirp}, "not Chirp"),
        ("mfgs", {"layout": "cyclic_prefix"}, "cyclic prefix"),
        ("mfgs", {"layout": Scattered}, "one run of rows"),
        *((name, {"layout": mine.Midamble}, "layout Midamble") for name in ("cnn", "classical_hwic", "mtl_hwic")),
    ],
)
def test_a_receiver_that_cannot_take_a_frame_says_so(name, parts, cause):
    with pytest.raises(InputError, match=cause):
        build_receiver(name, FrameFormat(**parts))


@pytest.mark.parametrize(
    ("base", "methods", "cause"),
    [
        (Waveform, {"forward": lambda _, x: torch.fft.ifft(x)}, "gain of 0.135"),
        (Waveform, {"forward": lambda _, x: x}, "does not undo"),
        (Waveform, {"forward": lambda _, x: x.flatten(-2)}, "shape"),
        (Layout, {"rows": lambda _, frame: range(frame.delay_bins)}, "each of the data samples 0 to 54"),
        (Layout, {"pilot": lambda _, frame: [1, 2]}, r"shape \(64,\)"),
        (Layout, {"pilot": lambda _, frame: [np.nan] * 64}, "finite"),
    ],
)
def test_a_part_that_breaks_the_rules_is_refused(base, methods, cause):
    with pytest.raises(InputError, match=cause):
        FrameFormat(**{base.__name__.lower(): type("Wrong", (base,), methods)})


def test_an_unknown_name_or_another_kind_of_object_is_refused():
    with pytest.raises(InputError, match="Did you mean 'otsm'"):
        FrameFormat(waveform="otsn")
    with pytest.raises(InputError, match=r"Subclass \S*Layout"):
        FrameFormat(layout=mine.Chirp())


def test_a_frame_keeps_its_parts_through_copies_and_workers():
    frame = replace(FrameFormat(waveform=mine.Chirp(0.3), layout=mine.Midamble), qam=16)
    assert Framer(pickle.loads(pickle.dumps(frame))).waveform.rate == 0.3
    assert frame != replace(frame, waveform=mine.Chirp(0.2))
    item = FrameDataset(frame, ChannelModel("awgn"), 0, ebn0_db=100)[0]
    assert_close(item["received"], Framer(frame)(item["symbols"]), atol=1e-3, rtol=0)


def test_the_transmitters_measurements_leave_out_any_pilot():
    frame = FrameFormat(waveform=mine.Chirp, layout=mine.Midamble)
    rows = evaluate_transmitter("clean", frame=frame, frames=2).rows
    assert rows[-1]["waveform"] == "Chirp" and max(row["evm_db"] for row in rows) < -40


def test_evaluate_stores_only_the_description_and_holds_a_run_to_it(otsm):
    run = ("evaluate", *OWN, "receivers=[lmmse]", "ebn0_db=[4]", "frames=4", "output_dir=a")
    otsm(*run)
    frame = FrameFormat(waveform=mine.Chirp(0.02), layout=mine.Midamble)
    (row,) = counts_in("a")
    assert (row["waveform"], row["layout"]) == ("Chirp", "Midamble")
    assert int(row["bit_errors"]) == evaluate("lmmse", frame=frame, ebn0_db=4, frames=4).rows()[0]["bit_errors"]
    assert "Nothing was computed" in otsm(*run)
    assert "rate=0.5" in otsm(*run[:1], "waveform={_target_:mine.Chirp,rate:0.5}", *run[2:], status=1)
    otsm("plot", "inputs=[a]", "output_dir=b")
    with pytest.raises(InputError, match="only described"):
        FrameSource(Results.load("a").plan.cases[0].frame, ChannelModel(), 0)


def test_cases_and_config_files_name_them_too(otsm, no_plots):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/own.yaml").write_text(
        "link: {layout: {_target_: mine.Midamble}}\n"
        "cases: [{waveform: otfs}, {waveform: {_target_: mine.Chirp, rate: 1}}]"
    )
    otsm("evaluate", "--config-dir", "conf", "experiment=own", "receivers=[lmmse]", "frames=1", "output_dir=a")
    assert {row["case"] for row in read_csv("a/results.csv")} == {"waveform=otfs", "waveform=Chirp(rate:1)"}
    otsm("evaluate", "--config-dir", "a", "--config-name", "config", "output_dir=b")
    assert counts_in("a") == counts_in("b")


def test_dataset(otsm):
    otsm("dataset", *OWN, "frames=2", "output=a.npz")
    assert json.loads(str(np.load("a.npz")["settings"]))["frame"]["waveform"].startswith("mine.Chirp(")


def test_train_goes_on_and_ends_with_a_command_that_works(otsm, no_plots):
    short = ("trainer.batch_size=2", "trainer.validation_batches=1", "link.profile=awgn", "scenario=0", "output_dir=a")
    run = ("train", *OWN, "model=own", "model._target_=mine.WireModel", *short)
    otsm(*run, "trainer.max_steps=1")
    printed = otsm(*run, "trainer.max_steps=2", "resume=a")
    assert Weights.load("a/last.ckpt").recipe.frame.layout.startswith("mine.Midamble(")
    otsm(*evaluation_in(printed), "ebn0_db=[10]", "frames=2", "output_dir=b")
    assert [(row["receiver"], row["bit_errors"]) for row in counts_in("b")] == [("wire_model", "0"), ("oracle", "0")]


def test_the_built_in_model_trains_on_a_users_waveform(otsm):
    short = ("model.width=2", "trainer.max_steps=1", "trainer.batch_size=2", "trainer.validation_batches=1")
    assert "mine.Chirp" in " ".join(evaluation_in(otsm("train", OWN[0], *short, "output_dir=a")))
    assert "layout Midamble" in otsm("train", OWN[1], *short, "output_dir=b", status=1)
