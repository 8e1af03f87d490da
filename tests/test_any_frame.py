"""The receivers that take every waveform and layout."""

import warnings
from dataclasses import replace

import pytest
import torch
from test_frames import PAIRS
from torch.testing import assert_close

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat, InputError
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.csi import truth_of
from otsm_torch.detectors.banded import solve_once
from otsm_torch.detectors.systems import banded_systems
from otsm_torch.evaluation import build_receiver, evaluate
from otsm_torch.frames import Framer
from otsm_torch.link import FrameSource

SLOW = ChannelModel(speed_kmh=120)


def rates(receivers, frame, metric="bler", scenario=0, ebn0_db=20, frames=4, **settings):
    rows = evaluate(receivers, frame=frame, scenario=scenario, ebn0_db=ebn0_db, frames=frames, **settings).rows()
    return {row["receiver"]: row[metric] for row in rows}


@pytest.mark.parametrize("scenario", [0, "clean"])
@pytest.mark.parametrize(("waveform", "layout"), PAIRS)
def test_every_pair_decodes_on_both_links(waveform, layout, scenario):
    frame = FrameFormat(64, 32, waveform=waveform, layout=layout)
    names = ["lmmse", "vamp_em", "oracle", *["pilot"] * (frame.sizes.pilot_share > 0)]
    assert rates(names, frame, scenario=scenario, frames=2, channel=SLOW) == dict.fromkeys(names, 0)


@pytest.mark.parametrize(
    "settings", [{"waveform": "afdm"}, {"waveform": "dft_s_ofdm"}, {"layout": "unique_word", "guard_rows": 2}]
)
@pytest.mark.parametrize("scenario", [4, "cheap"])
def test_the_oracle_cancels_the_hardware_of_any_frame(settings, scenario):
    found = rates(["lmmse", "oracle"], FrameFormat(qam=16, **settings), scenario=scenario, ebn0_db=16)
    assert found["oracle"] == 0 and (found["lmmse"] > 0.5 or scenario == "cheap")


def dense_and_banded(frame, noise_variance):
    """The LMMSE estimates of the data samples by dense algebra and by the detectors' systems, and the truth."""
    source, framer, size = FrameSource(frame, ChannelModel(), 0), Framer(frame), frame.sequency_bins * frame.data_rows
    frames = source.draw(4, ebn0_db=100)
    taps = source.link.channel.taps(frames.state.paths, frame.samples)
    basis = framer.assemble(torch.eye(size, dtype=taps.dtype).view(size, frame.sequency_bins, -1))
    basis = basis - framer.pilot.to(basis)
    matrices = torch.stack([apply_taps(each.expand(size, -1, -1), basis, 0).T for each in taps])
    samples = (matrices @ frames.data.flatten(1)[..., None])[..., 0]
    samples = samples + noise_variance**0.5 * torch.randn_like(samples)
    systems = banded_systems(frame, taps, 0, frame.max_delay, noise_variance)
    channel = systems.channel(taps)
    banded = solve_once(channel, systems.observed(channel, samples), torch.full((4,), noise_variance))[0]
    if frame.cyclic:
        after_prefix = torch.arange(frame.samples) % frame.delay_bins >= frame.zero_rows
        matrices, samples = matrices[:, after_prefix], samples[:, after_prefix]
    gram = matrices.mH @ matrices + noise_variance * torch.eye(size)
    dense = torch.linalg.solve(gram, matrices.mH @ samples[..., None])[..., 0]
    return dense, channel.to_data(banded).flatten(1), frames.data.flatten(1)


@pytest.mark.parametrize(("rows", "prefix"), [(24, 4), (25, 6)])
def test_a_block_with_a_cyclic_prefix_is_solved_exactly(rows, prefix):
    frame = FrameFormat(rows, 4, guard_rows=prefix, waveform="cp_ofdm", code_rate="none")
    assert_close(*dense_and_banded(frame, 0.05)[:2], atol=1e-4, rtol=0)


@pytest.mark.parametrize("noise_variance", [0.3, 0.03, 0.003])
@pytest.mark.parametrize(
    "settings",
    [
        {"layout": "superimposed"},
        {"layout": "unique_word", "guard_rows": 2},
        {"guard_rows": 0, "pilot": False, "prefix": 0},
    ],
)
def test_overlapping_windows_lose_under_0_1_db_to_the_whole_frames_lmmse(settings, noise_variance):
    dense, banded, truth = dense_and_banded(FrameFormat(48, 16, code_rate="none", **settings), noise_variance)
    assert 20 * ((banded - truth).norm() / (dense - truth).norm()).log10() < 0.1


def test_evas_own_delays_need_no_guard_rows():
    frame, channel = FrameFormat(64, 32, 26, layout="superimposed"), ChannelModel(delays="profile", speed_kmh=120)
    names = ["lmmse", "vamp_em", "oracle", "pilot"]
    assert rates(names, frame, frames=2, channel=channel) == dict.fromkeys(names, 0)


@pytest.mark.parametrize(
    ("settings", "most_db"),
    [
        ({"waveform": "afdm"}, -20),
        ({"waveform": "cp_ofdm", "layout": "dmrs"}, -22),
        ({"waveform": "dft_s_ofdm"}, -22),
        ({"layout": "unique_word"}, -18),
        ({"layout": "superimposed"}, -14),
    ],
)
def test_pilot_finds_the_channel_at_any_gain_and_carrier_offset(settings, most_db):
    frame = FrameFormat(**settings)
    source = FrameSource(frame, SLOW, replace(SCENARIOS[0], cfo_hz=15e3))
    frames = source.draw(8, ebn0_db=16)
    taps, first_lag = build_receiver("pilot", frame).estimate_channel(1e-5 * frames.received)
    assert 10 * truth_of(source.link, frames.state).channel_nmse(1e5 * taps, first_lag).mean().log10() < most_db


@pytest.mark.parametrize("waveform", ["cp_ofdm", "dft_s_ofdm"])
def test_pilot_tracks_the_common_phase_on_the_ptrs(waveform):
    frame = FrameFormat(waveform=waveform, layout="dmrs", qam=16, dmrs_symbols=2)
    untracked, scenario = build_receiver("pilot", frame), replace(SCENARIOS[0], rx_phase_noise_deg2=2)
    del untracked.trackers[0]
    found = rates({"tracked": "pilot", "untracked": untracked}, frame, "uncoded_ber", scenario, 25, 8, channel=SLOW)
    without_ptrs = rates("pilot", replace(frame, ptrs=False), "uncoded_ber", scenario, 25, 8, channel=SLOW)["pilot"]
    assert found["tracked"] < found["untracked"] and found["tracked"] < 0.5 * without_ptrs


@pytest.mark.filterwarnings("ignore:The channel's taps cut off")
def test_pilot_is_within_0_3_db_of_sionnas_ofdm_receiver():
    """`benchmarks.ofdm_chain` has the other channels, over more frames."""
    pytest.importorskip("sionna")
    from benchmarks.ofdm_chain import SLOT, behind_db

    channel = ChannelModel("tdl_c", delay_spread_ns=300, speed_kmh=120, carrier_hz=3.5e9)
    assert behind_db(SLOT, channel, target=0.3, frames=128)[2] < 0.3


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("pilot", {"waveform": "cp_ofdm"}, "such as dmrs"),
        ("pilot", {"layout": "superimposed", "pilot": False}, "link.pilot=true"),
        ("pilot", {"waveform": "cp_ofdm", "layout": "dmrs", "max_delay": 26}, "link.delay_bins=84"),
        ("mfgs", {"layout": "superimposed"}, "lmmse"),
        ("mfgs", {"waveform": "afdm"}, "lmmse"),
        ("mtl_hwic", {"waveform": "afdm"}, "pilot"),
        ("classical_hwic", {"layout": "unique_word"}, "pilot"),
    ],
)
def test_a_receiver_that_cannot_take_a_frame_names_a_way_out(name, settings, cause):
    with pytest.raises(InputError, match=cause):
        build_receiver(name, FrameFormat(**settings))


@pytest.mark.parametrize(
    ("settings", "has_a_floor"),
    [
        ({"layout": "superimposed"}, True),
        ({"layout": "unique_word", "guard_rows": 3}, True),
        ({"layout": "unique_word"}, False),
        ({"waveform": "afdm"}, False),
        ({"waveform": "cp_ofdm", "layout": "dmrs"}, False),
        ({"waveform": "dft_s_ofdm"}, False),
    ],
)
def test_pilot_warns_of_dense_qam_where_the_data_cover_its_pilots(settings, has_a_floor, recwarn):
    bler = rates("pilot", FrameFormat(qam=64, **settings), ebn0_db=40, frames=2, channel=SLOW)["pilot"]
    assert any("relied on up to 4-QAM" in str(each.message) for each in recwarn) == has_a_floor == (bler > 0)


def test_a_cyclic_prefix_that_the_echoes_outlast_gets_a_warning():
    with pytest.warns(UserWarning, match="past the cyclic prefix of 2"):
        rates("lmmse", FrameFormat(waveform="cp_ofdm", guard_rows=2), frames=1)
    with warnings.catch_warnings(action="error"):
        rates("lmmse", FrameFormat(layout="unique_word", guard_rows=2), scenario=1, frames=1)
