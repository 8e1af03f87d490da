"""Several receive antennas: the link, its channels, and every receiver that combines them."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from conftest import read_csv
from hypothesis import given
from hypothesis import strategies as st

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch._compute import FrameRandom, power, take
from otsm_torch._compute.kernels import torch_only
from otsm_torch.channels.tr38901 import _cdl
from otsm_torch.csi import true_estimates
from otsm_torch.detectors import BandedChannel, Detector, Lmmse, VampEm, combined
from otsm_torch.evaluation import build_receiver, evaluate, evaluate_estimates
from otsm_torch.learning import FrameDataset, Ranges, Recipe
from otsm_torch.learning.stream import FrameStream
from otsm_torch.learning.training import train
from otsm_torch.link import FrameSource, Link
from otsm_torch.models import CnnModel, ConstantsModel, EndToEndModel, Model, MultiTaskModel, UnfoldedModel
from otsm_torch.receivers import HwicReceiver, Receiver
from otsm_torch.receivers.receiver import run_receiver
from otsm_torch.recordings import impair, open_recording, receive, transmit, write_recording
from otsm_torch.settings.channel import NTN_PROFILES

ONE, TWO = FrameFormat(), FrameFormat(rx_antennas=2)
SHORT = FrameFormat(32, 16, rx_antennas=2)
FLAT = ChannelModel("equal", "profile", 1, delays_ns=(0,), speed_kmh=0)
pytestmark = pytest.mark.filterwarnings("ignore:This link lies outside", "ignore:The channel's taps cut off")


def paths_of(channel, antennas, count, frame=SHORT):
    link = Link(replace(frame, rx_antennas=antennas), channel, checks_power=False)
    return link.draw_paths(FrameRandom(0, "test", 0, count))


def correlations(paths):
    """Between the antennas, of all paths together at the frame's start."""
    values = paths.gains if paths.fading is None else paths.gains * paths.fading[..., 0]
    return torch.einsum("nap,nbp->ab", values, values.conj()) / len(values)


@pytest.mark.parametrize("antennas", [2, 4])
def test_uncoded_qpsk_meets_the_closed_form_of_maximal_ratio_combining(antennas):
    frame = FrameFormat(8, 2, 0, pilot=False, code_rate="none", rx_antennas=antennas)
    found = evaluate(
        ["lmmse", "single_tap"], frame=frame, channel=FLAT, scenario=0, ebn0_db=[-3, 3], frames=30000, batch_size=5000
    )
    for row in found.rows():
        snr = 10 ** (row["ebn0_db"] / 10)
        p = (1 - math.sqrt(snr / (1 + snr))) / 2
        expected = p**antennas * sum(math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas))
        assert row["ber_low"] < expected < row["ber_high"] < 1.6 * row["ber_low"]


@pytest.mark.parametrize(("scenario", "profile"), [(4, "eva"), ("cheap", "eva"), (2, "tdl_a"), (2, "ntn_tdl_d")])
def test_the_first_antenna_gets_the_frames_of_a_single_one_in_any_batch(scenario, profile):
    one, three = (FrameSource(replace(SHORT, rx_antennas=n), ChannelModel(profile), scenario) for n in (1, 3))
    alone, several = one.draw(3, 10), three.draw(3, 10)
    assert several.received.shape == (3, 3, SHORT.samples) and torch.equal(alone.message, several.message)
    torch.testing.assert_close(several.as_recorded[0][:, 0], alone.as_recorded[0], atol=1e-4, rtol=0)
    torch.testing.assert_close(
        three.draw(1, 10, start=2).received, take(several, slice(2, 3)).received, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("scenario", [4, "cheap"])
@pytest.mark.parametrize("shared", [True, False])
def test_each_antenna_has_its_own_noise_and_mixer_and_may_have_its_own_oscillator(scenario, shared):
    source = FrameSource(replace(SHORT, rx_antennas=8, shared_oscillator=shared), ChannelModel(), scenario)
    frames = source.draw(1, 10)
    state, truth = frames.state, true_estimates(source.link, frames.state)

    def distinct(values):
        return len({each.numpy().tobytes() for each in values[0]})

    noise = source.link.draw_noise(FrameRandom(0, "test", 0, 1), state)
    assert {distinct(each) for each in (noise, state.paths.gains, truth.rx_iq_gain_db, truth.rx_iq_phase_deg)} == {8}
    assert distinct(truth.rx_dc_real) == 8 and distinct(state.tx_phase_rad) == distinct(truth.tx_dc_ratio) == 1
    assert distinct(state.rx_phase_rad) == distinct(truth.cfo_hz) == (1 if shared else 8)
    sent = source.modem.framer.assemble(frames.data)
    torch.testing.assert_close(source.link(sent, state), source.link.send(sent, state)[0])


def test_rx_stages_draw_for_each_antenna_and_tx_stages_once():
    class Gain(torch.nn.Module):
        def draw(self, random):
            return {"gain": 1 + random.uniform("gain", 1)}

        def forward(self, samples, gain):
            return gain * samples

    item = FrameDataset(SHORT, stages={"tx": [Gain()], "rx": [Gain()]})[0]
    assert item["tx0_gain"].diff() == 0 and item["rx0_gain"].diff() != 0
    assert (item["received"].shape, item["path_gains"].shape, item["snr_db"].shape) == ((2, 517), (2, 9), (2,))


@pytest.mark.parametrize("profile", ["eva", "ntn_tdl_a", "ntn_tdl_d"])
@pytest.mark.parametrize(("level", "ends"), [("low", 0), ("medium", 0.3), ("high", 0.9), (0.6, 0.6)])
def test_the_antennas_have_the_correlation_that_is_stated(profile, level, ends):
    for first_row in ([1, ends], [1, ends ** (1 / 9), ends ** (4 / 9), ends], [ends ** (k * k / 49) for k in range(8)]):
        found = correlations(paths_of(ChannelModel(profile, antenna_correlation=level), len(first_row), 8000))
        assert abs(found.numpy() - scipy.linalg.toeplitz(first_row)).max() < 0.04


@pytest.mark.parametrize("profile", ["tdl_b", "tdl_d"])
def test_so_do_sionnas_delay_lines_and_a_line_of_sight_does_not_fade(profile):
    paths = paths_of(ChannelModel(profile, antenna_correlation="medium", speed_kmh=30), 2, 400)
    assert abs(correlations(paths).numpy() - [[1, 0.3], [0.3, 1]]).max() < 0.08
    assert profile == "tdl_b" or power(paths.gains[:, 1, 0]).std() < 0.35


@pytest.mark.parametrize(("direction", "spacing"), [("downlink", 0.5), ("uplink", 0.5), ("uplink", 0.2)])
def test_a_clustered_delay_line_has_the_correlation_of_its_rays_angles(direction, spacing):
    channel = ChannelModel("cdl_c", speed_kmh=30, direction=direction, antenna_spacing=spacing)
    rays, found = _cdl(channel, 2, 0), correlations(paths_of(channel, 2, 300))
    along = rays._aoa.sin()[:, :, None] * rays._zoa.sin()[:, None]
    expected = (rays._powers * (2j * math.pi * spacing * along).exp().mean((1, 2))).sum()
    assert (found.diagonal() - 1).abs().max() < 0.06 and abs(found[0, 1].abs() - expected.abs()) < 0.06


def test_a_clustered_delay_line_moves_at_its_speed_and_leaves_the_global_generators_alone():
    channel, before = ChannelModel("cdl_a"), torch.get_rng_state()
    paths = paths_of(channel, 1, 60, ONE)
    assert torch.equal(before, torch.get_rng_state()) and torch.equal(
        paths_of(channel, 1, 2, ONE).gains, paths.gains[:2]
    )
    taps = paths.gains[..., None] * paths.fading
    rms_hz = (power(taps.diff()).sum() / power(taps).sum()).sqrt() * ONE.sample_rate_hz / (2 * math.pi)
    assert rms_hz == pytest.approx(channel.max_doppler_hz / 2**0.5, rel=0.12)


@pytest.mark.parametrize(("profile", "k_factor_db"), [*zip(NTN_PROFILES, [None, None, 10.224, 11.707])])
def test_the_satellite_profiles_have_the_standards_delay_spread_k_factor_and_doppler(profile, k_factor_db):
    paths = paths_of(ChannelModel(profile, delay_spread_ns=20, satellite_doppler_hz=5000), 1, 4000, ONE)
    powers, delays_ns, dopplers_hz = (
        power(paths.gains).mean(0),
        100 * paths.delays[0],
        paths.dopplers * 1e7 / 4096 - 5000,
    )
    assert powers.sum() == pytest.approx(1, abs=0.02)
    assert (powers @ delays_ns**2 - (powers @ delays_ns) ** 2).sqrt() == pytest.approx(20, rel=0.03)
    assert dopplers_hz[:, 1:].square().mean().sqrt() == pytest.approx(17790 / 2**0.5, rel=0.02)
    if k_factor_db:
        assert 10 * (powers[0] / powers[1:][delays_ns[1:] == 0].sum()).log10() == pytest.approx(k_factor_db, abs=0.1)
        assert paths.gains[:, 0].abs().std() < 1e-6 and dopplers_hz[0, 0] == pytest.approx(0.7 * 17790, rel=0.001)


@pytest.mark.parametrize("link", ["link=leo", *(f"link.profile={name}" for name in ("ntn_tdl_c", "cdl_d", "cdl_e"))])
def test_the_new_channels_run_with_the_default_frame(otsm, no_plots, link):
    otsm("evaluate", link, "link.rx_antennas=2", "receivers=[mtl_hwic]", "ebn0_db=[14]", "frames=2", "output_dir=out")
    assert [(row["rx_antennas"], row["bit_errors"]) for row in read_csv("out/results.csv")] == [("2", "0")]


@pytest.mark.parametrize("shape", [(3, 2, 2), (3, 2, 1, 1, 2), (1, 3, 2, 2)])
def test_a_paths_file_may_have_an_antenna_axis(tmp_path, shape):
    gains = np.array([[[1, 1j], [0, 2]], [[2, 0], [0, 0]], [[0, 1], [1j, 1]]])
    delays_ns = [[500, 700], [0, 100], [50, 350]]
    np.savez(path := tmp_path / "a.npz", gains=gains.reshape(shape), delays_ns=delays_ns, dopplers_hz=[0, 10])
    paths = paths_of(ChannelModel(paths_file=str(path)), 2, 40)
    scale = (6 / 13) ** 0.5  # The mean antenna of the mean snapshot gets unit power.
    matches = (paths.gains[:, None] - scale * torch.from_numpy(gains)).abs().amax((2, 3)) < 1e-9
    assert matches.any(0).all() and matches.any(1).all()
    assert paths.delays[matches[:, 0]][0, :, 1].tolist() == pytest.approx([2, 2])
    with pytest.raises(InputError, match=r"Set link\.rx_antennas=2, or save them as \[snapshots, 4, paths\]"):
        paths_of(ChannelModel(paths_file=str(path)), 4, 1)


@given(st.integers(2, 4), st.integers(1, 4), st.integers(1, 6), st.booleans(), st.integers(0, 99))
def test_combining_is_the_lmmse_estimate_of_the_whole_system(antennas, lags, rows, in_torch, seed):
    torch.manual_seed(seed)
    taps, samples = (
        torch.randn(antennas, *size, dtype=torch.complex64) for size in ((lags, 1, rows), (1, rows + lags - 1))
    )
    noise = 10 ** (2 * torch.rand(antennas) - 1)
    columns = BandedChannel(taps)(torch.eye(rows, dtype=torch.complex64)[None, :, None])[:, :, 0]
    matrix, seen = ((each / noise.sqrt()[:, None, None]).flatten(0, 1) for each in (columns.mT, samples.mT))
    covariance = torch.linalg.inv(matrix.mH @ matrix + torch.eye(rows))
    error = covariance.diagonal().real
    detector = Lmmse(FrameFormat(rows, 1, 0, 0, pilot=False, code_rate="none", rx_antennas=antennas))
    with torch_only() if in_torch else torch.no_grad():
        symbols, variance = detector.estimate(*combined(antennas, samples, BandedChannel(taps), noise))
    torch.testing.assert_close(symbols[0, 0], (covariance @ matrix.mH @ seen)[:, 0] / (1 - error), atol=2e-3, rtol=2e-3)
    torch.testing.assert_close(variance[0, 0], error / (1 - error), atol=1e-4, rtol=2e-3)


def uncoded_ber(receiver, frames):
    with torch.no_grad():
        return ((run_receiver(receiver, frames).llrs < 0) != frames.frame_bits).float().mean()


DETECTORS = ("single_tap", "lmmse", "mfgs", "mrc", "mp", "uamp", "vamp_em", "near_ml", "oracle")
PRACTICAL = ("pilot", "cnn", "classical_hwic", "tuned_hwic", "mtl_hwic", "unfolded")
SMALL = {"delay_bins": 3, "sequency_bins": 2, "max_delay": 1, "guard_rows": 1, "pilot": False, "code_rate": "none"}
OFDM = {"waveform": "cp_ofdm", "layout": "dmrs", "sequency_bins": 14}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {"sequency_bins": 16}) for name in (*DETECTORS, *PRACTICAL)),
        *((name, SMALL) for name in ("ml", "ml_true")),
        *((name, OFDM) for name in ("single_tap", "vamp_em", "pilot", "unfolded", "oracle")),
        *((name, {"layout": "superimposed", "sequency_bins": 16}) for name in ("lmmse", "unfolded")),
    ],
)
def test_a_second_antenna_halves_the_errors_and_one_that_hears_only_noise_does_no_harm(name, settings):
    def ber(antennas, gains_db=()):
        frame, channel = FrameFormat(rx_antennas=antennas, **settings), ChannelModel(antenna_gains_db=gains_db)
        frames = FrameSource(frame, channel, 1, stream="test").draw(600 if settings is SMALL else 8, 9)
        return uncoded_ber(build_receiver(name, frame, channel), frames)

    alone = ber(1)
    assert ber(2) < 0.55 * alone
    assert ber(2, (0, -200)) < 1.15 * alone


@pytest.mark.parametrize("name", ["pilot", "mtl_hwic", "unfolded"])
@pytest.mark.parametrize("broken", [0, 1])
def test_an_antenna_with_far_more_noise_or_with_no_samples_counts_for_nothing(name, broken):
    frames = FrameSource(TWO, ChannelModel(), 1, stream="test").draw(4, 9)
    good = frames.received[:, 1 - broken]
    alone = uncoded_ber(build_receiver(name, ONE), replace(frames, received=good))
    noise = 10 * TWO.noise_variance(9) ** 0.5 * torch.randn_like(good)
    for other in (frames.received[:, broken] + noise, 1e6 * noise, 0 * noise):
        received = torch.stack([good, other] if broken else [other, good], 1)
        assert uncoded_ber(build_receiver(name, TWO), replace(frames, received=received)) < 1.1 * alone


@pytest.mark.parametrize(
    ("name", "settings", "ebn0_db"),
    [
        ("mtl_hwic", {"rx_antennas": 2}, 3),
        ("mtl_hwic", {"rx_antennas": 4, "shared_oscillator": False}, -1),
        ("mtl_hwic", {"rx_antennas": 8}, -4),
        ("unfolded", {"rx_antennas": 2, "layout": "learned"}, 3),
    ],
)
def test_the_shipped_weights_decode_far_under_the_threshold_of_one_antenna(name, settings, ebn0_db):
    assert evaluate(name, frame=FrameFormat(**settings), ebn0_db=ebn0_db, frames=16).rows()[0]["bler"] < 0.07


@pytest.mark.parametrize("code_rate", ["1/2", "none"])
def test_frames_that_need_retries_come_out_as_they_would_alone(code_rate):
    frame = replace(SHORT, code_rate=code_rate)
    receiver, scenario = HwicReceiver(frame, extra_rounds=2), replace(SCENARIOS[2], cfo_hz=125e3)
    samples = FrameSource(frame, ChannelModel(), scenario, stream="test").draw(8, 1).received
    together = receiver(samples)
    assert len(set(together.iterations.tolist())) > 1
    wrong = (together.bits != torch.cat([receiver(each).bits for each in samples.split(1)])).float().mean((1, 2))
    assert wrong[together.passed.all(1) | (not frame.coded)].max() < 0.05  # Frames that fail hang on rounding.


@pytest.mark.parametrize(("name", "scenario"), [("mtl_hwic", 4), ("mtl_hwic", "cheap"), ("unfolded", 4)])
def test_each_antenna_gets_its_own_estimates(name, scenario):
    source = FrameSource(FrameFormat(rx_antennas=3), ChannelModel(), scenario, stream="test")
    frames, receiver = source.draw(2, 14), build_receiver(name, source.frame)
    found = receiver.hardware_analysis(receiver.from_recording(*frames.as_recorded))
    truth = true_estimates(source.link, frames.state)
    assert found.compensated.shape == frames.received.shape and found.symbols.shape == frames.data.shape
    assert (found.estimates.rx_iq_gain_db - truth.rx_iq_gain_db).abs().max() < 0.25
    assert (found.estimates.rx_dc_imag - truth.rx_dc_imag).abs().max() < 0.03


def test_estimates_are_scored_at_all_antennas():
    rows = evaluate_estimates(["classical_hwic"], frame=replace(TWO, sequency_bins=16), ebn0_db=16, frames=4)
    errors = {(row["estimator"], row["quantity"]): row["rms_error"] for row in rows}
    assert all(errors["classical_hwic", name] < 0.3 * errors["prior_mean", name] for name in ("rx_dc_real", "channel"))


@pytest.mark.parametrize(
    ("model", "layout"),
    [
        (lambda: MultiTaskModel(8, tracked_frames=2, rounds=2), "embedded"),
        (lambda: ConstantsModel(2, skipped_rounds=0), "embedded"),
        (lambda: CnnModel(4), "embedded"),
        (lambda: UnfoldedModel(2, 2, 0), "unique_word"),
        (lambda: EndToEndModel(32, width=2, rounds=2), "superimposed"),
    ],
)
def test_every_model_has_a_gradient(model, layout):
    model, stream = (
        model(),
        FrameStream(replace(SHORT, layout=layout), ChannelModel(), SCENARIOS[4], Ranges(), 0, "test"),
    )
    sum(sum(model.losses(stream.batch(step, 3)).values()) for step in range(2)).backward()
    gradients = torch.cat([each.grad.flatten() for each in model.parameters() if each.grad is not None])
    assert gradients.isfinite().all() and gradients.any()


def test_weights_that_train_on_two_antennas_serve_one(otsm, no_plots):
    short = "link.sequency_bins=16", "trainer.max_steps=1", "trainer.batch_size=2", "trainer.validation_batches=1"
    printed = otsm("train", "init=shipped", "link.rx_antennas=2", *short, "output_dir=run")
    assert printed.split()[-2:] == ["link.sequency_bins=16", "link.rx_antennas=2"]
    otsm("evaluate", "checkpoint=run", "receivers=[mtl_hwic]", "ebn0_db=[16]", "frames=2", "output_dir=out")
    assert read_csv("out/results.csv")[0]["bit_errors"] == "0"


def test_other_frames_keep_the_antennas():
    stream = FrameStream(SHORT, ChannelModel(), SCENARIOS[4], Ranges(other_frames=1), 0, "test")
    assert {stream.batch(step, 1).frames.received.shape[:2] for step in range(3)} == {(1, 2)}


class Matched(Detector):
    def estimate(self, samples, channel, noise_variance):
        gain = power(channel.taps).sum(1)
        return self.waveform.demodulate(channel.adjoint(samples) / gain), noise_variance[:, None, None]


@pytest.mark.parametrize("base", [Matched, VampEm, Receiver, HwicReceiver])
def test_a_users_part_gets_a_clear_error(base):
    with pytest.raises(InputError, match=r"Mine is written for one antenna.*combines_antennas = True"):
        evaluate([type("Mine", (base,), {})], frame=SHORT, ebn0_db=8, frames=1)


def test_a_users_model_gets_it_too_and_a_detector_can_opt_in(tmp_path):
    with pytest.raises(InputError, match="Mine is written for one antenna"):
        train(type("Mine", (Model,), {})(), Recipe(frame=SHORT), tmp_path)
    kinds = {"mine": type("Mine", (Matched,), {"combines_antennas": True}), "best": "lmmse"}
    mine, best = evaluate(kinds, frame=SHORT, channel=FLAT, scenario=0, ebn0_db=0, frames=20).rows()
    assert mine["uncoded_ber"] == pytest.approx(best["uncoded_ber"], rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate link.rx_antennas=9", "rx_antennas is 9"),
        ("evaluate link.rx_antennas=2 link.antenna_correlation=middle", "low, medium, high"),
        ("evaluate link.rx_antennas=2 link.antenna_correlation=1.5", "antenna_correlation is 1.5"),
        ("evaluate link.rx_antennas=3 link.antenna_gains_db=[0,1]", "a value for each of the 3 antennas"),
        ("evaluate link.rx_antennas=2 link=small receivers=[abep]", "error analysis is of one antenna"),
        ("evaluate link.rx_antennas=2 calibration=fit", "calibration describes the hardware behind one antenna"),
        ("evaluate link.rx_antennas=2 experiment=fig3", "relations are of one antenna"),
        ("calibrate link.rx_antennas=2 output=a.safetensors", "calibration describes the hardware behind one antenna"),
        ("evaluate link.profile=ntn_tdl_c link.delay_spread_ns=30", "link.delay_spread_ns=27."),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(otsm, arguments, message):
    assert message in otsm(*arguments.split(), status=1)


def test_samples_without_the_antenna_axis_are_refused():
    with pytest.raises(InputError, match=r"shape \[batch, 2, 517\]"):
        HwicReceiver(SHORT)(torch.ones(2, 517, dtype=torch.complex64))


@pytest.fixture
def sent(otsm):
    Path("file").write_bytes(np.random.default_rng(0).bytes(2000))
    transmit("file", "tx.sigmf-meta", ONE)
    return open_recording("tx.sigmf-meta")


@pytest.mark.parametrize("scenario", [2, "cheap"])
def test_impair_writes_a_channel_for_each_antenna_and_the_first_is_that_of_a_single_one(sent, scenario):
    for name, frame in (("one", ONE), ("two", TWO)):
        impair(sent, f"{name}.sigmf-meta", frame, ChannelModel(), scenario, esn0_db=10)
    alone, first, second = (
        open_recording(n).read(0, 40000) for n in ("one.sigmf-meta", *(f"two.sigmf-meta:{k}" for k in "01"))
    )
    assert np.array_equal(alone, first) and abs(np.corrcoef(first, second)[0, 1]) < 0.7
    with pytest.raises(InputError, match="cannot say that it has 2 channels"):
        impair(sent, "two.cf32", TWO, ChannelModel(), scenario)


def test_receive_combines_channels_of_which_none_decodes_alone(otsm, sent):
    link = "link.rx_antennas=4", "link.profile=awgn"
    otsm("impair", "input=tx.sigmf-meta", "output=rx.sigmf-meta", *link, "scenario=clean", "esn0_db=-1.5")
    assert "link.rx_antennas=4" in otsm("receive", "input=rx.sigmf-meta", "output=got", status=1)
    assert "Set link.rx_antennas=3" in otsm(
        "receive", "input=rx.sigmf-meta", "output=got", link[0], "channel=1", status=1
    )
    otsm("receive", "input=rx.sigmf-meta", "output=got", "channel=2", "receiver=pilot", status=1)
    assert "antenna 3" in otsm("receive", "input=rx.sigmf-meta", "output=got", link[0])
    assert Path("got").read_bytes() == Path("file").read_bytes()
    snrs_db = json.loads(Path("got.report.json").read_text())["measurements"]["snr_db"]
    assert snrs_db == pytest.approx([-1.5 - 10 * math.log10(ONE.mean_power)] * 4, abs=0.3)
    assert "one channel at a time" in otsm("compensate", "input=rx.sigmf-meta", "output=c.cf32", link[0], status=1)


@pytest.mark.parametrize("rows_are_antennas", [True, False])
def test_receive_takes_other_radios_channels_with_their_own_mixers_and_a_dead_one_first(sent, rows_are_antennas):
    """None of this is our link: each channel has its own echo, gain, carrier, image and DC, far off the centre."""
    samples, random = scipy.signal.resample_poly(sent.read(-500, len(sent) + 1000), 2, 1), np.random.default_rng(1)
    channels = []
    for gain, echo, shift, image, dc in ((0, 0, 0, 0, 0), (1, 0.5j, 0.2, 0.05, 0.02j), (30j, -0.4, 0.2001, -0.08, 0.9)):
        heard = gain * (samples + echo * np.roll(samples, 5)) * np.exp(2j * np.pi * shift * np.arange(len(samples)))
        noise = 0.1 * max(abs(gain), 1) * random.normal(size=2 * len(samples)).view(complex)
        channels.append(heard + noise + image * (heard + noise).conj() + dc)
    np.save("rx.npy", np.stack(channels, 0 if rows_are_antennas else 1))
    recording = open_recording("rx.npy", 40e6, channel=0)
    report = receive(recording, "got", FrameFormat(rx_antennas=3), HwicReceiver)
    assert Path("got").read_bytes() == Path("file").read_bytes()
    assert report.measurements["rx_image_rejection_db"][1:] == pytest.approx([26, 22], abs=2)
    assert report.measurements["cfo_hz"][1:] == pytest.approx([-8e6, -8.004e6], abs=300)


@pytest.mark.parametrize("shift", [0, 0.01, 0.15])
def test_a_channel_of_zeros_is_passed_over_and_has_no_measurements(otsm, sent, shift):
    samples = sent.read(0, len(sent)) * np.exp(2j * np.pi * shift * np.arange(len(sent)))
    write_recording("rx.sigmf-meta", [np.stack([0 * samples, samples], 1)], 20e6, channels=2)
    otsm("receive", "input=rx.sigmf-meta", "output=got", "link.rx_antennas=2")
    silent, heard = json.loads(Path("got.report.json").read_text())["measurements"]["cfo_hz"]
    assert silent is None and heard == pytest.approx(-20e6 * shift, abs=100)


def test_several_channels_are_written_as_they_are_read(tmp_path):
    samples = np.random.default_rng(0).normal(size=(10, 6)).view(complex)
    write_recording(path := tmp_path / "a.sigmf-meta", np.split(samples, 2), 1e6, channels=3, peak=0.5)
    found = np.stack([open_recording(path, channel=k).read(0, 10) for k in range(3)], 1)
    assert found == pytest.approx(samples * 0.5 / abs(samples).max(), abs=1e-6)
