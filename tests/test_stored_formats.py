"""Files of each format version. Every later release must open them, so they are never made again."""

import json
import shutil
from pathlib import Path

import mine
import numpy as np
import pytest
import torch
from conftest import DATA, counts_in

from benchmarks import known_amplifiers as known
from otsm_torch import FrameFormat
from otsm_torch.evaluation import Results, evaluate
from otsm_torch.evaluation.same_run import plan_difference
from otsm_torch.impairments import Predistorter
from otsm_torch.learning import Weights, learned_receiver
from otsm_torch.link import AmplifierModel
from otsm_torch.recordings import open_recording

V1 = DATA / "v1"


@pytest.mark.parametrize("name", ["weights.safetensors", "last.ckpt"])
def test_weights_and_checkpoints(name):
    assert Weights.load(V1 / name).steps == 2
    samples = torch.from_numpy(open_recording(V1 / "recording.sigmf-meta").read(264, 4101))[None]
    assert learned_receiver(FrameFormat(), V1 / name)(samples).passed.all()


@pytest.mark.parametrize("experiment", [(), ("experiment=mtl_hwic",)])
def test_a_checkpoint_resumes(otsm, experiment):
    otsm(
        "train",
        *experiment,
        f"resume={V1 / 'last.ckpt'}",
        "model.width=2",
        "trainer.batch_size=2",
        "trainer.max_steps=3",
        "trainer.validation_batches=1",
        "output_dir=a",
    )
    assert Weights.load("a").steps == 3


def test_results_and_the_frames_behind_them(otsm):
    shutil.copy(V1 / "results.json", ".")
    Results.load(".").save(Path("old"))
    otsm("evaluate", "link=small", "receivers=[ml]", "ebn0_db=[6]", "frames=200", "output_dir=new")
    assert counts_in("old") == counts_in("new")


def test_a_folder_of_results_resumes(otsm, no_plots):
    shutil.copy(V1 / "results.json", ".")
    otsm("evaluate", "link=small", "receivers=[ml]", "ebn0_db=[6]", "frames=200", "output_dir=.")
    assert Results.load(".").counts == Results.load(V1).counts


def test_a_recording(otsm):
    otsm("receive", f"input={V1 / 'recording.sigmf-meta'}", "output=got")
    assert Path("got").read_text() == "Sent by release 0.1.\n"


@pytest.mark.parametrize(
    ("version", "amplified", "predistorted"),
    [("v2", 0.199925 + 0.025979j, 0.155251 + 0.019331j), ("v3", 0.199990 + 0.026893j, 0.172994 + 0.023120j)],
)
def test_a_network_gives_the_samples_that_it_gave(version, amplified, predistorted):
    x = torch.from_numpy(known.ofdm(2000, 0, 0.25))[None]
    found = [kind.load(DATA / version)(x)[0, 1000].item() for kind in (AmplifierModel, Predistorter)]
    assert found == pytest.approx([amplified, predistorted], abs=2e-6)


def test_an_amplifier_fit():
    assert AmplifierModel.load(V1).coefficients[0, 2].real == pytest.approx(-0.075 / 0.95, abs=0.01)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("fit.json", "evaluate scenario.pa_model=fit.json"),
        ("recording.sigmf-meta", "receive input=recording.sigmf-meta output=x"),
    ],
)
def test_a_newer_version_gets_a_clear_message(otsm, name, command):
    shutil.copy(V1 / "recording.sigmf-data", ".")
    Path(name).write_text(json.dumps(json.loads((V1 / name).read_text())).replace('"version": 1', '"version": 99'))
    assert "Upgrade otsm_torch" in otsm(*command.split(), status=1)


def test_version_1_of_a_fit_takes_a_predistorter(otsm):
    np.save("x.npy", known.ofdm(6000, 0, AmplifierModel.load(V1).input_peak / 3.5))
    assert "no second model" in otsm(
        "fit-dpd", f"amplifier={V1}", "input=x.npy", "sample_rate_hz=1e8", "steps=60", "output_dir=a"
    )
    figures = json.loads(Path("a/dpd.json").read_text())["simulated"]
    assert figures["after"]["aclr_dbc"] < figures["before"]["aclr_dbc"] - 3


def test_version_2_of_a_fit_with_its_predistorter():
    amplifier, predistorter = AmplifierModel.load(DATA / "v2"), Predistorter.load(DATA / "v2")
    tone = 0.3 * torch.exp(0.2j * torch.arange(2000))[None]
    gains = [(amplifier(drive) / tone)[0, 500:1500] for drive in (tone, predistorter(tone))]
    assert gains[0].std() > 0.08 and gains[1].std() < 0.01


def test_version_2_with_a_users_own_parts():
    (row,) = Results.load(DATA / "v2").rows()
    assert (row["receiver"], row["label"], row["knows"], row["frames"]) == ("matched", "Matched filter", "csi", 4)
    assert row["stages"].startswith("rx: mine.Limiter(level=2)")
    weights, checkpoint = (Weights.load(DATA / "v2" / name) for name in ("weights.safetensors", "last.ckpt"))
    assert weights.digest == checkpoint.digest and weights.recipe.stages.rx[0].startswith("mine.Limiter")
    assert weights.model(mine.Leak()).gain.item().imag == pytest.approx(0.5, abs=0.01)


def test_version_3_with_a_users_own_frame():
    (row,) = Results.load(DATA / "v3").rows()
    assert (row["waveform"], row["layout"], row["frames"], row["bler"]) == ("Chirp", "Midamble", 4, 1)
    weights, checkpoint = (Weights.load(DATA / "v3" / name) for name in ("weights.safetensors", "last.ckpt"))
    assert weights.digest == checkpoint.digest and weights.recipe.frame.layout.startswith("mine.Midamble(")
    assert 0.5 < weights.model(mine.WireModel()).gain.item() < 0.51


@pytest.mark.parametrize(
    ("kind", "released"),
    [(mine.Matched, "mine.Matched(scale=1.0) ae0617b01d47"), (mine.Pilots, "mine.Pilots() 8f4730791d68")],
)
def test_a_part_that_holds_a_waveform_or_a_modem_keeps_its_released_digest(kind, released):
    assert evaluate({"own": kind}, ebn0_db=10, frames=1).plan.inputs["define.own"] == released


def shard_of_defined_receivers(shard, extra_rounds=0, weights=DATA / "v2/shipped.safetensors"):
    """The stored shard ran on the weights that shipped with it."""
    quick = f"{{checkpoint:'{weights}',extra_rounds:{extra_rounds}}}"
    own = "define.vandal={_target_:mine.Vandal}", "define.plain={_target_:otsm_torch.receivers.HwicReceiver}"
    run = "receivers=[quick,vandal,plain]", "ebn0_db=[12]", "frames=4", "shards=2", f"shard={shard}", "output_dir=."
    return "evaluate", f"define.quick={quick}", *own, *run


def test_a_shard_of_version_2_merges_with_a_new_one_and_goes_on(otsm, no_plots):
    shutil.copy(DATA / "v2/shard-0-of-2.json", ".")
    assert "extra_rounds" in otsm(*shard_of_defined_receivers(1, extra_rounds=1), status=1)
    assert "another config" in otsm(*shard_of_defined_receivers(1, weights="shipped"), status=1)
    assert "could be checked" in otsm(*shard_of_defined_receivers(1))
    with pytest.warns(UserWarning, match="could be checked"):
        assert plan_difference(*(Results.load(f"shard-{k}-of-2.json").plan for k in (1, 0))) is None
    assert "could be checked" in otsm("merge", "input=.")
    assert [row["frames"] for row in Results.load(".").rows()] == [4, 4, 4]
    assert "Nothing was computed" in otsm(*shard_of_defined_receivers(0))
