"""Giving up, full batches, threads and processes change the time, and hardly the result."""

import os
import signal
import warnings

import pytest
import torch

from otsm_torch import ChannelModel, FrameFormat, InputError
from otsm_torch._compute import cores
from otsm_torch._compute.workers import Workers
from otsm_torch.detectors import Lmmse
from otsm_torch.evaluation import build_receiver, evaluate
from otsm_torch.link import FrameSource
from otsm_torch.receivers.outlook import SIGNS, Outlook

FRAME, SMALL = FrameFormat(), FrameFormat(32, 16)


@torch.no_grad()
@pytest.mark.parametrize(("name", "settings"), [("mtl_hwic", {}), ("unfolded", {"give_up_below": 0.015})])
def test_hopeless_frames_are_given_up_and_the_others_still_decode(name, settings):
    source, receiver = FrameSource(FRAME, ChannelModel(), 4, stream="test"), build_receiver(name, FRAME, **settings)
    samples = torch.cat([source.draw(3, -3).received, source.draw(12, 6, 3).received])
    quick, patient = receiver(samples), receiver.with_settings(give_up_below=0)(samples)
    assert quick.iterations[:3].sum() < patient.iterations[:3].sum() / 3
    assert quick.passed[3:].sum() >= patient.passed[3:].sum() - 2 and (quick.iterations[3:] > 1).any()


@torch.no_grad()
@pytest.mark.parametrize(("name", "antennas", "ebn0_db"), [("classical_hwic", 2, 5), ("unfolded", 1, 9)])
def test_frames_that_go_on_join_those_of_later_pieces(name, antennas, ebn0_db, monkeypatch):
    frame = FrameFormat(32, 16, rx_antennas=antennas)
    samples = FrameSource(frame, ChannelModel(), 4, stream="test").draw(40, ebn0_db).received
    receiver, sizes = build_receiver(name, frame, rounds=3, extra_rounds=0), []
    # Rounding varies with the batch, and on a word that fails each round of the decoder amplifies it.
    monkeypatch.setattr(receiver.turbo.modem.code, "rounds", 4)
    whole, iterate = receiver(samples), receiver.turbo._iterate
    monkeypatch.setattr(receiver.turbo, "_at_once", 8)
    monkeypatch.setattr(
        receiver.turbo, "_iterate", lambda group, *rest: sizes.append(group.frames.tolist()) or iterate(group, *rest)
    )
    pieced = receiver(samples)
    assert torch.equal(pieced.iterations, whole.iterations) and torch.equal(pieced.passed, whole.passed)
    assert torch.equal(pieced.bits[whole.passed], whole.bits[whole.passed])
    torch.testing.assert_close(pieced.llrs, whole.llrs, atol=0.05, rtol=0.01)
    assert max(map(len, sizes)) < 12 and any(frames[0] // 8 != frames[-1] // 8 for frames in sizes)


@pytest.mark.parametrize("limits", [{"frames": 700}, {"failed_frames": 25, "max_frames": 900, "stop_below": 0.02}])
def test_processes_count_what_one_counts(limits):
    def counted(**settings):
        rows = evaluate(["lmmse", "mfgs"], frame=SMALL, scenario=0, ebn0_db=[0, 4, 8, 12, 16], **limits, **settings)
        return {key: vars(counts) | {"seconds": 0} for key, counts in rows.counts.items()}

    alone = counted(processes=1, batch_size=100)
    assert counted(processes=3) == alone and (len(alone) == 10) == ("frames" in limits)


def test_a_users_own_receiver_stays_in_this_process():
    class Noting(Lmmse):
        def forward(self, samples, *rest):
            seen.append(len(samples))
            return super().forward(samples, *rest)

    seen = []
    with cores.with_threads(2):
        evaluate([Noting(SMALL)], scenario=0, ebn0_db=8, frames=150)
    assert seen == [64, 64, 22]


def _work(task):
    if task == "warn":
        warnings.warn(f"from {os.getpid()}", stacklevel=1)
    if task == "fail":
        raise ValueError(os.getpid())
    if task == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    return os.getpid()


def test_a_workers_warnings_errors_and_death_reach_the_parent():
    def done(task):
        tasks = iter([task])
        return workers.next_result(lambda: next(tasks, None))[1]

    with Workers(_work, 2) as workers:
        first, worker = done("first"), done("second")
        assert first == os.getpid() != worker
        with pytest.warns(UserWarning, match=f"from {worker}"):
            done("warn")
        with pytest.raises(ValueError, match=str(os.getpid())):
            done("fail")
        with pytest.raises(InputError, match="memory"):
            done("die")


@pytest.mark.parametrize(
    ("samples", "free", "threads"), [(10**7, 1.9, 2), (10**7, 1.1, 1), (10**4, 2, 1), (10**7, 0, 1)]
)
def test_small_work_and_a_busy_machine_get_one_thread(monkeypatch, samples, free, threads):
    monkeypatch.setattr(cores._load, "free_cores", lambda: free)
    with cores.with_threads(2):
        with cores.spare_threads(samples):
            assert torch.get_num_threads() == threads
        assert torch.get_num_threads() == 2


@torch.no_grad()
def test_the_outlook_runs_the_cell_that_was_trained():
    outlook, signs, memory = Outlook(), torch.randn(5, SIGNS), torch.randn(5, 32)
    torch.testing.assert_close(outlook(signs, memory)[1], outlook.cell(signs, memory))


@torch.no_grad()
def test_frames_that_only_the_hardware_makes_hard_are_not_given_up():
    frame = FrameFormat(qam=64, code_rate="3/4")
    samples = FrameSource(frame, ChannelModel(), 4, stream="test").draw(48, 22).received
    reception = build_receiver("mtl_hwic", frame)(samples)
    assert reception.passed.all(1).sum() >= 47 and reception.iterations[reception.passed.all(1)].max() > 12
