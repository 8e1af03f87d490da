"""Models, logs and training data of the user's own."""

import json
from pathlib import Path

import mine
import numpy as np
import pytest
import scipy.io
import torch
from conftest import ROOT, evaluation_in, read_csv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch.testing import assert_close
from torch.utils.data import DataLoader

from examples.conv_receiver import ConvModel
from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.coding import FrameSource
from otsm_torch.detectors import Mfgs, VampEm
from otsm_torch.evaluation import Results
from otsm_torch.learning import Batch, FrameDataset, Model, MultiTaskModel, Recipe, Weights, learned_receiver
from otsm_torch.learning.training import RunSettings, _completed, train
from otsm_torch.learning.weights import read_checkpoint
from otsm_torch.models import CnnModel, UnfoldedModel
from otsm_torch.receivers import KnownCsiReceiver

FRAME = FrameFormat(32, 16)
LINK = ("link.delay_bins=32", "link.sequency_bins=16")
QUICK = ("train", *LINK, "trainer.batch_size=4", "trainer.validation_batches=1", "trainer.progress_bar=false")
LEAK = (*QUICK, "model=own", "model._target_=mine.Leak")


def test_a_model_that_only_estimates_trains_and_is_scored(otsm):
    printed = otsm(*LEAK, "trainer.max_steps=60", "trainer.learning_rate=0.1", "output_dir=it's a")
    loaded = Weights.load("it's a").model(mine.Leak())
    assert loaded.gain.real > 0.5 > 10 * abs(loaded.gain.imag) and loaded.first.weight is loaded.second.weight
    assert Weights.load("it's a").digest == Weights.load("it's a/last.ckpt").digest
    otsm(*evaluation_in(printed), "frames=32", "ebn0_db=[10]", "receivers=[leak]", "output_dir=b")
    found = {(r["quantity"], r["estimator"]): float(r["rms_error"]) for r in read_csv("b/estimation.csv")}
    assert len(found) == 4 and found["rx_dc_imag", "leak"] < 0.75 * found["rx_dc_imag", "prior_mean"]
    assert "task=estimation" in otsm(*evaluation_in(printed), "task=error_rates", status=1)


def test_a_digest_sees_the_imaginary_part():
    assert len({Weights({"w": torch.tensor([value])}, Recipe(), 0).digest for value in (1 + 1j, 1 - 1j)}) == 2


def test_the_config_chooses_loggers_and_callbacks_and_keeps_the_best(otsm):
    own = "callbacks.rate={_target_:lightning.pytorch.callbacks.LearningRateMonitor}"
    unsteady = ("trainer.max_steps=9", "trainer.validate_every=2", "trainer.learning_rate=1")
    assert "best.ckpt" in otsm(*LEAK, *unsteady, "logger=csv", "callbacks=best", own, "output_dir=a")
    rows = read_csv("a/csv/version_0/metrics.csv")
    losses = {int(row["step"]) + 1: float(row["validation/loss"]) for row in rows if row["validation/loss"]}
    assert list(losses) == [2, 4, 6, 8, 9] and "lr-AdamW" in rows[0] and not Path("a/tensorboard").exists()
    assert Weights.load("a/best.ckpt").steps == min(losses, key=losses.get)
    stop = ("callbacks=early_stopping", "callbacks.early_stopping.min_delta=9", "callbacks.early_stopping.patience=1")
    otsm(*LEAK, *unsteady, *stop, "logger=none", "output_dir=b")
    assert Weights.load("b").steps == Weights.load("b/last.ckpt").steps == 4
    assert "nothing" in otsm(*LEAK, *unsteady, "callbacks=best", "callbacks.best.monitor=nothing", status=1)


def test_a_model_and_its_rivals_have_their_own_names_in_tensorboard_and_in_plots(otsm, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    conv = ("--config-dir", ROOT / "examples/conf", "model=conv", "model.channels=4")
    rivals = ("define.matched._target_=mine.Matched", "receivers=[matched,mtl_hwic]")
    printed = otsm(*QUICK, *conv, *rivals, "trainer.max_steps=1", "output_dir=a")
    events = EventAccumulator("a/tensorboard").Reload()
    rates = {tag.partition("/")[2] for tag in events.Tags()["scalars"] if tag.startswith("validation_ber/")}
    assert rates == {"conv_model", "matched", "mtl_hwic"}
    start = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")["_hparams_/session_start_info"])
    assert (start.hparams["model.channels"].number_value, start.hparams["name"].string_value) == (4, "conv_model")
    short = ("frames=2", "ebn0_db=[9]")
    otsm(*evaluation_in(printed), *short, "output_dir=b")
    otsm("evaluate", *conv, *LINK, *short, "checkpoint=a", "receivers=[mtl_hwic]", "output_dir=c")
    defined, as_mtl_hwic = (Results.load(folder).rows()[0] for folder in "bc")
    assert (defined["receiver"], as_mtl_hwic["receiver"], as_mtl_hwic["label"]) == (
        "conv_model",
        "mtl_hwic",
        "conv_model",
    )
    assert defined["bit_errors"] == as_mtl_hwic["bit_errors"]
    for naming in (("checkpoint=a",), ("define.x.checkpoint=a", "receivers=[x]")):
        assert "may not choose which code runs" in otsm("evaluate", *LINK, *short, *naming, status=1)


def test_weights_trained_from_python_describe_their_model(tmp_path):
    recipe, quiet = Recipe(FRAME, max_steps=1, batch_size=2), RunSettings(validation_batches=1, progress_bar=False)
    assert learned_receiver(FRAME, train(MultiTaskModel(width=4), recipe, str(tmp_path / "a"), quiet, baselines={}))
    with pytest.raises(InputError, match=r"'mine\.Leak'"):
        Weights.load(train(mine.Leak(), recipe, tmp_path / "b", quiet)).model()


def test_a_dataset_gives_new_varied_frames_whose_labels_are_true():
    dataset = FrameDataset(FrameFormat(qam=16), frames=24, ebn0_db=np.array([20, 25]), stages={"tx": [mine.Gain()]})
    (batch,) = DataLoader(dataset, 24)
    assert_close({name: values[17] for name, values in batch.items()}, dataset[-7], atol=1e-4, rtol=1e-4)
    assert batch["ebn0_db"].min() > 20 and batch["ebn0_db"].max() < 25 and batch["tx0_gain"].std() > 0.2
    assert batch["cfo_hz"].min() < -5e3 and batch["cfo_hz"].max() > 5e3
    receiver = learned_receiver(dataset.frame)
    analysis = receiver.analyse(batch["received"])
    assert (receiver(batch["received"]).bits != batch["message"]).float().mean() < 0.02
    assert ((analysis.decisions - batch["symbols"]).abs() > 0.01).float().mean() < 0.02
    assert (analysis.estimates.rx_iq_gain_db - batch["rx_iq_gain_db"]).abs().median() < 0.05
    dataset.set_epoch(1)
    others = (dataset[0], FrameDataset(split="test")[0], FrameDataset(seed=1)[0])
    evaluated = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[4]).draw(24, 10).state.paths.gains
    gains = torch.cat([batch["path_gains"], evaluated, torch.stack([item["path_gains"] for item in others])])
    assert len(set(gains[:, 0].tolist())) == 51 and len(list(dataset)) == 24


@pytest.mark.parametrize(("name", "read"), [("a.npz", np.load), ("a.mat", scipy.io.loadmat)])
def test_the_dataset_command(otsm, name, read):
    otsm("dataset", *LINK, "frames=5", "scenario=2", "stages.rx=[{_target_:mine.Gain}]", f"output={name}")
    (batch,) = DataLoader(FrameDataset(FRAME, scenario=2, frames=5, stages={"rx": [mine.Gain()]}), 5)
    arrays = read(name)
    for key, values in batch.items():
        assert np.array_equal(arrays[key].reshape(values.shape), values)
    assert json.loads(arrays["settings"].item())["scenario"]["name"] == "2"
    assert "at most" in otsm("dataset", "frames=1000000", f"output={name}", status=1)
    assert ".npz or .mat" in otsm("dataset", "output=a.csv", status=1)


@pytest.mark.parametrize(("kind", "name"), [(VampEm, "damping"), (Mfgs, "relaxation")])
def test_a_detectors_own_parameter_gets_the_gradient_of_the_bits(kind, name):
    source = FrameSource(FRAME, ChannelModel(), 1)
    batch = Batch(source.draw(2, 8), source)

    def loss(value):
        detector = kind(FRAME, **{name: value})
        llrs = detector(*batch.for_detector(detector))
        return torch.nn.functional.softplus(-llrs * (1 - 2.0 * batch.frames.frame_bits)).mean()

    loss(parameter := torch.nn.Parameter(torch.tensor(0.8))).backward()
    assert parameter.grad.item() == pytest.approx((loss(0.801) - loss(0.799)).item() / 0.002, rel=0.05)
    with pytest.raises(InputError, match="another frame format"):
        batch.for_detector(VampEm(FrameFormat()))


def test_a_model_whose_receiver_is_told_the_channel_trains_and_is_validated(tmp_path):
    class Damped(Model):
        def __init__(self):
            super().__init__()
            self.damping = torch.nn.Parameter(torch.tensor(0.5))

        def losses(self, batch):
            detector = VampEm(batch.source.frame, damping=self.damping)
            return {"size": detector(*batch.for_detector(detector)).abs().mean()}

        def receiver(self, frame):
            return KnownCsiReceiver(VampEm(frame, damping=self.damping), ChannelModel())

    settings, model = RunSettings(validation_batches=1, progress_bar=False), Damped()
    train(model, Recipe(FRAME, max_steps=1, batch_size=2), tmp_path, settings, baselines={})
    assert (
        model.damping != 0.5
        and 0 < read_checkpoint(tmp_path / "last.ckpt")["otsm_torch"]["metrics"]["validation/ber"] < 0.5
    )


def test_the_example_network_decodes():
    frames = FrameSource(FrameFormat(), ChannelModel(), 4).draw(2, 16)
    assert torch.equal(ConvModel().receiver(FrameFormat())(frames.received).bits, frames.message)


def test_a_recipe_describes_the_plain_network_as_stored_runs_do_and_unfolded_with_its_settings():
    assert _completed(Recipe(), CnnModel(width=2)).model == {"_target_": "otsm_torch.models.CnnModel"}
    assert _completed(Recipe(), UnfoldedModel(width=2)).model["width"] == 2
