"""Each compiled kernel against its torch twin."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_coding import RATES, noisy_words
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute.kernels import torch_only, use_kernel
from otsm_torch._compute.turning import ramped, turned
from otsm_torch.coding import FrameSource, Ldpc
from otsm_torch.detectors.banded import BandedChannel, NormalEquations
from otsm_torch.impairments import RappAmplifier, SalehAmplifier
from otsm_torch.link import Impairments, PowerAmplifier
from otsm_torch.receivers.linearised import LinearisedLink


def both(work):
    compiled = work()
    with torch_only():
        return compiled, work()


def test_the_choice_is_automatic():
    single = torch.ones(1)
    assert use_kernel(single)
    assert not any(map(use_kernel, (single.double(), single.clone().requires_grad_(), single.to("meta"))))
    with torch_only():
        assert not use_kernel(single)


@pytest.mark.parametrize("number", range(5))
def test_amplifier(number):
    x, values = 2 * torch.randn(3, 301, dtype=torch.complex64), Impairments.of(SCENARIOS[number]).amplifier
    assert_close(*both(lambda: PowerAmplifier()(x, values)), atol=2e-4, rtol=0)


@pytest.mark.parametrize(("offset", "spill"), [(0.4, 0), (-0.3, 2), (0.0, 0)])
def test_folding(offset, spill):
    scenario = replace(SCENARIOS[4], timing_offset=offset)
    source = FrameSource(FrameFormat(32, 8, code_rate="none"), ChannelModel(spill_taps=spill), scenario)
    state = source.draw(2, 10).state
    model = LinearisedLink(source.link, state, state.paths)
    assert_close(*both(lambda: (model.direct(), model.image())))


@given(st.integers(1, 6), st.sampled_from([1, 2, 16, 32]), st.integers(1, 9))
def test_banded_solver_and_sweep_against_dense_algebra(lags, blocks, rows):
    taps = torch.randn(2, lags, blocks, rows, dtype=torch.complex64)
    taps[:, 0] += 2 * taps[:, 0].sgn()
    samples = torch.randn(2, blocks, rows + lags - 1, dtype=torch.complex64)
    start, ridge = torch.randn(2, blocks, rows, dtype=torch.complex64), torch.tensor([0.1, 2.0])
    g = sum(torch.nn.functional.pad(taps[:, k].diag_embed(), (0, 0, k, lags - 1 - k)) for k in range(lags)).cdouble()
    a, z, x = g.mH @ g, g.mH @ samples.cdouble()[..., None], start.cdouble()[..., None]
    inverse = torch.linalg.inv(a + ridge[:, None, None, None] * torch.eye(rows))
    swept = torch.linalg.solve_triangular(a.tril(), z - a.triu(1) @ x, upper=False)[..., 0]
    cost = ((samples - (g @ x)[..., 0]).abs().square() - samples.abs().square()).sum((1, 2))
    dense = (inverse @ z)[..., 0], inverse.diagonal(dim1=2, dim2=3).real, swept, cost

    def work():
        equations = NormalEquations(BandedChannel(taps), samples, ridge)
        return *equations.solve(equations.matched, ridge), *equations.sweep(torch.arange(2), start)

    for ours in both(work):
        assert_close(ours, dense, atol=1e-3, rtol=1e-3, check_dtype=False)


@pytest.mark.parametrize("rate", RATES)
def test_min_sum(rate):
    code = Ldpc(rate, rounds=5)
    _, llrs = noisy_words(code, 70, 2 + RATES.index(rate) * 0.6)
    compiled, twin = both(lambda: code.decode(llrs))
    assert_close(compiled, twin, atol=1e-3, rtol=1e-4)
    assert 0 < compiled[1].sum() < 70


@given(st.integers(1, 2100), st.floats(0.5, 50), st.floats(-10, 30))
def test_turning_and_saturating(length, smoothness, backoff_db):
    x, angle, cycles = 3 * torch.randn(3, length, dtype=torch.complex64), 30 * torch.randn(3, length), torch.rand(3)
    x[:, 0] = 0
    amplifiers = RappAmplifier(backoff_db, smoothness), SalehAmplifier(backoff_db)

    def work():
        ramps = ramped(x, cycles, -77), ramped(x, cycles, 5, x[:, -1], x.clone())
        return turned(x, angle, -1), *ramps, *(amplifier(x) for amplifier in amplifiers)

    assert_close(*both(work), atol=2e-5, rtol=3e-5)
