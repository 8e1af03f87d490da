"""Fused functions against the same lines run by torch."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.testing import assert_close

from otsm_torch._compute import fusing, machine_code
from otsm_torch._compute.batched import delayed, phasor, power
from otsm_torch._compute.filtering import blend, delayed_rows
from otsm_torch._compute.fusing import fused
from otsm_torch.impairments import IqImbalance, TimingOffset


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex64)


@pytest.fixture
def loops(monkeypatch):
    """The frames of each compiled loop that has run."""
    counts, run = [], fusing.run_everywhere
    monkeypatch.setattr(fusing, "run_everywhere", lambda *given: (counts.append(given[2]), run(*given)))
    return counts


@fused(2)
def everything(rows, signal, gain, mask, lags):
    echoes = (delayed_rows(rows * signal.conj()[:, None], lags) * gain[:, None]).sum(1) * mask
    return echoes, power(echoes).sum(-1), (1 - rows / (2 + signal.abs())[:, None]).sum(-1), signal.real.clamp_max(0.5)


@settings(max_examples=20)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(2, 50), st.integers(-20, 20), st.sampled_from([-2, -1, 1, 3]))
def test_any_shape_and_delay(frames, cells, length, first, step):
    lags = range(first, first + 3 * step, step)
    given = noise(frames, 3, cells, length), noise(frames, cells, length), noise(frames, 1, 1), torch.rand(length)
    assert_close(everything(*given, lags), everything.__wrapped__(*given, lags))
    for rows in (given[0], given[0][:, :1]):
        each = rows.expand(-1, 3, -1, -1).flatten(2).unbind(1)
        assert torch.equal(delayed_rows(rows, lags).flatten(2), torch.stack(list(map(delayed, each, lags)), 1))


def test_views_and_what_lies_beside_them(loops):
    @fused(1)
    def work(first, second, third):
        return delayed_rows(first[:, None], range(-5, 6)).sum(1) * second + third

    whole = torch.full((4, 60), torch.nan, dtype=torch.complex64)
    whole[::2, 10:47] = noise(2, 37)
    given = whole[::2, 10:47], noise(37, 2).T.conj(), noise(1, 37).conj().imag
    assert_close(work(*given), work.__wrapped__(*given))
    assert loops == [2]


def test_the_series_hold_single_precision(loops):
    @fused(1)
    def work(x):
        return phasor(40 * x), x.exp(), (x * 30).sigmoid(), (x.abs() + 1e-30).log()

    x = torch.cat([torch.arange(-2560, 2561) / 32, torch.logspace(-20, 0, 99)])[None]
    assert_close(work(x), work.__wrapped__(x.double()), check_dtype=False, rtol=3e-6, atol=2e-6)
    assert all(part[0, 1].isnan() for part in work(torch.tensor([[1, torch.nan]]))[:3]) and loops == [1, 1]


@pytest.mark.parametrize("change", ["none", "damaged", "empty", "another loop", "no folder"])
def test_stored_code_serves_only_if_it_is_whole_and_this_loops(change, tmp_path, monkeypatch):
    monkeypatch.setattr(machine_code, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(machine_code, "_SLOTS", 1)
    x, factor, stored = torch.randn(2, 40), 5 if change == "another loop" else 3, tmp_path / "cache/loop-0.bin"
    stored.parent.mkdir()
    fused(1)(lambda x: 3 * x)(x)
    content = stored.read_bytes()
    stored.write_bytes({"damaged": content[:-99] + bytes(98) + b"x", "empty": b""}.get(change, content))
    if change == "no folder":
        stored.parent.rename(tmp_path / "gone")
    compiled, store = [], machine_code.store
    monkeypatch.setattr(machine_code, "store", lambda *given: compiled.append(store(*given)))
    assert_close(fused(1)(lambda x: factor * x)(x), factor * x)
    assert len(compiled) == (change != "none")


def test_a_curve_in_each_row(loops):
    values, shapes = noise(2, 3, 4, 5, 1), torch.randn(1, 4, 1, 20)
    assert_close(fused(2)(blend)(values, shapes), (values * shapes[:, None]).sum(2))
    assert loops == [2]


def test_shapes_that_a_loop_cannot_take_go_to_torch(loops):
    stage, x = IqImbalance(), noise(3, 3, 40)
    gains = torch.tensor([0.0, 1.0, 2.0])
    assert_close(stage(x, gains), stage(x.cdouble(), gains).cfloat())
    assert stage(x[:0, 0]).shape == (0, 40) and stage(x[0, 0]).shape == (40,) and not loops
    with pytest.raises(RuntimeError, match="must match"):
        stage(x[0], gains[:2])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("stage", [IqImbalance(2.0, 5.0), TimingOffset(0.3)])
def test_torchs_transforms_see_the_operations(stage):
    x, other = noise(2, 2, 30)
    assert_close(torch.func.vmap(stage)(torch.stack([x, other]))[1], stage(other))
    assert_close(torch.jit.trace(stage, x)(other), stage(other))
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(stage(forward_ad.make_dual(x, other))).tangent
    assert_close(slope, stage(other))


OUTSIDE = torch.arange(8.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, gain: x**2,
        lambda x, gain: 2**x,
        lambda x, gain: x.sum(2),
        lambda x, gain: x[:, 0].sum(1),
        lambda x, gain: x.sum(0),
        lambda x, gain: x[:, 0][:, ::2],
        lambda x, gain: x[..., :3],
        lambda x, gain: x[0],
        lambda x, gain: x[:1],
        lambda x, gain: torch.cat([x, x], 2),
        lambda x, gain: torch.stack([x, x], -1),
        lambda x, gain: torch.cat([x, x], 0),
        lambda x, gain: x.unbind(2)[0],
        lambda x, gain: 2 * gain,
        lambda x, gain: gain.sum(-1),
        lambda x, gain: x * OUTSIDE,
        lambda x, gain: x * (x == 0),
    ],
)
def test_what_a_loop_cannot_do_is_left_to_torch(function, loops):
    given = torch.randn(3, 2, 8), torch.randn(3, 1)
    assert_close(fused(1)(function)(*given), function(*given))
    assert not loops


def test_a_logarithm_outside_its_domain_is_no_number_and_the_length_is_not_told():
    assert not fused(1)(lambda x: x.log())(torch.tensor([[-2.0, 0.0]])).isfinite().any()
    assert_close(fused(1)(lambda x: x / x.shape[-1])(torch.ones(1, 4)), torch.full((1, 4), 0.25))
