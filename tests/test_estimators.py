"""Each estimator alone, on frames of the simulated link with one fault, and with the data known."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from otsm_torch import ChannelModel, FrameFormat, Scenario
from otsm_torch import estimators as e
from otsm_torch._compute.batched import delayed
from otsm_torch._compute.walks import smooth_walk
from otsm_torch.coding import FrameSource
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators.carrier import estimate_carrier
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.estimators.smoothing import smooth_taps
from otsm_torch.estimators.tap_evidence import gather_evidence
from otsm_torch.impairments import TimingOffset

FRAME, COUNT = FrameFormat(qam=16), 4
MODEL, NEUTRAL = e.LinkModel(FRAME), e.Controls.neutral(torch.ones(COUNT))
CELLS, WIRE = MODEL.cells, ChannelModel(profile="awgn")


def draw(channel=WIRE, ebn0_db=27, **faults):
    return FrameSource(FRAME, channel, Scenario(**faults), stream="test").draw(COUNT, ebn0_db)


def ideal_fit(frames, samples=None):
    """Knows that the channel is a wire, and the noise variance, but nothing of the fault."""
    samples = frames.received if samples is None else samples
    fit = MODEL.first_fit(samples, e.Start.ideal(samples, float(frames.state.noise_variance[0])))
    fit.nodes[:, 0] = 1
    return fit


def residual(fit, frames):
    return MODEL.residual(fit, frames.data, torch.zeros(COUNT))


def refined(kind, fit, frames, steps=4):
    for _ in range(steps):
        fit = kind(MODEL)(fit, residual(fit, frames), NEUTRAL)[0]
        fit = replace(fit, signal=MODEL.signal(fit))
    return fit


def near(values, expected, within):
    assert (values - expected).abs().max() < within


def test_the_phase_track():
    frames = draw(rx_phase_noise_deg2=0.05)
    fit = refined(e.PhaseEstimator, ideal_fit(frames), frames)
    error = CELLS.to_samples(CELLS.ramp(fit.phase_rad)) + frames.state.rx_phase_rad
    assert error.std() < 0.015 < frames.state.rx_phase_rad.std() / 5


@pytest.mark.parametrize("variance_deg2", [0.05, 0.4])
def test_the_level_of_the_phase_noise(variance_deg2):
    frames = draw(rx_phase_noise_deg2=variance_deg2)
    fit = refined(e.PhaseEstimator, ideal_fit(frames), frames, 8)
    level = e.PhaseNoiseEstimator()(fit, residual(fit, frames))
    near(level.band_variances[:, 1].mean() * math.degrees(1) ** 2 / variance_deg2, 1, 0.35)
    assert 1 < level.variance.mean() * math.degrees(1) ** 2 / variance_deg2 < 2


def test_the_tx_dc():
    frames = draw(tx_dc_db=1.0, tx_dc_phase_deg=50)
    fit = refined(e.TxDcEstimator, ideal_fit(frames), frames)
    near(fit.tx_dc[:, 1:-1], frames.state.impairments.tx.dc[:, None], 0.015)


def test_the_tx_image():
    frames = draw(tx_iq_gain_db=0.5, tx_iq_phase_deg=6)
    alpha, beta = frames.state.impairments.tx.iq
    fit = refined(e.TxImageEstimator, ideal_fit(frames, frames.received / alpha[:, None]), frames)
    near(fit.tx_image[:, 1:-1], (beta / alpha)[:, None], 0.015)
    near(fit.tx_image.mean(1), beta / alpha, 0.003)


@pytest.mark.parametrize("rx_deg2", [0, 3])
@pytest.mark.parametrize("dc_db", [0, 2])
def test_one_phase_tracks_the_tx_dc_and_image_better_than_each_alone(dc_db, rx_deg2):
    frames = draw(ebn0_db=6, tx_dc_db=dc_db, tx_iq_gain_db=2, tx_phase_noise_deg2=3, rx_phase_noise_deg2=rx_deg2)
    state = frames.state
    (alpha, beta), turn = state.impairments.tx.iq, CELLS.from_samples((1j * state.tx_phase_rad).exp())[..., 32]
    phase = CELLS.from_samples(-(state.tx_phase_rad + state.rx_phase_rad)).reshape(COUNT, -1, CELLS.segment).mean(2)
    fit = ideal_fit(frames, frames.received / alpha[:, None])
    fit = replace(fit, phase_rad=phase, phase_variance=torch.full((COUNT,), 6 / math.degrees(1) ** 2))

    def error(found):
        dc = found.tx_dc - (state.impairments.tx.dc / alpha)[:, None] * turn
        return (dc.abs().square() + (found.tx_image - (beta / alpha)[:, None] * turn**2).abs().square())[:, 1:-1].mean()

    apart = refined(e.TxImageEstimator, refined(e.TxDcEstimator, fit, frames), frames)
    assert error(refined(e.TxMixerEstimator, fit, frames)) < 0.8 * error(apart)


def test_a_known_distortion_is_predicted_from_the_posterior():
    frames, model, bend = draw(), e.LinkModel(FRAME), lambda drive, _: 0.3 * drive * (drive.abs().roll(1, 1) - 0.9)
    model.distortions.append(bend)
    sent, half = CELLS.to_samples(CELLS.place(frames.data)), torch.full((COUNT,), 0.5)
    clean, bent = ideal_fit(frames), ideal_fit(frames, frames.received + bend(sent, None))
    wanted = MODEL.residual(clean, frames.data / 2, half).error
    without, with_it = (model.residual(bent, frames.data / 2, half, p) for p in (None, Belief(frames.data, 0 * half)))
    assert (with_it.error - wanted).abs().max() < 1e-3 and (without.error - wanted).std() > 0.05


def test_the_amplifier():
    frames, cubic = draw(), -0.04 + 0.02j
    sent = CELLS.to_samples(CELLS.place(frames.data))
    bent = frames.received + cubic * sent * (sent.abs().square() - 2)
    bent = bent + 0.1j * (sent * (sent.abs().square() - 2).clamp(0, 4)).roll(1, 1)  # an echo of the peaks alone
    fit = ideal_fit(frames, bent)
    before, after = (
        residual(each, frames).error_power for each in (fit, refined(e.AmplifierEstimator, fit, frames, 8))
    )
    assert (after < before / 3).all()
    plain = frames.received + cubic * sent * (sent.abs().square() - 2)
    assert (
        residual(refined(e.AmplifierEstimator, ideal_fit(frames, plain), frames, 8), frames).error_power.max()
        < 1.1 * residual(ideal_fit(frames), frames).error_power.max() + 1e-5
    )


@pytest.mark.parametrize("blind", [True, False])
def test_the_rx_mixer(blind):
    frames = draw(rx_iq_gain_db=1.5, rx_iq_phase_deg=5, rx_dc_db=2, rx_dc_phase_deg=100)
    mixer = frames.state.impairments.rx
    (alpha, beta), size = mixer.iq, 0.04 if blind else 0.003
    if blind:
        found = blind_front_end(frames.received, CELLS.to_samples(CELLS.data_only))
    else:
        fit = ideal_fit(frames)
        fit.nodes[:, 0] = alpha[:, None, None]
        found = refined(e.RxMixerEstimator, fit, frames, 8).front_end
    near(found.dc, mixer.dc, size)
    near(found.image, beta / alpha.conj(), size)


@pytest.mark.parametrize("cfo_hz", [-50e3, 20e3])
def test_the_carrier(cfo_hz):
    carrier_rad, _ = estimate_carrier(CELLS, CELLS.from_samples(draw(cfo_hz=cfo_hz).received))
    near(-carrier_rad * FRAME.sample_rate_hz / (2 * math.pi), cfo_hz, FRAME.sample_rate_hz / 4096)


def test_the_taps_of_a_moving_channel():
    source = FrameSource(FRAME, ChannelModel(), Scenario(), stream="test")
    frames = source.draw(COUNT, 27)
    fit = refined(e.TapEstimator, MODEL.first_fit(frames.received), frames, 6)
    taps = CELLS.to_samples(CELLS.from_nodes(fit.nodes))[:, : FRAME.max_delay + 1]
    true = source.link.channel.taps(frames.state.paths, FRAME.samples)
    assert (taps - true).norm() < 0.03 * true.norm()


def evidence(fit, frames):
    left = residual(fit, frames)
    return gather_evidence(MODEL, fit, left.error, left.weight, left.data)


def test_the_information_on_each_tap_is_the_curvature_of_the_cost():
    frames = draw(ChannelModel(), 40)
    fit = refined(e.TapEstimator, ideal_fit(frames), frames)
    left = MODEL.residual(fit, 0.9 * frames.data, torch.full((COUNT,), 0.2))
    found = gather_evidence(MODEL, fit, left.error, left.weight, left.data).data_information.sum(2)
    for lag in range(CELLS.lags):
        delayed = torch.nn.functional.pad(left.data.flatten(1), (lag, -lag)).view_as(left.data)
        assert_close(found[:, lag], (left.weight * CELLS.valid * delayed.abs().square()).sum((1, 2)))
    assert (found.amax(1) > 1.2 * found.amin(1)).all()


@pytest.mark.parametrize("offset", [0.16, 0.25])
def test_the_timing_offset(offset):
    frames = draw()
    fit = ideal_fit(frames, TimingOffset()(frames.received, offset))
    timing = torch.full((COUNT,), 0.2)
    for _ in range(3):
        fit = replace(fit, front_end=replace(fit.front_end, timing=timing))
        fit = replace(fit, signal=MODEL.signal(fit))
        timing, _ = e.TimingEstimator()(fit, CELLS.centres(fit.nodes), evidence(fit, frames), NEUTRAL)
    near(timing, offset, 0.004)


def test_the_pilot_filter():
    frames, true = draw(), torch.tensor([0.8 + 0.1j, 0.2j, -0.05])
    change = CELLS.at_pilots((FRAME.pilot_amplitude * (true - torch.tensor([1, 0, 0]))).expand(COUNT, CELLS.count, -1))
    fit = ideal_fit(frames, frames.received + CELLS.to_samples(change))
    found = e.PilotFilterEstimator()(fit, CELLS.centres(fit.nodes), evidence(fit, frames), torch.zeros(COUNT), NEUTRAL)
    near(found[0], true, 0.01)


def test_the_noise_variance():
    frames = draw(ebn0_db=10)
    fit = replace(ideal_fit(frames), noise_variance=torch.full((COUNT,), 0.03))
    near(e.NoiseEstimator()(fit, residual(fit, frames)) / frames.state.noise_variance, 1, 0.06)


def test_the_walk_smoother_against_a_dense_solve():
    information, score = torch.rand(1, 37).double(), torch.randn(1, 37, dtype=torch.complex128)
    steps = torch.eye(37).double().diff(dim=0)
    dense = torch.linalg.solve((information[0].diag() + 50 * steps.T @ steps).cdouble(), score[0])
    assert_close(smooth_walk(information, score, torch.tensor([[50.0]]).double())[0], dense)


def test_the_tap_smoother_and_its_gradient_against_a_dense_wiener_filter():
    spectrum, observed = torch.rand(16, requires_grad=True), torch.randn(9, dtype=torch.complex64)
    waves = torch.exp(2j * torch.pi * torch.arange(9)[:, None] * torch.fft.fftfreq(16))
    covariance = (waves * spectrum / 16) @ waves.mH
    dense = covariance @ torch.linalg.solve(covariance + 0.3 * torch.eye(9), observed)
    ours = smooth_taps(observed, torch.full((9,), 0.3), spectrum, (0.0,))[:, 0]
    assert_close(ours, dense, atol=1e-4, rtol=0)
    assert_close(*(torch.autograd.grad(x.real.sum(), spectrum) for x in (ours, dense)), atol=1e-3, rtol=0)


def test_the_pilots_outer_taps():
    frames, outer = draw(), torch.tensor([0.02j, -0.04, 0.03 + 0.03j, 0.01])
    pilots = FrameSource(FRAME, WIRE, 0).modem.framer.assemble(0 * frames.data)
    echoes = sum(tap * delayed(pilots, lag) for tap, lag in zip(outer, (-2, -1, 3, 4)))
    fit = ideal_fit(frames, frames.received + echoes)
    near(refined(e.PilotSkirtEstimator, fit, frames, 8).skirt, outer, 0.004)
    unknown_data = MODEL.residual(fit, frames.data, torch.ones(COUNT))
    assert not e.PilotSkirtEstimator(MODEL)(fit, unknown_data, NEUTRAL)[0].skirt.any()
