import itertools
import math

import numpy as np
import pytest
import torch

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch.coding import FrameSource
from otsm_torch.detectors import BandedChannel, Lmmse, Mfgs, Ml, SingleTap
from otsm_torch.evaluation import build_receiver
from otsm_torch.link import DoublySpreadChannel, Framer, Paths, Qam

TINY = FrameFormat(3, 2, 1, guard_rows=1, prefix=0, pilot=False, code_rate="none")


def wrong_bits(name, source, count, ebn0_db):
    frames = source.draw(count, ebn0_db)
    return (
        build_receiver(name, source.frame, source.link.channel_model)(frames.received, frames.state).bits
        != frames.message
    )


def gray_ber(qam, snr, tail):
    """The exact BER of square Gray QAM (Cho and Yoon, 2002), for a mean of Q(sqrt(2 x)) called `tail`."""
    side, total = math.isqrt(qam), 0
    for k in range(1, side.bit_length()):
        for i in range(side - side // 2**k):
            step = i * 2 ** (k - 1) / side
            weight = (-1) ** math.floor(step) * (2 ** (k - 1) - math.floor(step + 0.5))
            total += 2 * weight * tail((2 * i + 1) ** 2 * 1.5 * snr / (qam - 1)) / side
    return total / (side.bit_length() - 1)


@pytest.mark.parametrize(("qam", "ebn0_db"), [(4, 4), (16, 8), (64, 12), (256, 16)])
@pytest.mark.parametrize("fading", [False, True])
def test_textbook_ber(qam, ebn0_db, fading):
    frame = FrameFormat(8, 2, 0, guard_rows=0, prefix=0, pilot=False, code_rate="none", qam=qam)
    channel = ChannelModel("equal", paths=1, speed_kmh=0) if fading else ChannelModel("awgn")
    tail = (lambda x: (1 - math.sqrt(x / (1 + x))) / 2) if fading else (lambda x: math.erfc(math.sqrt(x)) / 2)
    measured = wrong_bits("lmmse", FrameSource(frame, channel, SCENARIOS[0]), 20000, ebn0_db).float().mean()
    assert float(measured) == pytest.approx(gray_ber(qam, 1 / frame.noise_variance(ebn0_db), tail), rel=0.04)


@pytest.mark.parametrize(("name", "detector"), [("mfgs", Mfgs), ("lmmse", Lmmse), ("single_tap", SingleTap)])
def test_no_more_errors_than_the_inventors_detectors(shared, name, detector):
    ours = theirs = 0
    for path in sorted(shared.glob("vectors/thaj_*.npz")):
        v = {key: torch.tensor(value) for key, value in np.load(path).items()}
        _, rows, blocks = v["X"].shape
        frame = FrameFormat(
            rows, blocks, int(v["path_delays"].max()), rows // 16, 0, False, code_rate="none", qam=int(v["qam"])
        )
        link, paths = DoublySpreadChannel(frame), Paths(v["path_gains"], v["path_delays"], v["path_dopplers"])
        symbols = v["X"][:, : frame.data_rows].mT
        if "s" in v:
            torch.testing.assert_close((Framer(frame)(symbols), link(v["s"], paths)), (v["s"], v["r_clean"]))
        channel = BandedChannel.from_time(link.taps(paths, frame.samples).cfloat(), frame, 0)
        llrs = detector(frame)(
            channel.observed(v["r"].cfloat(), frame, 0), channel, v["n0"].float().expand(len(symbols))
        )
        ours += int(((llrs < 0) != (Qam(frame.qam).llrs(symbols, torch.ones(1)) < 0)).sum())
        theirs += int(v[f"bit_errors_{name}"].sum())
    assert 0 < ours <= 1.1 * theirs


def test_ml_picks_the_nearest_of_all_frames():
    taps, image = (BandedChannel(size * torch.randn(5, 2, 2, 2, dtype=torch.complex64)) for size in (1, 0.2))
    samples, detector = torch.randn(5, 2, 3, dtype=torch.complex64), Ml(TINY)
    labels = torch.tensor(list(itertools.product((0, 1), repeat=8)))
    sent = detector.waveform(Qam(4)(labels).view(-1, 2, 2))
    costs = torch.stack([(samples - taps(s[None]) - image(s[None].conj())).abs().square().sum((1, 2)) for s in sent])
    assert torch.equal((detector(samples, taps, torch.ones(5), image) < 0).long(), labels[costs.argmin(0)])


@pytest.mark.parametrize("number", [0, 4])
def test_ml_with_the_true_model_is_not_beaten_and_near_ml_is_near(number):
    source = FrameSource(TINY, ChannelModel("equal", paths=2), SCENARIOS[number])
    names = ("ml_true", "ml", "near_ml", "vamp_em", "mfgs")
    failed = {name: int(wrong_bits(name, source, 4000, 8).any(2).sum()) for name in names}
    assert failed["ml_true"] <= min(failed.values()) + 2
    assert failed["near_ml"] <= 1.1 * failed["ml"]


@pytest.mark.parametrize("waveform", ["otsm", "otfs"])
def test_iterating_beats_the_linear_detectors(waveform):
    source = FrameSource(FrameFormat(code_rate="none", waveform=waveform), ChannelModel(), SCENARIOS[0])
    errors = {name: wrong_bits(name, source, 32, 10).sum() for name in ("vamp_em", "mfgs", "lmmse", "single_tap")}
    assert errors["vamp_em"] < errors["mfgs"] < errors["lmmse"] < errors["single_tap"]


def test_iterating_does_no_harm_to_dense_ofdm():
    source = FrameSource(FrameFormat(qam=64, code_rate="none", waveform="ofdm"), ChannelModel(), SCENARIOS[0])
    errors = {name: wrong_bits(name, source, 8, 14).sum() for name in ("vamp_em", "near_ml", "lmmse")}
    assert max(errors.values()) < 1.15 * errors["lmmse"]


def test_gradients_pass_through_a_detector():
    taps = torch.randn(1, 2, 2, 2, dtype=torch.complex128, requires_grad=True)
    samples = torch.randn(1, 2, 3, dtype=torch.complex128)
    assert torch.autograd.gradcheck(lambda t: Lmmse(TINY)(samples, BandedChannel(t), torch.ones(1).double()), taps)
