import inspect
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.coding import FrameSource
from otsm_torch.csi.symbol_rate import SymbolRateCsi
from otsm_torch.estimators import Policy
from otsm_torch.evaluation import build_receiver, evaluate_estimates
from otsm_torch.evaluation.counting import Errors
from otsm_torch.learning import learned_receiver
from otsm_torch.receivers import HwicReceiver, InformedReceiver, true_estimates

PRACTICAL = ("pilot", "classical_hwic", "tuned_hwic", "mtl_hwic")
FULL_SIZE = ("single_tap", "lmmse", "mfgs", "vamp_em", "near_ml", "oracle", *PRACTICAL)


def bler(name, frame, scenario, ebn0_db, count, **channel):
    model = ChannelModel(**channel)
    source, receiver = FrameSource(frame, model, scenario, stream="test"), build_receiver(name, frame, model)
    batches = (source.draw(min(count, 64), ebn0_db, start) for start in range(0, count, 64))
    return sum(Errors.of(receiver, frames).counts().block_errors for frames in batches) / (count * frame.codewords)


def test_scenario_4_at_12_db():
    assert bler("mtl_hwic", FrameFormat(), SCENARIOS[4], 12, 512) == 0
    assert bler("oracle", FrameFormat(), SCENARIOS[4], 12, 512) <= 0.005
    assert bler("classical_hwic", FrameFormat(), SCENARIOS[4], 13, 128) <= 0.01
    assert bler("pilot", FrameFormat(), SCENARIOS[4], 12, 64) > 0.95


@pytest.mark.parametrize("name", FULL_SIZE)
@pytest.mark.parametrize("number", [0, 4])
def test_llrs_stay_finite_and_errors_do_not_come_back(name, number):
    source, receiver = (
        FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[number]),
        build_receiver(name, FrameFormat()),
    )
    rates = []
    for ebn0_db in (-10, 20, 40, 80):
        frames = source.draw(6, ebn0_db)
        reception = receiver(frames.received, *([frames.state] if isinstance(receiver, InformedReceiver) else []))
        assert reception.llrs.isfinite().all()
        rates.append(float((reception.bits != frames.message).float().mean()))
    assert rates[0] > 0.2
    assert max(rates[2:]) <= 1.3 * rates[1]


@pytest.mark.parametrize("name", PRACTICAL)
def test_a_practical_receiver_takes_only_samples_at_any_scale(name):
    receiver = build_receiver(name, FrameFormat())
    assert list(inspect.signature(receiver.forward).parameters) == ["samples"]
    frames = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[0]).draw(3, 20)
    assert torch.equal(receiver(frames.received * torch.tensor([[1e-20], [1j], [1e20]])).bits, frames.message)
    for bad in (frames.received[:, 1:], frames.received * 0, frames.received * torch.nan, frames.received.real):
        with pytest.raises(InputError):
            receiver(bad)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
@pytest.mark.parametrize("name", FULL_SIZE)
def test_every_receiver_serves_the_other_waveforms(name, waveform):
    assert bler(name, FrameFormat(waveform=waveform), SCENARIOS[4 if "hwic" in name else 0], 20, 8) == 0


@pytest.mark.parametrize("frame", [FrameFormat(32, 32), FrameFormat(100, 16), FrameFormat(qam=16, code_rate="3/4")])
def test_the_shipped_weights_serve_other_frames(frame):
    assert bler("mtl_hwic", frame, SCENARIOS[3], 24, 8) == 0


def test_ofdm_is_compensated_with_dense_qam_too():
    assert bler("mtl_hwic", FrameFormat(qam=16, waveform="ofdm"), SCENARIOS[4], 14, 16) < 0.05


def test_the_true_eva_delays_leave_few_data_rows_but_can_be_received():
    assert bler("classical_hwic", FrameFormat(max_delay=26), SCENARIOS[2], 20, 4, delays="profile") == 0


def test_a_static_channel_without_a_carrier_offset_is_no_harder():
    assert bler("mtl_hwic", FrameFormat(qam=16), replace(SCENARIOS[3], cfo_hz=0.0), 14, 8, profile="awgn") == 0


@pytest.mark.parametrize("name", ["classical_hwic", "mtl_hwic"])
def test_estimates_are_in_physical_units(name):
    source = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[4], stream="test")
    frames = source.draw(16, 18)
    analysis, truth = (
        build_receiver(name, source.frame).analyse(frames.received),
        true_estimates(source.link, frames.state),
    )
    allowed = (0.1, 1.5, 0.01, 0.01, 0.02, 6e3, 3, 0.04, 0.03, 0.6, 3 if name == "mtl_hwic" else 5, 3)
    for (quantity, value), most in zip(vars(analysis.estimates).items(), allowed, strict=True):
        assert (value - getattr(truth, quantity)).abs().median() < most, quantity
    arrived = (
        source.link.undo_receive(frames.received, frames.state).abs() * frames.state.impairments.rx.iq[0].abs()[:, None]
    )
    assert (analysis.compensated.abs() - arrived).abs().median() < 0.03


def test_the_linearised_link_is_exact_for_a_linear_amplifier():
    frame, scenario = FrameFormat(32, 8, code_rate="none"), replace(SCENARIOS[4], pa_order=0, pa_depth=0)
    source = FrameSource(frame, ChannelModel(), scenario, dtype=torch.complex128)
    frames = source.draw(2, 10)
    sent, model = (
        source.modem.framer.assemble(frames.data),
        SymbolRateCsi(source.link, frames.state, frames.state.paths),
    )
    parts = apply_taps(model.direct(), sent, model.first_lag), apply_taps(model.image(), sent.conj(), model.first_lag)
    assert_close(sum(parts) + model.dc(), source.link(sent, frames.state))


def test_weights_for_another_pilot_layout_are_refused_with_the_training_command():
    with pytest.raises(InputError, match=r"train\.py experiment=mtl_hwic init=shipped link\.max_delay=6"):
        learned_receiver(FrameFormat(max_delay=6))


@pytest.mark.parametrize(("frame", "speed_kmh"), [(FrameFormat(16, 64), 480), (FrameFormat(128, 32), 0)])
def test_within_the_stated_limits_no_floor_is_left(frame, speed_kmh):
    assert bler("classical_hwic", frame, SCENARIOS[4], 60, 128, speed_kmh=speed_kmh) == 0


def test_a_policys_type_does_not_choose_the_algorithm():
    class Same(Policy):
        def noise_variance(self, context, features, classical):
            return classical

    frame = FrameFormat(qam=16, code_rate="none")
    samples = FrameSource(frame, ChannelModel(), 4, stream="test").draw(3, 26).received
    plain, same, once = HwicReceiver(frame), HwicReceiver(frame, Same()), HwicReceiver(frame, refit_uncoded=False)
    assert torch.equal(plain(samples).llrs, same(samples).llrs)
    assert not torch.equal(plain(samples).llrs, once(samples).llrs)


def test_the_snr_estimate_beats_a_guess_where_the_hardware_hides_the_noise():
    rows = evaluate_estimates("classical_hwic", ebn0_db=32, frames=48)
    estimate, guess = (row["rms_error"] for row in rows if row["quantity"] == "snr_db")
    assert estimate < 0.8 * guess


@pytest.mark.parametrize("number", [90, 465])
def test_a_retry_that_diverges_does_not_replace_good_uncoded_decisions(number):
    """On these frames the fit with wide taps runs away, states a variance near 0, and gets half the bits wrong."""
    frame = FrameFormat(qam=16, code_rate="none")
    frames = FrameSource(frame, ChannelModel(), SCENARIOS[4], seed=77).draw(1, 26, number)
    assert (build_receiver("classical_hwic", frame)(frames.received).bits != frames.message).sum() < 100
