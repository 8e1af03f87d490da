"""The compensating receiver's step, its retries, and the budget that they share with `radio`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError, radio
from otsm_torch._compute import map_tensors
from otsm_torch.estimators import Estimator, Fit, LinkModel, Policy
from otsm_torch.formats import open_recording, read_samples, write_recording
from otsm_torch.link import FrameSource
from otsm_torch.receivers import HwicReceiver
from otsm_torch.receivers.retries import OtherTiming, WideTaps

FRAME = FrameFormat()


def draw(count, ebn0_db, frame=FRAME, **hardware):
    return FrameSource(frame, ChannelModel(), replace(SCENARIOS[4], **hardware), stream="test").draw(count, ebn0_db)


def tensors_of(record):
    found = []
    map_tensors(record, lambda tensor: found.append(tensor.clone()) or tensor)
    return found


@torch.no_grad()
def test_a_step_changes_nothing_and_gives_the_same_again():
    receiver = HwicReceiver(FRAME)
    guess = receiver.acquire(draw(2, 3).received)
    fit = receiver.tracker.begin(guess.samples, guess.statistics, guess.start)
    fit, detected = receiver.step(fit, receiver.turbo.blank(guess.samples), 0)
    given = {"fit": fit, "belief": receiver.turbo.belief(detected)}
    before = tensors_of(given)
    first, again = (tensors_of(dict(enumerate(receiver.step(**given, index=1)))) for _ in range(2))
    assert all(map(torch.equal, before, tensors_of(given))) and all(map(torch.equal, first, again))


class WrongTiming(Policy):
    def start(self, statistics, classical, rows):
        return replace(classical, timing=classical.timing * 0 - 0.45, timing_variance=classical.timing * 0 + 1e-8)


@torch.no_grad()
@pytest.mark.parametrize("sign", [1, -1])
def test_a_restart_from_the_right_side_mends_a_wrong_first_timing(sign):
    frame = FrameFormat(qam=64, code_rate="3/4")
    frames, receiver = draw(4, 28, frame, pa_order=0, pa_depth=0), HwicReceiver(frame, WrongTiming())
    guess = receiver.acquire(frames.received)
    failed = receiver.iterate(guess)
    assert not failed.finished.any() and OtherTiming(sign)(receiver, guess, failed) is failed
    assert WideTaps()(receiver, guess, failed).promising.all()
    restarted = OtherTiming(sign)(receiver, guess, replace(failed, promising=~failed.promising))
    assert torch.equal(restarted.bits, frames.message) == (sign == 1)


def test_the_budget_bounds_all_attempts_together():
    samples = draw(16, 0).received
    unbounded = HwicReceiver(FRAME)(samples).iterations
    bounded = HwicReceiver(FRAME, iteration_budget=20)(samples).iterations
    assert unbounded.max() > 40 and torch.equal(bounded, unbounded.clamp_max(20))
    assert HwicReceiver(FRAME, iteration_budget=0)(samples).iterations.max() == 8
    with pytest.raises(InputError, match="iteration_budget"):
        HwicReceiver(FRAME, iteration_budget=-1)


def test_receive_shares_it(tmp_path):
    class Counting(HwicReceiver):
        def forward(self, samples):
            reception = super().forward(samples)
            failed.extend(reception.iterations[~reception.passed.all(1)].tolist())
            return reception

    Path(note := tmp_path / "note").write_bytes(bytes(6 * 400))
    radio.transmit(note, sent := tmp_path / "tx.sigmf-meta", FRAME, oversampling=1)
    samples = read_samples(sent)
    samples[-4100:-100] += samples.std() * 3 * np.random.default_rng(0).normal(size=4000)
    write_recording(sent, [samples], 10e6)
    spent = {}
    for budget in (None, 24):
        failed = []
        report = radio.receive(
            open_recording(sent), tmp_path / "got", FRAME, lambda f, b=budget: Counting(f, iteration_budget=b)
        )
        spent[budget] = sum(failed)
        assert report.frames_lost == 1
    assert spent[24] < 24 + 8 < spent[None]


def test_built_in_and_further_values_lie_with_their_end():
    class Ripple(Estimator):
        in_transmitter = True

        def initial(self, samples):
            return {"cubic": samples[:, 0]}  # also the name of a built-in value

    model, samples = LinkModel(FRAME), torch.ones(2, 4101, dtype=torch.complex64)
    assert model.first_fit(samples).values == {}
    model.terms.append(Ripple(model))
    fit = model.first_fit(samples)
    assert fit.transmitter["tx_dc"] is fit.tx_dc and fit.receiver["front_end"] is fit.front_end
    changed = replace(fit, tx_dc=fit.tx_dc + 2, values={"cubic": 3 * samples[:, 0], "other": samples})
    assert (changed.tx_dc == 2).all() and not changed.cubic.any() and not fit.tx_dc.any()
    assert (changed.transmitter["further"]["cubic"] == 3).all() and (fit.values["cubic"] == 1).all()
    assert changed.updated(other=0).values["other"] == 0
    released_order = Fit(fit.samples, fit.front_end, fit.carrier_rad, fit.signal, fit.start, fit.nodes)
    assert released_order.nodes is fit.nodes and released_order.signal is fit.signal
    with pytest.raises(TypeError, match="no txdc"):
        fit.updated(txdc=0)
