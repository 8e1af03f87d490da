import json
import sys
from pathlib import Path

import mine
import numpy as np
import pytest
import torch
from conftest import DATA, ROOT, counts_in, read_csv
from matplotlib.figure import Figure

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError, Scenario
from otsm_torch.detectors import Mfgs
from otsm_torch.evaluation import Results, build_receiver, evaluate, merge
from otsm_torch.learning import MultiTaskModel, Weights
from otsm_torch.receivers.table import KINDS

FRAME = FrameFormat(32, 16)
LINK = ("link.delay_bins=32", "link.sequency_bins=16")
RUN = ("evaluate", *LINK, "ebn0_db=[4]", "frames=12")
MATCHED = "define.matched={_target_:mine.Matched,scale:2}"


def errors(results):
    return {row["receiver"]: row["bit_errors"] for row in results.rows()}


def test_defined_receivers_and_several_weights_in_one_run(otsm):
    Path("mine/define").mkdir(parents=True)
    define = {
        "=same": {"_target_": "otsm_torch.detectors.VampEm", "label": "$x^$", "colour": "navy"},
        "once": {"receiver": "vamp_em", "rounds": 1},
        "small": {"checkpoint": str(DATA / "v1/weights.safetensors")},
        "shipped": {"checkpoint": "shipped"},
        "later": {"checkpoint": "not/trained/yet"},
    }
    Path("mine/define/all.yaml").write_text(json.dumps(define))
    names = "receivers=[vamp_em,'=same',once,matched,small,shipped,mtl_hwic]"
    assert "matched" in otsm(*RUN, "--config-dir", "mine", "define=all", MATCHED, names, "output_dir=a")
    found = {row["receiver"]: (row["knows"], row["uncoded_ber"]) for row in read_csv("a/results.csv")}
    assert found["'=same"] == found["vamp_em"] != found["once"]
    assert found["shipped"] == found["mtl_hwic"] != found["small"]
    assert (found["matched"][0], found["small"][0]) == ("csi", "samples")
    lines, labels = Results.load("a").plot(Figure().subplots()).get_legend_handles_labels()
    assert labels[1:5] == [r"\$x^\$ (told CSI)", "once (told CSI)", "matched (told CSI)", "small"]
    assert len({line.get_color() for line in lines}) == 7


def test_shards_and_resuming_hold_a_name_to_its_definition(otsm, no_plots):
    run = (*RUN, MATCHED, "receivers=[matched]", "link.code_rate=none")
    otsm(*run, "output_dir=whole")
    otsm(*run, "output_dir=whole", "batch_size=5")
    otsm(*run, "output_dir=parts", "shards=2", "shard=0")
    changed = otsm(*run, "output_dir=parts", "shards=2", "shard=1", "define.matched.scale=3", status=1)
    assert "define.matched is 'mine.Matched(scale=2)" in changed
    otsm(*run, "output_dir=parts", "shards=2", "shard=1")
    merge("parts").save("parts")
    assert counts_in("parts") == counts_in("whole")


def test_a_users_name_wins_over_a_built_in_one(otsm, no_plots):
    assert "takes the place" in otsm(*RUN, "define.mrc._target_=mine.Pilots", "receivers=[mrc,pilot]", "output_dir=a")
    own, pilot = Results.load("a").rows()
    assert (own["label"], own["knows"], own["bit_errors"]) == ("mrc", "samples", pilot["bit_errors"])


def test_a_change_of_code_is_another_run_but_a_comment_is_not(otsm, no_plots, monkeypatch):
    source = (ROOT / "tests/mine.py").read_text()
    for k, (edit, status) in enumerate([("", 0), ("  # a comment", 0), (" + 1", 1)]):
        Path(str(k)).mkdir()
        Path(f"{k}/edited.py").write_text(source.replace(".square().sum(1)", f".square().sum(1){edit}"))
        monkeypatch.syspath_prepend(Path(str(k)).resolve())
        sys.modules.pop("edited", None)
        otsm(*RUN, "define.m._target_=edited.Matched", "receivers=[m]", "output_dir=a", status=status)


def test_a_defined_receiver_takes_a_recording(otsm):
    run = ("receive", f"input={DATA / 'v1/recording.sigmf-meta'}", "output=got")
    otsm(*run, "define.own._target_=mine.Pilots", "receiver=own")
    assert Path("got").read_text() == "Sent by release 0.1.\n"
    assert "has to be told the channel" in otsm(*run, MATCHED, "receiver=matched", status=1)
    assert "Did you mean 'pilot'" in otsm(*run, "receiver=pilots", status=1)


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ("{_target_:nowhere.X}", "cannot be imported"),
        ("{_target_:mine.Limiter}", "not a receiver"),
        ("{_target_:mine.Leak}", "beside its checkpoint"),
        ("{_target_:mine.Matched,scales:1}", "'scales'"),
        ("{_target_:mine.Matched,colour:blu}", "cannot draw"),
        ("{rounds:3}", "needs a class"),
        ("{checkpoint:nothing}", "no file"),
        ("{checkpoint:shipped,round:3}", "'round'"),
        ("vampem", "Did you mean 'vamp_em'"),
    ],
)
def test_a_bad_definition_is_refused(otsm, definition, message):
    assert message in otsm(*RUN, f"define.x={definition}", "receivers=[x]", status=1)
    assert not list(Path().iterdir())


def test_evaluate_takes_objects_names_and_numpy_and_counts_as_the_command_does(otsm):
    receivers = {"object": Mfgs(FRAME), "class": Mfgs, "name": "mfgs", "path": str(DATA / "v1/weights.safetensors")}
    numbers = {"scenario": np.int64(4), "frames": np.int32(12), "seed": np.uint8(0), "qam": np.int64(4)}
    results = evaluate(receivers, ebn0_db=np.arange(4, 5, dtype=np.float32), output_dir="python", **numbers)
    otsm(*RUN, "receivers=[mfgs]", "output_dir=command")
    assert [*errors(results).values()][:3] == [int(read_csv("command/results.csv")[0]["bit_errors"])] * 3
    assert Results.load("python").rows() == results.rows() and Path("python/ber.pdf").exists()
    assert Scenario(cfo_hz=np.float32(2), pa_model=Path("a")) == Scenario(cfo_hz=2.0, pa_model="a")
    assert ChannelModel("custom", powers_db=np.zeros(2)) == ChannelModel("custom", powers_db=[0, 0])


def test_a_receiver_cannot_spoil_the_frames_of_the_others():
    alone, after = (evaluate(r, frame=FRAME, ebn0_db=4, frames=4) for r in ("mfgs", [mine.Vandal, "mfgs"]))
    assert errors(after)["mfgs"] == errors(alone)["mfgs"]
    assert after.rows()[0]["knows"] == "everything"


def test_a_model_is_evaluated_as_it_is_and_left_as_it_was():
    model = MultiTaskModel()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    found = evaluate({"mine": model, "mtl_hwic": "mtl_hwic"}, ebn0_db=4, frames=4)
    assert errors(found)["mine"] != errors(found)["mtl_hwic"]
    assert build_receiver("mtl_hwic", FRAME, model=model).tracker.policy is model.policy
    assert build_receiver("mtl_hwic", FRAME, weights=Weights.load(), model=model).tracker.policy is not model.policy
    assert model.training and all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


@pytest.mark.parametrize(
    ("receivers", "message"),
    [
        ({"abep": mine.Matched}, "reserved"),
        ([Mfgs(FRAME), Mfgs(FRAME)], "Two receivers"),
        (Mfgs(FrameFormat()), "built for delay_bins=64"),
        (mine.FlatVariance, r"variance such as \[3, 1, 1\]"),
        (mine.Leak(), "task=estimation"),
        (torch.nn.Identity(), "not a receiver"),
        ("vampem", "Did you mean"),
        ([], "list of names"),
    ],
)
def test_evaluate_names_what_is_wrong(receivers, message):
    with pytest.raises(InputError, match=message):
        evaluate(receivers, frame=FRAME, scenario=SCENARIOS[1], ebn0_db=4, frames=3)


def test_a_plot_of_one_column_is_readable():
    figure = Figure(figsize=(3.5, 2.8), layout="constrained")
    results = Results.load(ROOT / "docs/results/main")
    del results.counts[0, "oracle", 7.0]  # Its curve then ends over the limit of its next point, which has no errors.
    axes = results.plot(figure.subplots(), "ber")
    figure.draw_without_rendering()
    lines, labels = axes.get_legend_handles_labels()
    box = axes.get_legend().get_window_extent()
    assert "Near-ML (told CSI, image, DC)" in labels and not any("_" in label for label in labels)
    assert len(lines) == 7 and len(axes.lines) == 8  # Only the oracle's limit lies under its curve, and is marked.
    assert axes.bbox.contains(box.x1, box.y1)
    assert not any(line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False) for line in lines)
    assert "before the decoder" in Results.load(ROOT / "docs/results/main").plot(axes, "uncoded_ber").get_ylabel()


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        *((name, "rounds", 2) for name in ("mfgs", "mrc", "mp", "uamp", "vamp_em", "oracle", "classical_hwic")),
        *((name, "extra_rounds", 2) for name in ("oracle", "classical_hwic")),
        ("near_ml", "steps", 2),
        ("classical_hwic", "refit_uncoded", False),
        ("classical_hwic", "iteration_budget", 20),
    ],
)
def test_counts_of_a_built_in_object_do_not_serve_one_with_other_settings(name, setting, value, tmp_path, no_plots):
    arguments = (FRAME, ChannelModel()) if name == "oracle" else (FRAME,)
    evaluate({"own": KINDS[name](*arguments)}, ebn0_db=20, frames=1, output_dir=tmp_path)
    with pytest.raises(InputError, match="another config"):
        evaluate({"own": KINDS[name](*arguments, **{setting: value})}, ebn0_db=20, frames=1, output_dir=tmp_path)
