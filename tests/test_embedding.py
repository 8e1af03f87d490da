"""The package inside a user's program: its global settings, random state, threads and processes."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import mine
import numpy as np
import pytest
import torch
from conftest import ROOT

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute import threads
from otsm_torch._compute.kernels import torch_only
from otsm_torch.amplifiers import fit_amplifier
from otsm_torch.analysis import abep, io_relation, noise_autocorrelation
from otsm_torch.coding import FrameSource, Ldpc, Modem
from otsm_torch.evaluation import (
    Case,
    Evaluation,
    Plan,
    build_receiver,
    evaluate,
    evaluate_estimates,
    evaluate_transmitter,
)
from otsm_torch.formats import open_recording
from otsm_torch.impairments import PowerAmplifier, Stages, TimingOffset
from otsm_torch.learning import Batch, FrameDataset, MultiTaskModel, Recipe, Weights, learned_receiver
from otsm_torch.learning.training import RunSettings, train
from otsm_torch.link import Constellation, DoublySpreadChannel, Waveform
from otsm_torch.models import EndToEndModel
from otsm_torch.radio import compensate, impair, receive, transmit
from otsm_torch.receivers import InformedReceiver, true_estimates

pytestmark = pytest.mark.filterwarnings("ignore:This link lies outside")
FRAME = FrameFormat(32, 16, qam=16)
TINY = FrameFormat(3, 2, 1, guard_rows=1, prefix=0, pilot=False, code_rate="none")
SIONNA = importlib.util.find_spec("sionna") is not None


def receptions(frame, names, channel=None, scenario=4):
    frames = FrameSource(frame, channel or ChannelModel(), scenario).draw(2, 8)
    receivers = [build_receiver(name, frame, channel) for name in names]
    told = ([frames.state] * isinstance(receiver, InformedReceiver) for receiver in receivers)
    return [frames.received, *(receiver(frames.received, *state).llrs for receiver, state in zip(receivers, told))]


def everything(folder):
    """Through each public door. Nothing here makes a tensor of its own."""
    names = ("single_tap", "lmmse", "mfgs", "vamp_em", "near_ml", "pilot", "classical_hwic", "mtl_hwic", "oracle")
    found = receptions(FRAME, names) + receptions(FrameFormat(32, 16, waveform="ofdm"), ("near_ml", "mtl_hwic"))
    found += receptions(TINY, ("ml", "ml_true")) + receptions(FRAME, ("mp", "mrc", "uamp"))
    found += receptions(FrameFormat(32, 16, constellation=Constellation(16)), ("near_ml", "oracle"), None, mine.WORST)
    found += [row["evm_db"] for row in evaluate_transmitter(frame=FRAME, waveforms="otsm", backoff_db=3, frames=1).rows]
    if SIONNA:
        found += receptions(FrameFormat(32, 16, code="5g"), ("oracle",), ChannelModel("tdl_a"))
    with torch_only():
        found += receptions(FRAME, ("mfgs", "oracle"))
    source = FrameSource(FRAME, ChannelModel(), SCENARIOS[4], stages=Stages(tx=[mine.Hiss(), mine.Gain()]))
    frames = source.draw(2, 12)
    samples, state = frames.received, frames.state
    found += [samples, *vars(learned_receiver(FRAME).analyse(samples).estimates).values()]
    found += [*vars(true_estimates(source.link, state)).values(), *FrameDataset(FRAME)[3].values()]
    found += [Waveform()(frames.data), Modem(FRAME)(frames.message), DoublySpreadChannel(FRAME)(samples, state.paths)]
    found += [PowerAmplifier(2, 4, 3)(samples), TimingOffset().undo(samples, state.impairments.timing_offset)]
    found += [Ldpc().decode(samples.real.flatten()[None, :672])[0], io_relation(source.link, state).direct.data]
    found += [abep(FrameSource(FRAME, ChannelModel(), SCENARIOS[1]), 10, printed=True), noise_autocorrelation(0.3)]
    found += [row["bit_errors"] for row in evaluate(["lmmse", "mtl_hwic"], frame=FRAME, ebn0_db=6, frames=3).rows()]
    found += [row["rms_error"] for row in evaluate_estimates("mtl_hwic", frame=FRAME, ebn0_db=9, frames=2)]
    x = samples[0].numpy().astype(complex)
    found.append(fit_amplifier(x, x - 0.01 * x * abs(x) ** 2, 1, 2).model.coefficients)
    (folder / "a").write_text("a note")
    transmit(folder / "a", folder / "a.sigmf-meta", FRAME)
    impair(
        open_recording(folder / "a.sigmf-meta"), folder / "b.sigmf-meta", FRAME, ChannelModel("awgn"), SCENARIOS[1], 30
    )
    recording = open_recording(folder / "b.sigmf-meta")
    impair(recording, folder / "d.sigmf-meta", FRAME, ChannelModel(), mine.WORST, 30)
    found += [
        open_recording(folder / "d.sigmf-meta").read(0, 999),
        *FrameDataset(FRAME, scenario=mine.WORST)[3].values(),
    ]
    found += [recording.read(0, 999), *receive(recording, folder / "b", FRAME, learned_receiver).measurements.values()]
    found += compensate(recording, folder / "c.cf32", FRAME, learned_receiver).values()
    torch.manual_seed(0)
    model, quiet = MultiTaskModel(4), RunSettings(validation_batches=1, progress_bar=False)
    train(model, Recipe(FRAME, max_steps=2, batch_size=2), folder, quiet, baselines={}, loggers=[])
    found += Weights.load(folder).tensors.values()
    found += build_receiver("unfolded", FRAME).estimate_impairments(samples).values()
    model, plain = EndToEndModel(32, 4, width=2, rounds=2), FrameFormat(32, 16, layout="superimposed")
    source = FrameSource(plain, ChannelModel(), 4)
    found += torch.no_grad()(model.losses)(Batch(source.draw(1, 8), source)).values()
    return [value.detach().numpy() if isinstance(value, torch.Tensor) else np.asarray(value) for value in found]


@contextlib.contextmanager
def setting(change, value, before):
    change(value)
    try:
        yield
    finally:
        change(before)


@contextlib.contextmanager
def all_at_once():
    with (
        setting(torch.set_default_dtype, torch.float64, torch.float32),
        setting(torch.set_default_device, "meta", None),
        setting(torch.set_float32_matmul_precision, "medium", "highest"),
        setting(torch.use_deterministic_algorithms, True, False),
        torch.autocast("cpu"),
        torch.no_grad(),
    ):
        yield
        assert torch.empty(1).is_meta and torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled()
        assert torch.get_float32_matmul_precision() == "medium" and torch.are_deterministic_algorithms_enabled()


def test_no_global_torch_setting_changes_a_result(tmp_path_factory):
    with all_at_once():
        found = everything(tmp_path_factory.mktemp("changed"))
    for k, (value, usual) in enumerate(zip(found, everything(tmp_path_factory.mktemp("usual")), strict=True)):
        assert value.dtype == usual.dtype and np.array_equal(value, usual), k


def test_a_model_alone_keeps_its_weights_in_an_evaluation():
    model, plan = MultiTaskModel(), Plan([Case(FRAME, ChannelModel(), SCENARIOS[4], ["mtl_hwic"], [6])], frames=3)
    own, shipped = Evaluation(plan, model=model).run(), Evaluation(plan).run()
    assert not model.policy.steering[-1].weight.any()
    assert own.rows()[0]["uncoded_ber"] != shipped.rows()[0]["uncoded_ber"]
    assert own.plan.inputs != shipped.plan.inputs


def test_a_model_that_was_evaluated_in_inference_mode_can_still_train(tmp_path):
    model = MultiTaskModel(4)
    with torch.inference_mode():
        for qam in (4, 16, 64, 256):
            evaluate({"mine": model}, frame=FRAME, qam=qam, ebn0_db=9, frames=1)
    assert train(
        model, Recipe(FRAME, max_steps=1, batch_size=2), tmp_path, RunSettings(validation_batches=1), baselines={}
    )


def python(code, **environment):
    paths = {"PYTHONPATH": str(ROOT / "tests"), "OMP_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | paths | environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not SIONNA, reason="needs Sionna")
def test_the_users_random_state_is_left_alone():
    python("""
import torch
from otsm_torch import ChannelModel, FrameFormat
from otsm_torch.evaluation import evaluate
link = {"frame": FrameFormat(code="5g"), "channel": ChannelModel("tdl_c")}
run = lambda: evaluate("mtl_hwic", ebn0_db=4, frames=1, **link).rows()
state = torch.get_rng_state()
first = run()
assert torch.equal(state, torch.get_rng_state())
from sionna.phy import config
config.seed, config.precision = 7, "double"
draw = lambda: (config.np_rng.random(), config.py_rng.random(), torch.rand(1, generator=config.torch_rng()),
                torch.rand(1))
expected = draw(), draw()
config.seed = 7
assert (draw(), run()[0]["ber"], draw(), config.seed) == (expected[0], first[0]["ber"], expected[1], 7)
""")


def test_cold_processes_share_one_cache_and_count_as_a_warm_one(tmp_path):
    code = """
import json, time
from otsm_torch._compute import code_cache
from otsm_torch.evaluation import evaluate
store = code_cache.store
code_cache.store = lambda path, *rest: (store(path, *rest), path.suffix == ".nbc" and print("data saved", path))
began = time.perf_counter()
(row,) = evaluate("lmmse", ebn0_db=6, frames=8).rows()
print(json.dumps([row["bit_errors"], row["seconds"] / (time.perf_counter() - began)]))
"""
    with ThreadPoolExecutor() as pool:
        cold = [pool.submit(python, code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    printed = [run.result().splitlines() for run in cold]
    saved = [line for lines in printed for line in lines if "data saved" in line]
    assert len(saved) == len(set(saved)) == len(list(tmp_path.rglob("*.nbc"))) > 0
    for errors, timed_share in (json.loads(lines[-1]) for lines in printed):
        assert errors == evaluate("lmmse", ebn0_db=6, frames=8).rows()[0]["bit_errors"]
        assert timed_share < 0.3  # Compiling is nearly all of such a run.


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("layer", ["omp", "workqueue"])
def test_forked_workers_and_threads(layer):
    code = """
import functools, multiprocessing, os, torch
from concurrent.futures import ThreadPoolExecutor
from otsm_torch._compute import threads
from otsm_torch.evaluation import evaluate
from otsm_torch.learning import FrameDataset
if os.environ["NUMBA_THREADING_LAYER"] == "workqueue":
    threads._openmp = functools.cache(lambda: None)
def failed(seed):
    return [row["failed_frames"] for row in evaluate(["mfgs", "mtl_hwic"], ebn0_db=7, frames=16, seed=seed).rows()]
alone = [failed(seed) for seed in range(4)]
with ThreadPoolExecutor(4) as pool:
    assert list(pool.map(failed, range(4))) == alone
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(failed, range(4)).get(100) == alone
load = lambda **how: torch.cat([b["received"] for b in torch.utils.data.DataLoader(FrameDataset(frames=32), 8, **how)])
torch.testing.assert_close(load(num_workers=2, multiprocessing_context="fork", timeout=100), load())
assert torch.get_num_threads() == 2
"""
    python(code, NUMBA_THREADING_LAYER=layer)


@pytest.mark.parametrize("openmp", [True, False])
def test_every_item_is_done_once_and_an_interrupt_gets_out(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", cache(lambda: None))

    def interrupted(first, last):
        raise KeyboardInterrupt

    with setting(torch.set_num_threads, 3, torch.get_num_threads()):
        for count in (0, 1, 2, 7):
            done = []
            threads.share_out(lambda first, last, done=done: done.extend(range(first, last)), count, 2**30)
            assert sorted(done) == list(range(count))
        with pytest.raises(KeyboardInterrupt):
            threads.share_out(interrupted, 7, 2**30)
