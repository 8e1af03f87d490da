"""Recordings as radios make them. Where an error gives a hint, the test follows it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from otsm_torch import FrameFormat
from otsm_torch.cli import main
from otsm_torch.formats.guessing import likeliest_datatype
from otsm_torch.formats.views import InMemory, Resampled
from otsm_torch.radio.survey import clipped_share, level_of
from otsm_torch.recordings import read_samples, transmit, write_recording

CONTENT, LEAD = np.random.default_rng(0).bytes(1200), 2500


@pytest.fixture(scope="module")
def tx(tmp_path_factory):
    """Three frames at two samples a symbol and an RMS of 0.1, with silence around them."""
    folder = tmp_path_factory.mktemp("tx")
    (folder / "sent").write_bytes(CONTENT)
    transmit(folder / "sent", folder / "tx.cf32", FrameFormat())
    samples = read_samples(folder / "tx.cf32")
    return np.pad(0.1 * samples / samples.std(), (LEAD, 30000 + LEAD - len(samples)))


def noise(count, rms, seed=1):
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j] * rms / 2**0.5


def tone(count, cycles):
    return np.exp(2j * np.pi * cycles * np.arange(count))


def mixer(x, gain_db, quadrature_deg):
    return x.real + 1j * 10 ** (gain_db / 20) * (x * np.exp(-1j * np.radians(quadrature_deg))).imag


def saved(samples, rate=20e6, **metadata):
    samples.astype("<c8").tofile("rx.sigmf-data")
    top = {"core:datatype": "cf32_le", "core:sample_rate": rate, "core:version": "1.2.0"} | metadata.pop("top", {})
    Path("rx.sigmf-meta").write_text(json.dumps({"global": top, "captures": [], "annotations": []} | metadata))
    return "input=rx.sigmf-meta"


def received(otsm, *settings):
    printed = otsm("receive", *settings, "output=got")
    assert Path("got").read_bytes() == CONTENT
    return json.loads(Path("got.report.json").read_text()), printed


def refusal(otsm, *settings):
    return otsm("receive", *settings, "output=got", "self_calibrate=false", status=1).split("error: ")[1]


def hints(message):
    return re.findall(r"[a-z_.]+=\S*[\w]", message)


@pytest.mark.parametrize(
    ("rate", "offset", "swapped", "tones"),
    [
        (20e6, 0, True, []),
        (15.36e6, 0.9e6, False, []),
        (20e6, 0.1e6, False, [(3.3e6, 10), (-1.25e6, 0)]),
        (61.44e6, -17.3e6, True, [(-15e6, 10)]),
        (650e6, 211e6, False, []),
    ],
)
def test_the_signal_is_found_and_what_was_undone_is_reported(otsm, tx, rate, offset, swapped, tones):
    x = scipy.signal.resample(tx, round(len(tx) * rate / 20e6))
    x = x * tone(len(x), offset / rate) + noise(len(x), 0.005 * (rate / 20e6) ** 0.5)
    x = mixer(x + sum(0.1 * 10 ** (db / 20) * tone(len(x), hz / rate) for hz, db in tones), 0.3, 1) + 0.2
    report, printed = received(otsm, saved(1j * x.conj() if swapped else x, rate))
    undone = report["undone"]
    assert undone["mirrored"] == swapped == ("mirrored" in printed)
    assert undone["resampled_from_hz"] == (None if rate == 20e6 else pytest.approx(rate))
    assert report["measurements"]["cfo_hz"] == pytest.approx(-offset, abs=20)
    found = [(each["frequency_hz"], each["power_dbc"]) for each in undone["tones"][: len(tones)]]
    assert np.ravel(found).tolist() == pytest.approx(np.ravel(tones).tolist(), rel=1e-4, abs=1)


def test_an_annotation_chooses_among_two_senders(otsm, tx):
    Path("other").write_bytes(bytes(900))
    otsm("transmit", "input=other", "output=other.cf32", "oversampling=8")
    x = scipy.signal.resample(tx, 4 * len(tx)) * tone(4 * len(tx), -0.3) + noise(4 * len(tx), 0.01)
    x += InMemory(read_samples("other.cf32")).read(0, len(x))
    notes = [{"core:sample_start": 0, "core:freq_lower_edge": 2370e6, "core:freq_upper_edge": 2382e6}]
    source = saved(x, 80e6, captures=[{"core:sample_start": 0, "core:frequency": 2.4e9}], annotations=notes)
    report, _ = received(otsm, source)
    assert report["undone"]["shift_hz"] == pytest.approx(-24e6, abs=2e4) and abs(report["measurements"]["cfo_hz"]) < 20


def test_another_stations_signal_gets_no_false_cause(otsm):
    bits = np.random.default_rng(2).choice([1, -1], 800)
    fsk = 0.1 * np.exp(2j * np.pi * np.cumsum(np.repeat(bits, 40)) / 25)
    message = refusal(otsm, saved(fsk + noise(len(fsk), 0.01)))
    assert "another station's" in message and not re.search(r"rate_hz=|\d+ (frames|preambles)|only noise", message)


def test_the_hints_for_a_wrong_rate_work(otsm, tx):
    for settings, count in (([saved(tx.conj(), 40e6)], 2), (["input=rx.sigmf-meta", "oversampling=3"], 1), ([], 1)):
        settings = settings or [saved(tx, 2e6)]
        given_hints = hints(refusal(otsm, *settings))
        assert len(given_hints) == count
        for hint in given_hints:
            received(otsm, settings[0], hint, "receiver=classical_hwic")


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("rx.cu8", "ci8"),
        ("rx.cs8", "cu8"),
        ("rx.cs16", "ci16_be"),
        ("rx.dat", "cf32_le"),
        ("rx.bin", "ci16_le"),
        ("rx.cf32", "ci16_le"),
    ],
)
def test_the_hint_for_a_wrong_or_missing_datatype_works(otsm, capsys, tx, name, stored):
    write_recording("right.sigmf-meta", [2 * tx + noise(len(tx), 0.02)], 20e6, stored)
    Path("right.sigmf-data").rename(name)
    settings = f"input={name}", "sample_rate_hz=20e6", "receiver=pilot"
    main(["receive", *settings, "output=first"])  # Some frames decode from the signs alone.
    assert hints(capsys.readouterr().err) == [f"datatype={stored}"]
    assert "warning" not in received(otsm, *settings, f"datatype={stored}")[1]


@pytest.mark.parametrize(("datatype", "floor"), [("cf32_le", 0), ("cf32_le", 1e-6), ("ci16_le", 1e-4), ("cu8", 0)])
def test_a_burst_in_a_long_silence_looks_like_its_own_datatype(tmp_path, tx, datatype, floor):
    write_recording(tmp_path / "a.sigmf-meta", [noise(300_000, floor), tx + noise(len(tx), floor)], 20e6, datatype)
    assert likeliest_datatype(tmp_path / "a.sigmf-data") == datatype


@pytest.mark.parametrize("level", [8, 40])
def test_clipping_is_named_and_is_not_the_senders_compression(otsm, tx, level):
    parts = np.rint(128 * level * (tx * np.exp(0.3j) + noise(len(tx), 0.005)).view(float)).clip(-128, 127)
    parts.astype("i1").tofile("rx.cs8")
    report, printed = received(otsm, "input=rx.cs8", "sample_rate_hz=20e6")
    share = np.isin(parts, (-128, 127)).reshape(-1, 2)[LEAD : LEAD + 26190].any(1).mean()
    assert report["clipped_share"] == pytest.approx(share, abs=0.01) and f"{report['clipped_share']:.1%}" in printed
    assert report["measurements"]["pa_compression_db"] is None and "datatype" not in printed


@given(st.floats(0.02, 3), st.sampled_from([8, 12, 16]), st.sampled_from([1, 2**-4, 0.37]))
def test_clipping_is_found_at_any_scale_and_only_where_it_is(rms, bits, scale):
    half = 2 ** (bits - 1)
    parts = np.rint(half * noise(20000, rms).view(float)).clip(-half, half - 1)
    true = np.isin(parts, (-half, half - 1)).reshape(-1, 2).any(1).mean()
    assert clipped_share((scale * parts / half).view(complex)) == pytest.approx(true, abs=2e-3)


@pytest.mark.parametrize(
    ("sender", "receiver", "offset_hz"),
    [((0, 0), (1, 4), 0), ((1, 4), (0, 0), 0), ((-0.6, 2), (1, -4), 700), ((-0.6, 2), (1, 4), -9e5)],
)
def test_both_mixers_on_a_cable(otsm, tx, sender, receiver, offset_hz):
    x = (mixer(tx, *sender) + 0.01 * (tx != 0)) * np.exp(2j) * tone(len(tx), offset_hz / 20e6) + noise(len(tx), 0.003)
    report, _ = received(otsm, saved(mixer(x, *receiver)))
    measured = report["measurements"]
    assert measured["rx_iq_gain_db"] == pytest.approx(receiver[0], abs=0.05)
    assert measured["rx_quadrature_error_deg"] == pytest.approx(receiver[1], abs=0.2)
    assert measured["rx_iq_phase_deg"] == pytest.approx(2 * receiver[1], abs=0.4)
    for end, (gain_db, error_deg) in (("tx", sender), ("rx", receiver)):
        gain, cosine = 10 ** (gain_db / 20), np.cos(np.radians(error_deg))
        rejection_db = 10 * np.log10((1 + 2 * gain * cosine + gain**2) / (1 - 2 * gain * cosine + gain**2 + 1e-9))
        assert min(50, measured[f"{end}_image_rejection_db"]) == pytest.approx(min(50, rejection_db), abs=0.5)
    assert measured["tx_carrier_leak_dbc"] == pytest.approx(-20, abs=1.2) and report["dcs_told_apart"] == bool(
        offset_hz
    )


@pytest.mark.parametrize(("rate", "offset_hz"), [(20e6, 1234), (20e6, -77777), (25e6, 3.1e6)])
def test_compensate_leaves_no_offset_and_keeps_the_metadata(otsm, tx, rate, offset_hz):
    x = scipy.signal.resample(tx, round(len(tx) * rate / 20e6))
    captures = [{"core:sample_start": 500, "core:frequency": 868e6, "core:datetime": "2025-03-01T10:00:00Z"}]
    note = {"core:sample_start": 600, "core:sample_count": 9, "core:label": "burst"}
    rx = x * tone(len(x), offset_hz / rate) + noise(len(x), 0.006)
    source = saved(rx, rate, captures=captures, annotations=[note], top={"core:hw": "radio", "core:offset": 500})
    printed = otsm("compensate", source, "output=out.sigmf-meta", "peak=0.5")
    out = read_samples("out.sigmf-meta")
    halves = [np.sum(half) for half in np.split((out * x.conj())[: len(x) // 2 * 2], 2)]
    assert abs(np.angle(halves[1] / halves[0])) / (2 * np.pi) * rate / (0.4 * len(x)) < 20
    said, side = re.search(r"lay ([\d.]+) Hz (above|below)", printed).groups()
    assert float(said) * (1 if side == "above" else -1) == pytest.approx(offset_hz, abs=20)
    otsm("impair", "input=out.sigmf-meta", "output=again.sigmf-meta", "scenario=0")
    sigmf.fromfile("again.sigmf-meta").validate()
    kept = json.loads(Path("again.sigmf-meta").read_text())
    assert kept["captures"] == [captures[0] | {"core:sample_start": 0}] and abs(out).max() == pytest.approx(0.5)
    assert kept["annotations"] == [note | {"core:sample_start": 100}]
    assert (kept["global"]["core:hw"], kept["global"]["core:sample_rate"]) == ("radio", rate)


@pytest.mark.parametrize("scenario", ["0", "clean"])
def test_impair_sets_the_noise_against_the_bursts(otsm, scenario):
    x = noise(100_000, 1e-3)
    x[40_000:44_000] += 0.1 * tone(4000, 0.01)
    printed = otsm("impair", saved(x), "output=out.cf32", f"scenario={scenario}", "link.profile=awgn", "esn0_db=20")
    passed = 0.9 if scenario == "clean" else 1
    assert np.var(read_samples("out.cf32")[:39_000]) == pytest.approx(2e-4 * passed, rel=0.05)
    assert "-20.00 dB" in printed and "bursts" in printed


@given(st.integers(1000, 20000), st.integers(1, 4), st.floats(12, 60), st.sampled_from([0, 0.3]))
def test_the_level_is_that_of_the_bursts(length, count, snr_db, dc):
    x = noise(100_000, 10 ** (-snr_db / 20)) + dc
    for k in range(count):
        x[24_000 * k + 77 :][:length] += noise(length, 1, k + 2)
    assert level_of(InMemory(x)).rms ** 2 == pytest.approx(1 + dc**2 + 10 ** (-snr_db / 10), rel=0.12)


def test_a_fade_is_not_a_gap():
    fading = scipy.signal.resample(noise(100, 1), 200_000)
    x = fading * noise(200_000, 1, 2)
    assert level_of(InMemory(x)).rms == pytest.approx(x.std(), rel=1e-3)


def test_clipping_on_writing_is_named_and_the_peak_can_be_set(otsm, tx):
    run = "impair", saved(0.9 * tx / abs(tx).max()), "output=out.cs8", "scenario=0", "esn0_db=0"
    (warning,) = re.findall(".*clipped.*", otsm(*run))
    assert "clipped" not in otsm(*run, *hints(warning)) and abs(read_samples("out.cs8")).max() == pytest.approx(
        0.9, abs=0.01
    )


def test_the_hint_for_a_dac_that_wraps_works(otsm):
    def played(*settings):
        otsm("transmit", "input=sent", "output=tx.ci16", *settings)
        words = (np.fromfile("tx.ci16", "<i2").astype(int) + 2048) % 4096 - 2048.0
        return saved(np.pad(words.view(complex), 3000) / 2048 + noise(len(words) // 2 + 6000, 0.003))

    Path("sent").write_bytes(CONTENT)
    received(otsm, played(*hints(refusal(otsm, played()))))


@given(st.floats(0.02, 8), st.integers(0, 3000))
def test_resampling_is_exact_wherever_it_is_read(ratio, start):
    cycles = 0.3 * min(1, ratio)
    view = Resampled(InMemory(tone(round(9000 / min(1, ratio)), cycles)), ratio)
    assert abs(view.read(1000 + start, 500) - tone(4500, cycles / ratio)[1000 + start :][:500]).max() < 1e-3
