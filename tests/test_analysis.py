"""The paper's relations, remarks and theorems, and the corrections to them."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from test_detectors import TINY, wrong_bits

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, Scenario, analysis
from otsm_torch.analysis.error_events import error_events
from otsm_torch.coding import FrameSource
from otsm_torch.link import TimingOffset

FRAME = FrameFormat(16, 8, 2, code_rate="none")
LINEAR = replace(SCENARIOS[4], pa_order=0, pa_depth=0, timing_offset=0.0, tx_dc_phase_deg=30.0)
TWO_PATHS = ChannelModel("equal", "profile", 2, delays_ns=(0, 100))
RX_IQ = {"rx_iq_gain_db": 2.0, "rx_iq_phase_deg": 4.0}


def simulate(scenario, frame=FRAME, **channel):
    source = FrameSource(frame, ChannelModel(**channel), scenario, dtype=torch.complex128)
    frames = source.draw(1, 10)
    sent = source.modem.framer.assemble(frames.data)
    noise = torch.randn_like(sent)
    received, start = source.link(sent, frames.state, noise), frame.prefix_samples
    noise = (noise[0, start:] * frames.state.noise_variance.sqrt()).numpy()
    return source, frames.state, analysis.io_relation(source.link, frames.state), sent, received, noise


def mismatch(scenario):
    source, _, relation, sent, received, noise = simulate(scenario)
    time = [x[0, FRAME.prefix_samples :].numpy() for x in (sent, received)]
    delay_time = [x.reshape(8, 16).T.ravel() for x in time]
    grid = [source.modem.framer.grid(x)[0].numpy().ravel() for x in (sent, received)]
    domains = (relation, time), (relation.in_delay_time(), delay_time), (relation.in_delay_sequency(), grid)
    return max(abs(model(x, noise) - y).max() for model, (x, y) in domains)


@pytest.mark.parametrize(
    "scenario",
    [LINEAR, Scenario(), Scenario(**RX_IQ), Scenario(**RX_IQ, tx_iq_gain_db=1.0), Scenario(**RX_IQ, cfo_hz=3e4)],
    ids=["33", "35", "36", "37", "38"],
)
def test_the_relations_equal_the_link_in_all_three_domains(scenario):
    assert mismatch(scenario) < 1e-9


def test_the_relations_leave_out_the_amplifier_and_the_timing_offset():
    assert mismatch(replace(LINEAR, timing_offset=0.4)) > 0.1
    assert mismatch(replace(LINEAR, pa_order=8, pa_depth=5)) > 0.1


def test_remark_5_the_special_cases_are_the_earlier_models():
    ideal, rx_iq = simulate(Scenario())[2], simulate(Scenario(**RX_IQ))
    alpha, beta = (complex(part) for part in rx_iq[1].impairments.rx.iq)
    assert abs(ideal.conjugate).max() == 0 and not ideal.tx_dc_term.any() and not ideal.rx_dc_term.any()
    assert abs(rx_iq[2].direct - alpha * ideal.direct).max() < 1e-12
    assert abs(rx_iq[2].conjugate - beta * ideal.direct.conj()).max() < 1e-12  # (36) omits this conjugate.


def test_the_sequency_spread_matrices_are_the_blocks_of_the_channel():
    source, state, relation, *_ = simulate(LINEAR)
    taps, blocks = analysis.effective_taps(source.link, state), relation.in_delay_sequency()
    for g, matrix in zip(taps, (blocks.direct, blocks.conjugate, blocks.dc_channel), strict=True):
        assert abs(analysis.sequency_spread(g, FRAME, 5, 2) - matrix.toarray()[40:48, 24:32]).max() < 1e-12


def test_remark_1_a_full_size_channel_is_sparse():
    matrix = simulate(LINEAR, FrameFormat())[2].in_delay_sequency().direct
    assert np.diff(matrix.indptr).max() == 64 * 5
    assert matrix.nnz / 4096**2 == pytest.approx(5 / 64, rel=0.01)


def test_remark_2_the_image_falls_on_the_symbols_own_sequency():
    relation = simulate(Scenario(tx_iq_gain_db=2.0), profile="awgn")[2].in_delay_sequency()
    assert np.allclose(relation.conjugate.toarray(), np.eye(128) * (1 - 10**0.1) / 2)


def test_remark_3_only_the_rx_dc_stays_in_sequency_zero():
    def share(term):
        grid = abs(term.reshape(64, 64)) ** 2
        return grid[:, 0].sum() / grid.sum()

    moving = simulate(LINEAR, FrameFormat())[2].in_delay_sequency()
    static = simulate(Scenario(tx_dc_db=2.5), FrameFormat(), speed_kmh=0)[2].in_delay_sequency()
    assert share(moving.rx_dc_term) == pytest.approx(1) and share(static.tx_dc_term) == pytest.approx(1)
    assert share(moving.tx_dc_term) < 2 / 64
    assert moving.rx_dc_term[0] == pytest.approx(math.sqrt(64) * (10 ** (2.5 / 20) - 1))


def test_remark_4_the_noise_is_white_but_improper_whatever_the_carrier():
    source, state, relation, sent, *_ = simulate(LINEAR)
    alpha, beta = (complex(part) for part in state.impairments.rx.iq)
    covariance, pseudo = (
        m.toarray() / relation.noise_variance for m in relation.in_delay_sequency().noise_covariance()
    )
    assert np.allclose(covariance, (1 + 10**0.2) / 2 * np.eye(128)) and np.allclose(
        pseudo, 2 * alpha * beta * np.eye(128)
    )
    noise = source.link.receive(torch.randn(2000, sent.shape[1], dtype=sent.dtype), state) - state.impairments.rx.dc
    assert float(noise.abs().square().mean()) == pytest.approx(1.292, abs=0.01)
    assert complex(noise.square().mean()) == pytest.approx(2 * alpha * beta, abs=0.01)


def test_theorem_1_fails_with_a_timing_offset():
    noise = TimingOffset()(torch.randn(1, 400_000, dtype=torch.complex128), 0.4)[0]
    measured = [float((noise * noise.roll(k).conj()).mean().real) for k in range(5)]
    assert measured == pytest.approx(analysis.noise_autocorrelation(0.4), abs=0.005) and measured[1] > 0.2


def test_the_two_exponentials_are_no_bound():
    x = torch.tensor([0.1, 0.65, 0.68, 3.0])
    assert (analysis.q_approximation(x) < analysis.conditional_pep(2 * x**2, 1.0)).tolist() == [
        True,
        True,
        False,
        False,
    ]


def test_theorem_2_the_conjugate_gains_do_not_fold_into_one_matrix():
    """A linear map of h would turn with h. The link does not, so (Omega_1 + Omega_2) h is not the received signal."""
    source, state, _, sent, *_ = simulate(Scenario(**RX_IQ))
    rotated = replace(state, paths=replace(state.paths, gains=1j * state.paths.gains))
    assert (source.link(sent, rotated) - 1j * source.link(sent, state)).abs().max() > 0.1


def test_the_averaged_pep_is_the_mean_of_the_conditional_one():
    eigenvalues = torch.tensor([0.5, 2.0]).double()
    distances = torch.randn(400_000, 2, dtype=torch.complex128).abs().square() @ eigenvalues
    exact = float(analysis.averaged_pep(eigenvalues, 0.1))
    assert float(analysis.conditional_pep(distances, 0.1).mean()) == pytest.approx(exact, rel=0.02)
    assert float(analysis.printed_pep(eigenvalues, 0.1)) == pytest.approx(exact, rel=0.2)
    assert float(analysis.high_snr_pep(eigenvalues, 1e-5) / analysis.printed_pep(eigenvalues, 1e-5)) == pytest.approx(
        1, rel=1e-3
    )


def test_remark_6_the_bound_is_tight_and_has_the_slope_of_the_diversity_order():
    source = FrameSource(TINY, TWO_PATHS, SCENARIOS[0])
    assert analysis.least_diversity(source) == 2
    assert math.log10(analysis.abep(source, 30) / analysis.abep(source, 40)) == pytest.approx(2, abs=0.03)
    simulated, bound = float(wrong_bits("ml", source, 100_000, 14).float().mean()), analysis.abep(source, 14)
    assert simulated < bound < 3.3 * simulated
    assert bound < analysis.abep(source, 14, expurgate=False)


def test_the_bound_with_imperfect_csi_meets_the_perfect_one_and_floors_above_the_simulation():
    perfect, nearly, poor = (FrameSource(TINY, TWO_PATHS, Scenario(csi_error_variance=b2)) for b2 in (0, 1e-9, 0.01))
    assert analysis.abep(nearly, 20) == pytest.approx(analysis.abep(perfect, 20, expurgate=False), rel=0.01)
    simulated, floor = float(wrong_bits("ml", poor, 40_000, 60).float().mean()), analysis.abep(poor, math.inf)
    assert 0 < simulated < floor == pytest.approx(analysis.abep(poor, 60), rel=0.01)


def test_at_full_size_one_wrong_symbol_stands_for_all_events():
    source = FrameSource(
        FrameFormat(code_rate="none"), ChannelModel("equal", paths=1, speed_kmh=0, integer_delays=True), SCENARIOS[0]
    )
    assert not error_events(source).complete
    one, two = ((1 - math.sqrt(x / (1 + x))) / 2 for x in (100, 200))
    assert analysis.abep(source, 20) == pytest.approx(one + two, rel=1e-3)
