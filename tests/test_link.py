import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import torch
from conftest import DATA
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch._compute.batched import map_tensors
from otsm_torch.coding import FrameSource
from otsm_torch.frames.waveforms import walsh_matrix
from otsm_torch.link import (
    AmplifierValues,
    CarrierOffset,
    DcOffset,
    Framer,
    FrameRandom,
    Impairments,
    IqImbalance,
    Link,
    LinkState,
    Paths,
    PhaseNoise,
    PowerAmplifier,
    Qam,
    TimingOffset,
    Waveform,
)

SMALL = FrameFormat(32, 8, code_rate="none")


def tone(cycles, length=256):
    return torch.exp(2j * math.pi * cycles * torch.arange(length).double() / length)[None]


@pytest.mark.parametrize("number", range(5))
def test_each_stage_equals_the_reference_vectors(number):
    v = {name: torch.tensor(value)[None] for name, value in np.load(DATA / f"link_scenario{number}.npz").items()}
    link, framer, values = Link(SMALL, ChannelModel()), Framer(SMALL), Impairments.of(SCENARIOS[number])
    paths = Paths(v["path_gains"], v["path_delays"], v["path_dopplers"])
    state = LinkState(values, paths, paths.gains, v["theta_tx"], v["theta_rx"], torch.ones(1).double())
    stages = {
        "rho": values.amplifier.coefficients,
        "s": framer(v["X"][:, : SMALL.data_rows].mT),
        "s_mixed": link.mix(v["s"], v["theta_tx"], values.tx),
        "s_amplified": link.amplifier(v["s_mixed"], values.amplifier),
        "r": link.channel(v["s_amplified"], paths) + v["noise"],
        "r_mixed": link.mix(v["r"], link.rx_phase(state), values.rx),
        "r_sampled": link(v["s"], state, v["noise"]),
        "Y": framer.grid(v["r_sampled"]),
    }
    for name, ours in stages.items():
        assert_close(ours, v[name], atol=1e-9, rtol=0, msg=name)
    assert_close(link.undo_receive(v["r_sampled"], state), v["r"], atol=1e-6, rtol=0)


def test_every_impairment_is_the_identity_when_off():
    x = torch.randn(2, 50, dtype=torch.complex128)
    linear = Impairments.of(SCENARIOS[0]).amplifier
    stages = (IqImbalance()(x, 0, 0), DcOffset()(x, 0), PhaseNoise()(x, 0), CarrierOffset(1e6)(x, 0))
    for out in (*stages, TimingOffset()(x, 0), PowerAmplifier()(100 * x, linear) / 100):
        assert_close(out, x, atol=1e-14, rtol=0)


@given(st.floats(-6, 6), st.floats(-20, 20))
def test_image_rejection(gain_db, phase_deg):
    spectrum = torch.fft.fft(IqImbalance()(tone(5), gain_db, phase_deg))[0].abs() ** 2
    g, cosine = 10 ** (gain_db / 20), math.cos(math.radians(phase_deg) / 2)
    expected = (1 - 2 * g * cosine + g * g) / (1 + 2 * g * cosine + g * g)
    assert float(spectrum[-5] / spectrum[5]) == pytest.approx(expected, abs=1e-12)


def test_dc_offset_moves_the_mean_of_each_frame():
    offsets = torch.tensor([0.3, 0.1j], dtype=torch.complex128)
    assert_close(DcOffset()(tone(3).expand(2, -1), offsets).mean(1), offsets)


def test_phase_variance_grows_by_the_step_variance():
    alone = PhaseNoise()(torch.ones(8000, 100, dtype=torch.complex64), 3.0).angle()
    drawn = FrameSource(SMALL, ChannelModel(), SCENARIOS[4]).draw(8000, 10).state
    for phase in (alone, drawn.tx_phase_rad, drawn.rx_phase_rad):
        assert_close(phase.rad2deg().var(0)[[9, 99]], torch.tensor([30.0, 300.0]), rtol=0.06, atol=0)
    assert abs(np.corrcoef(drawn.tx_phase_rad[:, -1], drawn.rx_phase_rad[:, -1])[0, 1]) < 0.04


def test_carrier_offset_shifts_a_tone_down():
    assert_close(CarrierOffset(256e3)(tone(5), 2e3), tone(3))


@given(st.floats(-1, 1))
def test_timing_offset_is_exact_for_a_cubic(offset):
    time = torch.arange(20).double()
    out = TimingOffset()(((time - 7) ** 3 + 1j * time)[None], offset)[0]
    assert_close(out[2:-2], ((time + offset - 7) ** 3 + 1j * (time + offset))[2:-2])


def test_amplifier_makes_the_third_order_products_of_two_tones():
    values = AmplifierValues(torch.tensor([[[1, 0, -0.1j]]], dtype=torch.complex128), torch.tensor([9.0]))
    spectrum = torch.fft.fft(PowerAmplifier()(tone(10) + tone(13), values))[0] / 256
    assert_close(spectrum[[7, 10, 13, 16]], spectrum.new_tensor([-0.1j, 1 - 0.3j, 1 - 0.3j, -0.1j]))


def test_the_linear_part_of_the_amplifier_is_the_least_squares_gain():
    values, x = Impairments.of(SCENARIOS[3]).amplifier, torch.randn(1, 400_000, dtype=torch.complex128)
    gains, _ = values.linear_part(torch.ones(1).double())
    assert_close(
        (PowerAmplifier()(x, values) * x.conj()).mean() / x.abs().square().mean(), gains[0, 0], atol=2e-3, rtol=0
    )


def test_gradients_reach_every_continuous_parameter():
    leaves = []

    def leaf(tensor):
        leaves.append(tensor.clone().requires_grad_())
        return leaves[-1]

    values, link = map_tensors(Impairments.of(SCENARIOS[4]), leaf), Link(SMALL, ChannelModel())
    state = link.draw(FrameRandom(0, "test", 0, 1), values, torch.ones(1).double())
    out = link(3 * torch.randn(1, SMALL.samples, dtype=torch.complex128), state)
    ((out * torch.randn_like(out)).real.sum() + state.estimated_paths.gains.real.sum()).backward()
    assert len(leaves) == 13
    assert all(x.grad.isfinite().all() and x.grad.abs().sum() > 0 for x in leaves)


@given(st.sampled_from(["otsm", "otfs", "ofdm"]), st.integers(0, 6), st.integers(1, 9))
def test_waveforms_are_unitary(name, log_blocks, rows):
    x = torch.randn(2, 2**log_blocks, rows, dtype=torch.complex128)
    samples = Waveform(name)(x)
    assert_close(samples.norm(), x.norm())
    assert_close(Waveform(name).demodulate(samples), x)


def test_walsh_rows_are_in_sequency_order():
    assert (walsh_matrix(64).diff() != 0).sum(1).tolist() == list(range(64))


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_qam_against_a_search_of_the_constellation(order):
    qam, size = Qam(order), order.bit_length() - 1
    labels = (torch.arange(order)[:, None] >> torch.arange(size)) & 1
    points = qam(labels, torch.complex128)[:, 0]
    assert float(points.abs().square().mean()) == pytest.approx(1)
    neighbours = ((points[:, None] - points).abs() - 2 * qam.unit).abs() < 1e-9
    assert ((labels[:, None] != labels).sum(-1)[neighbours] == 1).all()
    y, variance = torch.randn(1, 50, dtype=torch.complex128), torch.full((1, 1), 0.1).double()
    costs, prior = (y[0, :, None] - points).abs() ** 2 / 0.1, torch.randn(50, size).double()
    llrs = torch.stack([costs[:, bit == 1].amin(1) - costs[:, bit == 0].amin(1) for bit in labels.T], 1)
    assert_close(qam.llrs(y, variance), llrs.view(1, -1))
    assert_close(qam.decide(y)[0], points[costs.argmin(1)])
    mean = (-costs - prior @ labels.T.double()).softmax(1).to(points) @ points
    assert_close(qam.posterior(y, variance, prior.view(1, -1))[0][0], mean, atol=1e-6, rtol=0)


@given(st.integers(0, 2**40), st.integers(1, 5), st.integers(0, 4))
def test_a_frame_does_not_depend_on_its_batch(start, count, number):
    source = FrameSource(SMALL, ChannelModel(), SCENARIOS[number])
    batch, alone = source.draw(count, 10, start), source.draw(1, 10, start + count - 1)
    assert torch.equal(batch.message[-1], alone.message[0])
    assert torch.equal(batch.state.paths.gains[-1], alone.state.paths.gains[0])
    assert_close(batch.received[-1], alone.received[0], atol=2e-5, rtol=0)


def test_normal_numbers_are_box_muller_on_splitmix64():
    random = FrameRandom(3, "test", 5, 4)
    words = random.words("x", 5000)
    uniform = ((words >> np.uint64(24)) + 0.5) / 2**40
    angle = 2 * np.pi * ((words & np.uint64(2**24 - 1)) / 2**24 - 0.5)
    assert_close(
        random.normal("x", 5000).numpy(),
        np.sqrt(-np.log(uniform)) * np.exp(1j * angle),
        atol=3e-5,
        rtol=0,
        check_dtype=False,
    )
    assert abs(uniform.mean() - 0.5) < 0.01
    assert not np.intersect1d(words, FrameRandom(3, "other", 5, 4).words("x", 5000)).size


def test_paths_have_unit_power_and_a_jakes_spectrum():
    paths = Link(FrameFormat(), ChannelModel()).draw_paths(FrameRandom(0, "test", 0, 20000))
    assert float(paths.gains.abs().square().sum(1).mean()) == pytest.approx(1, abs=0.02)
    assert float(paths.delays.mean()) == pytest.approx(2, abs=0.02)
    assert float(torch.cos(0.3 * paths.dopplers).mean()) == pytest.approx(scipy.special.j0(0.3 * 7.287), abs=0.01)


def test_the_true_eva_delays_need_their_own_preset():
    with pytest.raises(InputError, match="max_delay=26"):
        FrameSource(FrameFormat(), ChannelModel(delays="profile"), SCENARIOS[0])
    assert replace(FrameFormat(), max_delay=26).data_rows == 11


@pytest.mark.parametrize("profile", ["tdl_a", "tdl_c"])
def test_tdl_channels_have_unit_power_and_do_not_depend_on_the_batch(profile):
    pytest.importorskip("sionna")
    source = FrameSource(SMALL, ChannelModel(profile), SCENARIOS[0])
    frames = source.draw(100, 30)
    assert float(frames.state.paths.gains.abs().square().sum(1).mean()) == pytest.approx(1, abs=0.15)
    assert_close(source.draw(1, 30, 7).received[0], frames.received[7], atol=1e-5, rtol=0)
