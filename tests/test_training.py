import subprocess
import sys
import time
from pathlib import Path

import pytest
import safetensors.torch
import torch
from conftest import ROOT, evaluation_in, read_csv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from otsm_torch import InputError
from otsm_torch._compute import seeded
from otsm_torch.learning import MultiTaskModel, Recipe, Weights
from otsm_torch.learning.stream import FrameStream
from otsm_torch.learning.weights import SHIPPED
from otsm_torch.models.multitask import LOSS_WEIGHTS

LINK = ("link.delay_bins=32", "link.sequency_bins=16")
TINY = (
    *LINK,
    "model.width=8",
    "model.tracked_frames=2",
    "trainer.batch_size=4",
    "trainer.validation_batches=1",
    "trainer.progress_bar=false",
)


def stream(name="training"):
    recipe = Recipe()
    return FrameStream(recipe.frame, recipe.channel, recipe.scenario, recipe.ranges, 0, name)


def test_no_two_steps_ranks_or_streams_share_a_frame():
    batches = [stream().batch(0, 2), stream().batch(1, 2), stream().batch(0, 2, rank=1), stream("other").batch(0, 2)]
    gains = torch.cat([batch.frames.state.paths.gains[:, 0] for batch in batches])
    assert len(set(gains.tolist())) == 8
    assert torch.equal(stream().batch(1, 2).frames.received, batches[1].frames.received)


def test_the_shipped_weights_are_trained_to_the_end_and_fit_better_than_none():
    weights, batch = Weights.load(), stream("test").batch(3, 32)
    assert SHIPPED.stat().st_size < 2e6 and weights.steps == weights.recipe.max_steps == Recipe().max_steps

    def losses(model):
        with torch.no_grad(), seeded(0):
            return model.losses(batch)

    # With the same settings and draws, so that both are judged on the same iterations.
    trained, untrained = losses(weights.model()), losses(MultiTaskModel(**weights.model().settings))
    assert all(trained[name] < untrained[name] for name in ("fit", "first_timing", "first_amplifier", "noise"))


def test_a_run_logs_every_panel_and_prints_a_command_that_works(otsm):
    printed = otsm("train", "experiment=mtl_hwic", *TINY, "trainer.max_steps=3", "scenario=2")
    folder = next(Path("outputs/train").iterdir())
    tags = EventAccumulator(str(folder / "tensorboard")).Reload().Tags()
    assert {f"loss/{name}" for name in LOSS_WEIGHTS if "fault" not in name} <= set(tags["scalars"])
    assert {"validation_ber/oracle", "validation_ber/classical_hwic", "mean_absolute_error/cfo_hz"} <= set(
        tags["scalars"]
    )
    assert set(tags["images"]) == {"constellations", "phase_track"}
    otsm(*evaluation_in(printed), "frames=2", "receivers=[mtl_hwic]", "ebn0_db=[9]", "output_dir=e")
    assert read_csv("e/results.csv")[0]["scenario"] == "2"
    assert len({Weights.load(place).digest for place in (folder, folder / "last.ckpt", "latest")}) == 1
    assert "already holds a run" in otsm("train", *TINY, f"output_dir={folder}", status=1)
    assert "another recipe" in otsm("train", *TINY, f"resume={folder}", status=1)


def test_a_killed_run_resumes_to_the_same_weights(otsm):
    settings = (*TINY, "trainer.max_steps=12", "trainer.checkpoint_every=1", "threads=1")
    with subprocess.Popen([sys.executable, ROOT / "train.py", *settings, "output_dir=cut"]) as process:
        while process.poll() is None and not Path("cut/last.ckpt").exists():
            time.sleep(0.01)
        process.kill()
    assert Weights.load("cut").steps < 12
    otsm("train", *settings, "output_dir=cut")
    otsm("train", *settings, "output_dir=whole")
    assert Weights.load("cut").digest == Weights.load("whole").digest


def test_a_step_that_is_not_finite_is_skipped(otsm, monkeypatch):
    losses = MultiTaskModel.losses
    monkeypatch.setattr(MultiTaskModel, "losses", lambda *given: {k: v * torch.nan for k, v in losses(*given).items()})
    otsm("train", *TINY, "model.width=160", "init=shipped", "trainer.max_steps=2", "output_dir=a")
    assert Weights.load("a").digest == Weights.load().digest


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_foreign_weights_are_refused_and_run_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save({"state_dict": Trap()}, "trap.ckpt")
    torch.save([1], "list.pt")
    safetensors.torch.save_file({"x": torch.ones(1)}, "foreign.safetensors")
    Path("cut.safetensors").write_bytes(SHIPPED.read_bytes()[:-9])
    Path("newer.safetensors").write_bytes(SHIPPED.read_bytes().replace(b'version\\": 3', b'version\\": 9'))
    for path in sorted(tmp_path.iterdir()):
        with pytest.raises(InputError, match="Upgrade" if "newer" in path.name else path.name):
            Weights.load(path)
    assert not Path("sprung").exists()
