"""Each compiled kernel against its torch twin."""

from dataclasses import replace

import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_coding import RATES, noisy_words
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute.convolving import add_circular
from otsm_torch._compute.gathering import weighted_gather
from otsm_torch._compute.hermitian import pivots, solve_loaded, toeplitz_gram, toeplitz_solver
from otsm_torch._compute.kernels import torch_only, use_kernel
from otsm_torch._compute.rotating import ramped, rotated
from otsm_torch._compute.walks import smooth_walk
from otsm_torch.coding import FrameSource, Ldpc, Ldpc5g, Modem
from otsm_torch.csi.symbol_rate import SymbolRateCsi
from otsm_torch.detectors.banded import BandedChannel, NormalEquations, solve_once
from otsm_torch.evaluation import build_receiver
from otsm_torch.impairments import DcOffset, RappAmplifier, SalehAmplifier, TimingOffset
from otsm_torch.link import ContinuousChannel, Impairments, Paths, PowerAmplifier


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
    model = SymbolRateCsi(source.link, state, state.paths)
    assert_close(*both(lambda: (model.direct(), model.image())))


@given(st.integers(1, 8), st.sampled_from([1, 2, 16, 24, 32]), st.integers(1, 19))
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
    dense += (*dense[:2], (z.mH @ inverse @ z).real.sum((1, 2, 3)))

    def work():
        equations = NormalEquations(BandedChannel(taps), samples, ridge)
        once = solve_once(BandedChannel(taps), samples, ridge)
        return *equations.solve(equations.matched, ridge), *equations.sweep(torch.arange(2), start), *once

    for ours in both(work):
        assert_close(ours, dense, atol=1e-3, rtol=1e-3, check_dtype=False)


def test_weighted_gather():
    values, index, weights = torch.randn(3, 50, dtype=torch.complex64), torch.randint(50, (4, 9)), torch.randn(4, 9)
    assert_close(*both(lambda: weighted_gather(values, index, weights)))


@pytest.mark.parametrize(("k", "n", "ebn0_db"), [(100, 700, 1.5), (500, 600, 4)])
def test_offset_min_sum(k, n, ebn0_db):
    code = Ldpc5g(k, n, rounds=5)
    _, llrs = noisy_words(code, 70, ebn0_db)
    compiled, twin = both(lambda: code.decode(llrs))
    assert_close(compiled, twin, atol=1e-2, rtol=1e-3)
    assert 0 < compiled[1].sum() < 70


@pytest.mark.parametrize("rate", RATES)
def test_min_sum(rate):
    code = Ldpc(rate, rounds=5)
    _, llrs = noisy_words(code, 70, 2 + RATES.index(rate) * 0.6)
    compiled, twin = both(lambda: code.decode(llrs))
    assert_close(compiled, twin, atol=1e-3, rtol=1e-4)
    assert 0 < compiled[1].sum() < 70
    posterior = code.decode(llrs.requires_grad_())[0]
    assert_close(posterior, twin[0], atol=1e-3, rtol=1e-4)
    # The decoder is linear between its kinks, so its gradient gives its output back.
    assert_close((torch.autograd.grad(posterior.sum(), llrs)[0] * llrs).sum(1), posterior.sum(1), atol=0.1, rtol=1e-3)


@given(st.integers(1, 2100), st.floats(0.5, 50), st.floats(-10, 30))
def test_turning_and_saturating(length, smoothness, backoff_db):
    x, angle, cycles = 3 * torch.randn(3, length, dtype=torch.complex64), 30 * torch.randn(3, length), torch.rand(3)
    x[:, 0] = 0
    amplifiers = RappAmplifier(backoff_db, smoothness), SalehAmplifier(backoff_db)

    def work():
        ramps = ramped(x, cycles, -77), ramped(x, cycles, 5, x[:, -1], x.clone())
        return rotated(x, angle, -1), *ramps, *(amplifier(x) for amplifier in amplifiers)

    assert_close(*both(work), atol=2e-5, rtol=3e-5)


@given(st.integers(1, 700), st.integers(3, 10), st.sampled_from([1, 2, 2.5]))
def test_the_continuous_channel_against_double_precision(length, count, oversampling):
    channel, x = ContinuousChannel(FrameFormat(), oversampling, 7), torch.randn(3, length, dtype=torch.complex64)
    gains, delays = torch.randn(3, count, dtype=torch.complex64) / count**0.5, 40 * torch.rand(3, count) - 5
    delays[0] = delays[0].round()
    paths = Paths(gains, delays, 3 * torch.randn(3, count))
    exact = channel(x.cdouble(), Paths(gains.cdouble(), delays.double(), paths.dopplers.double()))
    for ours in both(lambda: channel(x, paths)):
        assert_close(ours, exact, atol=5e-6, rtol=0, check_dtype=False)


@given(st.integers(1, 40), st.integers(1, 11))
def test_small_systems_against_dense_algebra(count, size):
    values, weights = torch.randn(count, 2 * size + 1, dtype=torch.complex64), torch.rand(count, size + 2)
    right, loading = torch.randn(count, size, dtype=torch.complex64), 0.5 + torch.rand(count, size)
    copies = torch.stack([values[:, size - 1 - lag :][:, : size + 2] for lag in range(size)], 2).cdouble()
    gram, filters = copies.mH @ (weights[..., None] * copies), torch.randn(2, 3, size)
    inverse = torch.linalg.inv(gram + loading.diag_embed())
    column = torch.fft.ifft(torch.rand(count, 2 * size))[:, :size]
    toeplitz = torch.stack([torch.from_numpy(scipy.linalg.toeplitz(each)) for each in column.cdouble().numpy()])
    toeplitz += loading.diag_embed()
    filtered = filters.cdouble() @ gram[:, None] @ filters.cdouble().mT + torch.eye(3)
    minors = torch.stack([filtered[..., :k, :k].det().real for k in range(4)], -1)
    dense = gram, (inverse @ right.cdouble()[..., None])[..., 0], inverse.diagonal(0, 1, 2).real
    dense += torch.linalg.solve(toeplitz, right.cdouble()[..., None])[..., 0], minors[..., 1:] / minors[..., :-1]

    def work():
        found = toeplitz_gram(values, weights)
        solved = *solve_loaded(found, loading, right), toeplitz_solver(column, loading)(right)
        return found, *solved, pivots(found, filters, 1.0)

    for ours in both(work):
        assert_close(ours, dense, atol=1e-3, rtol=1e-3, check_dtype=False)


@pytest.mark.parametrize("length", [1, 2, 65, 161, 520])
def test_a_walk_whose_steps_are_far_surer_than_its_data(length):
    information, precision = 1e-3 + torch.rand(3, length) ** 8, torch.tensor([[1e-2], [10], [6e4]])
    score, steps = information * torch.randn(3, length, dtype=torch.complex64), torch.eye(length).double().diff(dim=0)
    matrix = information.double().diag_embed() + precision[..., None] * (steps.T @ steps)
    dense = torch.linalg.solve(matrix + 0j, score.cdouble()[..., None])[..., 0]
    for ours in both(lambda: smooth_walk(information, score, precision)):
        assert_close(ours, dense, atol=2e-5, rtol=1e-4, check_dtype=False)


def test_the_gradients_of_the_solvers():
    given = 0.1 + torch.rand(2, 5).double(), torch.randn(2, 5, dtype=torch.complex128), 1 + torch.rand(2, 1).double()
    assert torch.autograd.gradcheck(smooth_walk, [each.requires_grad_() for each in given])
    column, right = (
        torch.fft.ifft(torch.rand(3, 16))[:, :9],
        torch.randn(3, 9, dtype=torch.complex64, requires_grad=True),
    )
    assert_close(*both(lambda: torch.autograd.grad(toeplitz_solver(column, torch.ones(9))(right).abs().sum(), right)))


@pytest.mark.parametrize("length", [3, 40, 301])
def test_undoing_a_timing_offset_by_least_squares(length):
    offsets, ridge = torch.linspace(-0.48, 0.48, 19), 1e-4
    unit = torch.eye(length, dtype=torch.complex128)
    matrices = torch.stack([TimingOffset(float(offset))(unit).T for offset in offsets])
    y = matrices @ torch.randn(19, length, 1, dtype=torch.complex128)
    dense = torch.linalg.solve(matrices.mH @ matrices + ridge * unit, matrices.mH @ y)[..., 0]
    compiled, twin = both(lambda: TimingOffset().undo(y[..., 0].cfloat(), offsets, ridge))
    assert_close(compiled, dense, atol=1e-3, rtol=0, check_dtype=False)
    assert (twin - dense).norm() < 0.02 * dense.norm()  # It treats the frame's ends a little differently.


@pytest.mark.parametrize(("places", "dilation"), [(16, 8), (128, 2)])
@torch.no_grad()
def test_the_circular_convolution(places, dilation):
    layer, (onto, values) = torch.nn.Linear(72, 24), torch.randn(2, 3, places, 24)
    wanted = onto + layer(torch.cat([values.roll(dilation, 1), values, values.roll(-dilation, 1)], 2))
    for ours in both(lambda: add_circular(onto, values, layer, dilation)):
        assert_close(ours, wanted)


@pytest.mark.parametrize("rate", RATES)
def test_the_modem(rate):
    modem = Modem(FrameFormat(code_rate=rate))
    message = torch.randint(2, (3, modem.frame.codewords, modem.frame.message_bits), dtype=torch.uint8)
    assert_close(*both(lambda: (modem.encode(message), modem(message))))


@torch.no_grad()
def test_the_link_and_two_rounds_of_the_learned_receiver():
    frame = FrameFormat()
    source, receiver = FrameSource(frame, ChannelModel(), SCENARIOS[4]), build_receiver("mtl_hwic", frame)

    def work():
        frames = source.draw(2, 12)
        samples, tracker = receiver.prepare(frames.received)[0], receiver.tracker
        fit = tracker.update(tracker.begin(samples, *tracker.guess(samples)), frames.data, torch.full((2,), 0.01))
        return frames.received, receiver(frames.received).llrs, fit.nodes, fit.tx_image, fit.bends, fit.features

    for tolerance, ours, twin in zip((2e-6, *[5e-3] * 5), *both(work)):
        assert (ours - twin).norm() < tolerance * twin.norm()


def test_a_links_own_parts_can_be_replaced_or_watched():
    source, seen = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[4]), []
    usual = source.draw(1, 10).received
    hook = source.link.iq_imbalance.register_forward_hook(lambda *given: seen.append(given[2].shape))
    assert_close(source.draw(1, 10).received, usual)
    hook.remove()
    source.link.dc_offset = type("Blocked", (DcOffset,), {"forward": lambda self, samples, offset: samples})()
    assert seen == [usual.shape] * 2 and (source.draw(1, 10).received - usual).abs().mean() > 0.1
