"""Files over recordings."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import sigmf
import torch
from conftest import ROOT

from otsm_torch import FrameFormat
from otsm_torch.radio.packets import Packet, Packets
from otsm_torch.recordings import open_recording, write_recording


def samples_of(path):
    recording = open_recording(path)
    return recording.read(0, len(recording))


def noise(count, size):
    return np.random.default_rng(1).normal(size=2 * count).view(complex) * size / 2**0.5


def send(otsm, size, *settings, zeros=False):
    content = bytes(size) if zeros else np.random.default_rng(0).bytes(size)
    Path("sent").write_bytes(content)
    otsm("transmit", "input=sent", "output=tx.sigmf-meta", *settings)
    return content, samples_of("tx.sigmf-meta")


def report(name="got"):
    return json.loads(Path(f"{name}.report.json").read_text())


def test_both_ends_say_that_a_recording_needs_pilots(otsm):
    Path("sent").write_bytes(b"abc")
    bare, receive = "waveform=cp_ofdm", ("receive", "input=tx.sigmf-meta", "output=got")
    assert "have no pilot" in otsm("transmit", "input=sent", "output=tx.sigmf-meta", bare)
    assert "needs a pilot" in otsm(*receive, bare, "receiver=unfolded", status=1)
    assert "use unfolded" in otsm(*receive, "waveform=afdm", status=1)


@pytest.mark.parametrize(
    ("link", "receiver", "scenario"),
    [
        ("link=learned qam=16", "unfolded", "cheap"),
        ("waveform=cp_ofdm link.layout=dmrs", "unfolded", "cheap"),
        ("waveform=afdm", "pilot", "clean"),
    ],
)
def test_a_file_arrives_in_frames_without_the_impulse(otsm, link, receiver, scenario):
    content, _ = send(otsm, 1500, *link.split())
    otsm("impair", "input=tx.sigmf-meta", "output=air.sigmf-meta", f"scenario={scenario}", "esn0_db=25")
    otsm("receive", "input=air.sigmf-meta", "output=got", f"receiver={receiver}", *link.split())
    assert Path("got").read_bytes() == content
    assert report()["measurements"]["rx_iq_gain_db"] == pytest.approx(-1 if scenario == "cheap" else 0, abs=0.3)


def test_100_kb_through_scenario_4(otsm):
    content, _ = send(otsm, 100_000, "oversampling=1")
    otsm("impair", "input=tx.sigmf-meta", "output=air.sigmf-meta", "scenario=4", "esn0_db=25")
    air = samples_of("air.sigmf-data")
    (np.r_[noise(12345, 0.01), air, np.zeros(999)] * 37 * np.exp(2j)).astype("<c8").tofile("rx.cf32")
    otsm("receive", "input=rx.cf32", "sample_rate_hz=10e6", "output=got")
    assert Path("got").read_bytes() == content and Path("got.constellation.png").exists()
    measured = report()["measurements"]
    assert measured["timing_offset"] == pytest.approx(0.4, abs=0.03) and measured["tx_dc_ratio"] == pytest.approx(
        0.295, abs=0.03
    )


@pytest.mark.parametrize(("carrier", "ppm", "qam"), [(0.02, 50, 4), (-0.02, -50, 16)])
def test_zeros_with_a_carrier_offset_and_a_clock_error(otsm, carrier, ppm, qam):
    content, tx = send(otsm, 5000 * qam // 2, f"qam={qam}", zeros=True)
    assert abs(tx).max() == pytest.approx(0.9, abs=1e-6)
    sigmf.fromfile("tx.sigmf-meta").validate()
    padded = np.pad(tx, (500, 500_000 - 500 - len(tx)))
    rx = scipy.signal.resample(padded, round(len(padded) * (1 + ppm * 1e-6)))
    rx = rx * np.exp(2j * np.pi * carrier * np.arange(len(rx))) + noise(len(rx), 0.01)
    write_recording("rx.sigmf-meta", [(rx + 0.05 * rx.conj() + 0.03) / 2], 20e6, "ci16_le")
    otsm("receive", "input=rx.sigmf-meta", "output=got")
    assert Path("got").read_bytes() == content
    assert report()["clock_error_ppm"] == pytest.approx(ppm, abs=4)
    assert report()["measurements"]["cfo_hz"] == pytest.approx(-carrier * 20e6, abs=3e3)


def test_a_run_of_frames_is_followed_over_pauses_of_any_length(otsm):
    content, tx = send(otsm, 16_000)
    frames, pauses = np.split(tx[: len(tx) // 8730 * 8730], len(tx) // 8730), {9: 2 * 127, 17: 14, 22: 61, 30: 9000}
    parts = [np.pad(frame, (0, pauses.get(k, 0))) for k, frame in enumerate(frames)]
    write_recording("rx.cf32", [*parts, tx[8730 * len(frames) :]], 20e6)
    otsm("receive", "input=rx.cf32", "sample_rate_hz=20e6", "output=got")
    assert Path("got").read_bytes() == content


@pytest.mark.slow
def test_100_kb_through_gnu_radio(otsm):
    if subprocess.run(["/usr/bin/python3", "-c", "import gnuradio"], check=False).returncode:
        pytest.skip("Debian's gnuradio package is not installed")
    content, tx = send(otsm, 100_000)
    (np.pad(tx, (7777, 5000)) / open_recording("tx.sigmf-meta").nominal_rms).astype("<c8").tofile("tx.cf32")
    subprocess.run(["/usr/bin/python3", ROOT / "tests/gnu_radio_channel.py", "tx.cf32", "rx.cf32"], check=True)
    otsm("receive", "input=rx.cf32", "sample_rate_hz=20e6", "output=got")
    assert Path("got").read_bytes() == content
    assert abs(report()["clock_error_ppm"]) == pytest.approx(20, abs=2)


def test_a_faded_preamble_does_not_cost_its_frame(otsm):
    content, tx = send(otsm, 1500, "oversampling=1")
    tx[4365 : 4365 + 254] = 0
    np.save("rx.npy", tx)
    otsm("receive", "input=rx.npy", "oversampling=1", "output=got", "receiver=pilot")
    assert Path("got").read_bytes() == content


def test_lost_frames_are_named_and_nothing_is_overwritten(otsm):
    content, tx = send(otsm, 2400, "oversampling=1")
    tx[2 * 4365 + 500 : 3 * 4365] = 0
    np.save("rx.npy", tx[1000:-3300])
    Path("got").write_text("mine")
    printed = otsm("receive", "input=rx.npy", "oversampling=1", "output=got", "receiver=classical_hwic", status=1)
    assert "cut off" in printed and "0-402, 806-1208, 2015-2399" in printed
    assert Path("got").read_text() == "mine"
    assert Path("got.partial").read_bytes() == bytes(403) + content[403:806] + bytes(403) + content[1209:2015] + bytes(
        385
    )


def test_hopeless_recordings_name_their_cause(otsm):
    _, tx = send(otsm, 500)
    cases = {
        "only noise": (noise(30000, 1), 20e6),
        "empty": (tx[:0], 20e6),
        "cut off": (tx[:3000], 20e6),
        "NaN": (np.r_[tx, np.nan], 20e6),
        "Set sample_rate_hz=2e+07": (tx, 10e6),
        "set link.sample_rate_hz=7680000": (tx, 15.36e6),
    }
    for message, (samples, rate) in cases.items():
        samples.astype("<c8").tofile("rx.cf32")
        assert message in otsm("receive", "input=rx.cf32", f"sample_rate_hz={rate}", "output=got", status=1)
    assert not list(Path().glob("*got*"))
    assert "would replace the input" in otsm("impair", "input=tx.sigmf-meta", "output=tx.sigmf-data", status=1)


def test_any_wrong_bit_fails_the_crc():
    packets, packet = Packets(FrameFormat()), Packet(1, 1000, 2, bytes(194))
    bits = packets.pack(packet).flatten()
    assert packets.unpack(bits[None]) == [packet] and 0.45 < bits.float().mean() < 0.55
    for place in range(0, len(bits), 13):
        wrong = bits.clone()
        wrong[place] ^= 1
        assert packets.unpack(torch.stack([wrong, bits])) == [None, packet]


def test_impair_keeps_its_phases_across_blocks(otsm):
    np.save("tone.npy", np.ones(100_000, np.complex64))
    only = (
        "scenario=0",
        "scenario.cfo_hz=1234",
        "scenario.rx_phase_noise_deg2=0.1",
        "link.profile=equal",
        "link.paths=1",
    )
    otsm("impair", "input=tone.npy", "sample_rate_hz=1e6", "output=out.cf32", *only)
    out = samples_of("out.cf32")[9:-9]
    steps = np.degrees(np.angle(out[1:] / out[:-1]))
    assert len(out) == 100_000 - 18 and steps.var() == pytest.approx(0.1, rel=0.03) and np.ptp(steps) < 3.5


def test_compensate_removes_the_receivers_impairments(otsm):
    send(otsm, 4000, "oversampling=1")
    values = ("rx_iq_gain_db=2", "rx_iq_phase_deg=4", "rx_dc_db=2.5", "cfo_hz=3e4", "timing_offset=0.3")
    # On a moving channel the mean Doppler would be removed too, and hide any carrier offset that is left.
    link = ("input=tx.sigmf-meta", "scenario=0", "link.speed_kmh=0", "esn0_db=30")
    otsm("impair", *link, "output=ideal.sigmf-meta")
    otsm("impair", *link, "output=rx.sigmf-meta", *(f"scenario.{value}" for value in values))
    otsm("compensate", "input=rx.sigmf-meta", "output=clean.sigmf-meta")
    clean, ideal = samples_of("clean.sigmf-meta"), samples_of("ideal.sigmf-meta")
    left_rad = np.unwrap(np.angle((clean * ideal.conj())[: len(ideal) // 100 * 100].reshape(-1, 100).sum(1)))
    assert abs(np.polyfit(np.arange(len(left_rad)) * 100 / 10e6, left_rad, 1)[0]) / (2 * np.pi) < 30  # Hz, of 30,000
    assert np.linalg.norm(abs(clean) - abs(ideal)) < 0.04 * np.linalg.norm(ideal)
