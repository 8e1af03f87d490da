"""Stages and channels of the user's own."""

import contextlib
import warnings
from pathlib import Path

import mine
import numpy as np
import pytest
import scipy.io
import torch
from conftest import ROOT, counts_in, read_csv
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError, Scenario
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation import Evaluation, Results, evaluate, evaluate_estimates
from otsm_torch.formats import open_recording, write_recording
from otsm_torch.impairments import DcOffset, IqImbalance, PhaseNoise, Stages
from otsm_torch.learning import Weights

FRAME = FrameFormat(32, 16)
RUN = (
    "evaluate",
    "link.delay_bins=32",
    "link.sequency_bins=16",
    "ebn0_db=[8]",
    "frames=10",
    "receivers=[lmmse,oracle]",
    "link.code_rate=none",
)
GAINS = np.array([[3e-6, 4e-6j, 0], [-1e-6, 2e-6, 2e-6j]])
DELAYS_S, DOPPLERS_HZ = (
    1e-9 * np.array([[5000, 5130, -1e9], [7400, 7000, 7250]]),
    np.array([[900.0, -300, 0], [1, 2, 3]]),
)


def draw(count=3, start=0, scenario=SCENARIOS[2], ebn0_db=10, **stages):
    return FrameSource(FRAME, ChannelModel(), scenario, stages=Stages(**stages)).draw(count, ebn0_db, start)


def test_a_stage_acts_at_its_place_and_changes_nothing_else():
    plain, staged = draw(), draw(rx=[mine.Gain(), DcOffset(1j)])
    gain = staged.state.stages.labels()["rx0_gain"]
    assert len(set(gain.tolist())) == 3
    assert_close(staged.received, gain[:, None] * plain.received + 1j)
    quiet = {"scenario": Scenario(pa_order=4, pa_backoff_db=3, rx_dc_db=3), "ebn0_db": 150}
    plain, staged, dc = draw(**quiet), draw(tx=mine.Gain(), **quiet), 10 ** (3 / 20) - 1
    assert_close(staged.received - dc, staged.state.stages.values["tx0"]["gain"] * (plain.received - dc))


def test_a_built_in_impairment_as_a_stage_is_the_scenarios_own():
    staged = draw(scenario=Scenario(), rx=[IqImbalance(2, 4)])
    assert_close(staged.received, draw(scenario=Scenario(rx_iq_gain_db=2, rx_iq_phase_deg=4)).received)


def test_a_frame_depends_on_neither_its_batch_nor_torchs_generator():
    stages, state = {"tx": [PhaseNoise(1.0), mine.Gain()], "rx": [mine.Hiss()]}, torch.get_rng_state()
    batch = draw(5, **stages).received
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(9)
    assert_close(draw(1, 3, **stages).received, batch[3:4])
    hiss = draw(rx=[mine.Hiss()]).received - draw().received
    assert torch.corrcoef(hiss.real)[0, 1].abs() < 0.2


def test_gradients_reach_a_stage():
    level = torch.nn.Parameter(torch.tensor(1.0))
    draw(rx=[mine.Limiter(level)]).received.abs().mean().backward()
    assert level.grad > 0


def test_stages_are_part_of_a_runs_identity_and_no_file_names_their_class(otsm, no_plots):
    stage = "stages.rx=[{_target_:mine.Hiss},{_target_:mine.Limiter,level:%s}]"
    assert "know nothing of the stages" in otsm(*RUN, stage % 1, "output_dir=a")
    assert [row["knows"] for row in read_csv("a/results.csv")] == ["csi", "all_but_stages"]
    for shard in range(2):
        otsm(*RUN, stage % 1, "output_dir=b", "shards=2", f"shard={shard}", "batch_size=3")
    otsm("merge", "input=b")
    assert counts_in("a") == counts_in("b")
    assert "stages.rx.1 is 'mine.Limiter(level=1)" in otsm(*RUN, stage % 2, "output_dir=a", status=1)
    assert "another config" in otsm(*RUN, "output_dir=a", status=1)
    with pytest.raises(InputError, match="may not choose which code runs"):
        Evaluation(Results.load("a").plan)
    run = {"frame": FRAME, "ebn0_db": 8, "frames": 2, "output_dir": "c"}
    for _ in range(2):
        evaluate("lmmse", stages={"rx": [mine.Limiter(torch.tensor(1.0))]}, **run)
    with pytest.raises(InputError, match="another config"):
        evaluate("lmmse", stages={"rx": [mine.Limiter(torch.tensor(1.1))]}, **run)


def test_a_sweep_over_a_stages_setting(otsm, no_plots):
    sweep = ("sweep.key=stages.rx.0.level", "sweep.values=[0.1,100]", "receivers=[lmmse]")
    otsm(*RUN, "stages.rx=[{_target_:mine.Limiter,level:1}]", *sweep, "output_dir=a")
    otsm(*RUN, "output_dir=b")
    hard, none = (float(row["ber"]) for row in read_csv("a/results.csv"))
    assert hard > none == float(read_csv("b/results.csv")[0]["ber"])


def test_training_sees_the_stages_and_keeps_to_them(otsm):
    run = ("train", *RUN[1:3], "model=own", "model._target_=mine.Leak", "trainer.max_steps=2", "trainer.batch_size=2")
    stage = "stages.rx=[{_target_:otsm_torch.impairments.DcOffset,offset:0.5}]"
    assert "DcOffset" in otsm(*run, stage, "output_dir=a")
    otsm(*run, "output_dir=b")
    assert Weights.load("a").digest != Weights.load("b").digest
    assert "stages.rx" in otsm(*run, "resume=a", status=1)


@pytest.mark.parametrize("end", ["tx", "rx"])
def test_impair_gives_a_stage_the_whole_recording(otsm, end):
    x = np.exp(2j * np.pi * np.random.default_rng(0).random(100_000))
    write_recording("x.sigmf-meta", [x], 1e7)
    run = ("impair", "input=x.sigmf-meta", "scenario=0", "link.profile=awgn", "scenario.cfo_hz=1e4")
    otsm(*run, "output=plain.sigmf-meta")
    otsm(*run, "output=staged.sigmf-meta", f"stages.{end}=[{{_target_:mine.Tone}}]")
    plain, staged = (open_recording(f"{name}.sigmf-meta").read(0, len(x)) for name in ("plain", "staged"))
    tone = np.exp(2j * np.pi * np.arange(len(x)) / 7) * (plain / x if end == "tx" else 1)
    assert abs(staged - plain - tone).max() < 1e-4


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("stages.rx=[{_target_:mine.NumpyNoise}]", "other samples each time"),
        ("stages.rx=[{_target_:mine.Short}]", "of shape [1, 516]"),
        ("stages.rx=[{_target_:mine.Limiter,level:nan}]", "NaN"),
        ("stages.rx=[{_target_:mine.Limiter}]", "'level'"),
        ("stages.rx=[{_target_:mine.Broken}]", "mine.py, line"),
        ("stages.rx=[{_target_:torch.nn.MSELoss}]", "must take the samples"),
        ("stages.rx=[{_target_:os.getcwd}]", "not a torch module"),
        ("stages.rx=[mine.Gain]", "{_target_:"),
        ("+stages.middle=[]", "no setting"),
    ],
)
def test_a_bad_stage_is_refused(otsm, setting, message):
    assert message in otsm(*RUN, setting, status=1)
    assert not list(Path().iterdir())


def test_an_estimator_in_one_file_removes_a_new_impairment(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from examples.spur_estimator import Spur, SpurReceiver

    run = {"stages": {"rx": [Spur()]}, "ebn0_db": 12, "frames": 16}
    without, own = (row["bler"] for row in evaluate(["classical_hwic", SpurReceiver], **run).rows())
    assert own == 0 and without > 0.5
    found, guessed = (
        r["rms_error"] for r in evaluate_estimates(SpurReceiver, **run) if r["quantity"] == "rx0_amplitude"
    )
    assert found < guessed / 20


def paths_of(path, count=16, **settings):
    source = FrameSource(FRAME, ChannelModel(paths_file=path, **settings), Scenario(), dtype=torch.complex128)
    return source, source.draw(count, 150)


def test_a_file_channel_against_its_definition(tmp_path):
    np.savez(tmp_path / "a.npz", gains=GAINS, delays_s=DELAYS_S, dopplers_hz=DOPPLERS_HZ)
    source, frames = paths_of(tmp_path / "a.npz")
    sent, time = source.modem.framer.assemble(frames.data).numpy(), np.arange(FRAME.samples) - FRAME.prefix_samples
    delays, used = np.array([[0, 1.3, 0], [4, 0, 2.5]]), set()
    for x, y in zip(sent, frames.received.numpy()):
        misses = []
        for snapshot in zip(GAINS / np.sqrt(17e-12), delays, DOPPLERS_HZ):
            rotated = [(h * x * np.exp(2j * np.pi * f * time / 1e7), d) for h, d, f in zip(*snapshot)]
            misses.append(abs(y - sum(np.convolve(v, np.sinc(np.arange(5) - d))[: len(x)] for v, d in rotated)).max())
        assert min(misses) < 1e-5
        used.add(np.argmin(misses))
    assert used == {0, 1}
    assert_close(
        paths_of(tmp_path / "a.npz", paths_power="snapshot")[1].state.paths.gains.norm(dim=1), torch.ones(16).double()
    )


with np.errstate(divide="ignore"):
    SPELLINGS = {
        "sionna": {"a": GAINS[:, None, None].astype("c8"), "tau": DELAYS_S[:, None, None], "doppler": DOPPLERS_HZ},
        "matlab": {"PathGains": GAINS, "PathDelays": DELAYS_S, "DopplerShifts": DOPPLERS_HZ, "Notes": "a walk"},
        "units": {"gain": 7 * GAINS, "delay_ns": (1e9 * DELAYS_S).round().astype(int), "fd_kHz": DOPPLERS_HZ / 1e3},
        "polar": {
            **{"power_dBm": 20 * np.log10(abs(GAINS)), "phase_deg": np.angle(GAINS, True)},
            **{"toa_us": 1e6 * DELAYS_S, "doppler_hz": DOPPLERS_HZ},
        },
        "padded": {
            name: np.pad(values, (0, 1), constant_values=np.nan)
            for name, values in {"gains": GAINS, "delays": DELAYS_S, "dopplers": DOPPLERS_HZ}.items()
        },
    }


@pytest.mark.filterwarnings("ignore:1 of the 3 snapshots")
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("suffix", ["npz", "MAT"])
def test_paths_as_other_tools_save_them(tmp_path, name, suffix):
    np.savez(tmp_path / "a.npz", gains=GAINS, delays_s=DELAYS_S, dopplers_hz=DOPPLERS_HZ)
    with (tmp_path / f"b.{suffix}").open("wb") as file:
        np.savez_compressed(file, **SPELLINGS[name]) if suffix == "npz" else scipy.io.savemat(file, SPELLINGS[name])
    assert_close(*(paths_of(path)[1].received for path in sorted(tmp_path.iterdir())), atol=1e-5, rtol=0)


def test_a_column_in_a_mat_file_is_one_snapshot_and_missing_dopplers_are_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"gains": GAINS[1, :, None], "delays": DELAYS_S[1]})
    with pytest.warns(UserWarning, match="no dopplers_hz"):
        assert_close(paths_of(tmp_path / "a.mat", 1)[1].state.paths.delays, torch.tensor([[4, 0, 2.5]]).double())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delays_s": 2 * DELAYS_S}, "Set max_delay=8"),
        ({"delays_s": 1e9 * DELAYS_S}, "unit"),
        ({"delays_s": DELAYS_S[:, :2]}, "shape"),
        ({"delays_s": DELAYS_S * [1, np.nan, 1]}, "Path 1 of snapshot 0"),
        ({"gains": 0 * GAINS}, "0 paths"),
        ({"gains": np.array([{}, []], object)}, "not an array"),
        ({"tau": DELAYS_S}, "both"),
        ({"gains": abs(GAINS), "phase": DELAYS_S}, "phase_deg"),
    ],
)
def test_a_bad_channel_file_is_refused(otsm, changes, message):
    np.savez("a.npz", **{"gains": GAINS, "delays_s": DELAYS_S, "dopplers_hz": DOPPLERS_HZ} | changes)
    assert message in otsm(*RUN, "link.paths_file=a.npz", status=1)


def test_a_folder_is_not_resumed_with_other_paths(otsm, no_plots):
    for scale, status in ((1, 0), (1, 0), (2, 1)):
        np.savez("a.npz", gains=GAINS, delays_s=DELAYS_S, dopplers_hz=scale * DOPPLERS_HZ)
        otsm(*RUN, "link.paths_file=a.npz", "output_dir=a", status=status)


@given(st.sampled_from(["npz", "mat"]), st.integers(0, 10**6), st.binary(max_size=4), st.booleans())
def test_a_damaged_channel_file_gives_finite_samples_or_a_refusal(tmp_path_factory, suffix, place, noise, cut):
    path, arrays = tmp_path_factory.mktemp("paths") / f"a.{suffix}", SPELLINGS["units"]
    np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays, do_compression=True)
    raw = path.read_bytes()
    place %= len(raw)
    path.write_bytes(raw[:place] + noise + (b"" if cut else raw[place + len(noise) :]))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        assert paths_of(path, 2)[1].received.isfinite().all()
