"""Constellations of any points."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from test_transfer import send
from torch.testing import assert_close

from otsm_torch import ChannelModel, FrameFormat, InputError
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation import Results, build_receiver, evaluate
from otsm_torch.learning import FrameDataset
from otsm_torch.link import Constellation, Qam
from otsm_torch.receivers.table import ANALYTICAL, KINDS

pytestmark = pytest.mark.filterwarnings("ignore:This link lies outside")
PSK = 3 * np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)


@given(st.integers(1, 8), st.floats(0.02, 10))
def test_the_llrs_are_the_sums_over_all_points(bits, variance):
    points, y = Constellation(torch.randn(2**bits, dtype=torch.complex128), False), torch.randn(2, 3).cdouble()
    likelihood = (-(y[..., None] - points.points).abs().square() / variance).exp()
    ones = torch.tensor([[int(bit) for bit in f"{k:0{bits}b}"] for k in range(2**bits)]).double()
    wanted = ((likelihood @ (1 - ones)).log() - (likelihood @ ones).log()).flatten(1)
    found = points.llrs(y, torch.tensor(variance).double())
    assert_close(found[wanted.abs() < 600], wanted[wanted.abs() < 600], rtol=1e-5, atol=1e-6)
    assert_close(points(ones.flatten()[None], torch.complex128)[0], points.points)


@pytest.mark.parametrize("order", [4, 64])
def test_with_the_points_of_a_qam_it_is_that_qam(order):
    own, qam, y = Constellation(order), Qam(order), torch.randn(2, 4, 5, dtype=torch.complex64)
    variance, prior = torch.rand(2, 4, 5) + 0.05, torch.randn(2, 20 * (order.bit_length() - 1))
    for method, *arguments in (("decide", y), ("moments", y, variance), ("posterior", y, variance, prior)):
        assert_close(getattr(own, method)(*arguments), getattr(qam, method)(*arguments), atol=1e-4, rtol=0)
    assert (own.unit, own.fourth_moment) == pytest.approx((qam.unit, qam.fourth_moment), abs=1e-5)


def test_every_receiver_takes_it():
    names = [name for name in KINDS if name not in (*ANALYTICAL, "ml", "ml_true")]
    rows = evaluate(names, frame=FrameFormat(32, 16, constellation=PSK), scenario=1, ebn0_db=20, frames=2).rows()
    tiny = FrameFormat(3, 2, 1, guard_rows=1, prefix=0, pilot=False, code_rate="none", constellation=[1, -1])
    rows += evaluate(["ml", "ml_true"], frame=tiny, scenario=0, ebn0_db=40, frames=4).rows()
    assert [row["receiver"] for row in rows if row["bit_errors"]] == [] and (rows[0]["qam"], rows[-1]["qam"]) == (8, 2)
    assert FrameDataset(FrameFormat(32, 16, constellation=PSK))[0]["symbols"].abs().sub(1).abs().max() < 1e-6


def test_a_gradient_reaches_the_points_through_the_link_and_a_detector():
    frame, points = FrameFormat(16, 4, 2, code_rate="none", qam=16), Constellation(16)
    source, receiver = FrameSource(frame, ChannelModel(), "cheap"), build_receiver("lmmse", frame)
    source.modem.qam = receiver.detector.qam = points
    frames = source.draw(2, 10)
    llrs = receiver(frames.received, frames.state).llrs
    torch.nn.functional.binary_cross_entropy_with_logits(-llrs, frames.frame_bits.float()).backward()
    assert points.coordinates.grad.isfinite().all() and points.coordinates.grad.ne(0).all()


@pytest.mark.usefixtures("no_plots")
def test_from_the_command_line_into_results_and_over_a_recording(otsm):
    key = f"link.constellation={np.c_[PSK.real, PSK.imag].round(3).tolist()}".replace(" ", "")
    otsm("evaluate", key, "receivers=[lmmse]", "ebn0_db=[9]", "frames=1", "output_dir=out")
    assert Results.load("out").plan.cases[0].frame.constellation[1] == (2.121, 2.121)
    content, _ = send(otsm, 1000, key)
    otsm("receive", "input=tx.sigmf-meta", "output=got", key)
    assert Path("got").read_bytes() == content


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([1, -1, 1j], "2, 4, 8"),
        ([1, 1], "one place"),
        ([[1, 0, 0], [2, 0]], "has the point"),
        ([1, np.nan], "nan"),
        ("psk", "list of"),
    ],
)
def test_bad_points_are_refused(points, words):
    with pytest.raises(InputError, match=words):
        FrameFormat(constellation=points)


def test_the_example_moves_the_outer_points_and_keeps_the_energy():
    points = runpy.run_path(str(ROOT / "examples/learn_constellation.py"))["learn"](8).points.detach()
    square = Constellation(64).points.detach()
    assert (points - square).abs().max() > 0.03 and points.abs().square().mean() == pytest.approx(1)
