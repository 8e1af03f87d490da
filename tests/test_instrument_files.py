"""The files of SDR programs, analysers and MATLAB."""

import gc
import gzip
import hashlib
import io
import json
import re
import shutil
import struct
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile
from conftest import DATA

from otsm_torch import InputError
from otsm_torch.recordings import open_recording, read_samples

SAMPLES = np.array([0.5 - 0.25j, -0.75 + 0.125j, 0.0625j, -1 + 0.5j])
PAIRS, RAW = SAMPLES.view(float).reshape(-1, 2), SAMPLES.astype("<c8").tobytes()
TOP = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:sha512": hashlib.sha512(RAW).hexdigest()}
SIGMF = {
    "a/._a.sigmf-meta": b"fork",
    "a/a.sigmf-data": RAW,
    "a/a.sigmf-meta": json.dumps({"global": TOP}).encode("utf-16"),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def packed(mode, members):
    def write(file):
        with (
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED)
            if mode == "zip"
            else tarfile.open(None, mode, file) as archive
        ):
            for name, content in members.items():
                if mode == "zip":
                    archive.writestr(zipfile.ZipInfo(name), content)
                else:
                    info = tarfile.TarInfo(name)
                    info.size = len(content)
                    archive.addfile(info, io.BytesIO(content))

    return saved(write)


def iq_tar(data=RAW, mode="w", doctype="", **fields):
    fields = {
        "Samples": 4,
        "Clock": "2.5e+008",
        "Format": "complex",
        "DataType": "float32",
        "DataFilename": "y.bin",
    } | fields
    xml = "".join(f"<{key}>\n {value} </{key}>" for key, value in fields.items())
    members = {
        "y.xml": f"{doctype}<RS_IQ_TAR_FileFormat>{xml}</RS_IQ_TAR_FileFormat>".encode(),
        "y.bin": data,
        "a.xslt": b"<",
    }
    return packed(mode, members)


def holds(source, expected=SAMPLES, **options):
    recording = open_recording(source, **options)
    return np.array_equal(recording.read(0, len(recording)), expected)


@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_wav(form, subtype):
    stored = PAIRS if subtype in ("FLOAT", "DOUBLE") else (PAIRS * 2**31).astype("i4")
    soundfile.write("a.iq", np.c_[stored[::-1], stored], 61_440_000, subtype, format=form)
    assert holds("a.iq:1") and open_recording("a.iq", channel=0).sample_rate_hz == 61.44e6


def test_a_wav_with_tags_or_without_its_length():
    content = saved(lambda file: scipy.io.wavfile.write(file, 1000, (PAIRS * 2**15).astype("<i2")))
    head, tag = content[:36], b"auxi" + struct.pack("<I", 6) + b"abcdef"
    for length in (16, 2**32 - 1):
        Path("a.WAV").write_bytes(
            head + tag + b"data" + struct.pack("<I", length) + content[44:] + tag * (length == 16)
        )
        assert holds("a.WAV")
    Path("a.wav").write_bytes(head + b"data" + bytes(4) + content[44:])
    with pytest.warns(match="too few samples"):
        assert holds("a.wav")
    soundfile.write("mono.wav", PAIRS[:, 0], 48000)
    with pytest.raises(InputError, match="audio"):
        open_recording("mono.wav")


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:xz", "w:bz2", "zip"])
def test_sigmf_archives_leave_nothing_behind(mode):
    Path("a.download").write_bytes(packed(mode, SIGMF))
    assert holds("a.download")
    if unpacked := open_recording("a.download").unpacked:
        folder, unpacked = unpacked.path.parent, None
        gc.collect()
        assert not folder.exists()


def test_an_archive_that_unpacks_too_far_is_refused_from_its_header():
    info = tarfile.TarInfo("a.sigmf-data")
    info.size = 5 * 2**30
    Path("a.sigmf.gz").write_bytes(gzip.compress(info.tobuf() + bytes(10**6)))
    with pytest.raises(InputError, match="over 4 GiB"):
        open_recording("a.sigmf.gz")


def test_memory_does_not_grow_with_an_archive():
    Path("a.sigmf.gz").write_bytes(packed("w:gz", SIGMF | {"a/a.sigmf-data": bytes(2**26) + RAW}))
    tracemalloc.start()
    try:
        assert np.array_equal(open_recording("a.sigmf.gz", verify=False).read(2**23, 4), SAMPLES)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ({"core:sha512": "00"}, "checksum"),
        ({"core:extensions": [{"name": "scrambled", "version": "1", "optional": False}]}, "'scrambled'"),
        ({"core:num_channels": 2}, "2 channels"),
    ],
)
def test_sigmf_is_checked_and_each_hint_works(otsm, top, cause):
    Path("a.sigmf-data").write_bytes(RAW)
    Path("a.sigmf-meta").write_text(json.dumps({"global": TOP | top}))
    run = "impair", "input=a.sigmf-meta", "output=b.cf32", "scenario=0", "link.profile=awgn"
    message = otsm(*run, status=1)
    assert cause in message
    otsm(*run, re.search(r"\w+=\w+", message)[0])
    assert abs(read_samples("b.cf32")) == pytest.approx(abs(SAMPLES[:: top.get("core:num_channels", 1)]), abs=1e-6)


def test_iq_tar():
    both = np.c_[PAIRS[::-1], PAIRS] * 16
    Path("a.iq.tar").write_bytes(
        iq_tar(
            both.astype("<i2").tobytes(),
            DataType="int16",
            ScalingFactor=0.0625,
            NumberOfChannels=2,
            CenterFrequency=3.5e9,
        )
    )
    recording = open_recording("a.iq.tar", channel=1)
    assert holds("a.iq.tar:1") and recording.sample_rate_hz == 250e6
    assert recording.metadata["captures"][0]["core:frequency"] == 3.5e9
    for content in (iq_tar(Format="polar"), iq_tar(doctype='<!DOCTYPE a [<!ENTITY b "1">]>', Samples="&b;")):
        Path("b.iq.tar").write_bytes(content)
        with pytest.raises(InputError, match=r"Save it again"):
            open_recording("b.iq.tar")


def test_gnu_radios_own_files():
    """Written by the File Meta Sink of GNU Radio 3.10, in segments of three samples."""
    expected = np.tile(SAMPLES, 2)
    assert holds(DATA / "gnu_radio_meta.dat", expected) and holds(DATA / "gnu_radio_detached.dat", expected)
    assert open_recording(DATA / "gnu_radio_detached.dat").sample_rate_hz == 2.4e6
    Path("a.cf32").write_bytes((DATA / "gnu_radio_meta.dat").read_bytes()[:-8])
    assert holds("a.cf32", expected[:-1])


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_structs_and_matrices(compressed):
    run = {
        "sent": SAMPLES,
        "more": {"I": SAMPLES.imag, "Q": SAMPLES.real},
        "name": "x",
        "cells": np.array([1, "a"], object),
    }
    scipy.io.savemat(
        "a.mat", {"run": run, "both": np.c_[2 * SAMPLES, SAMPLES], "rows": PAIRS.T}, do_compression=compressed
    )
    assert holds("a.mat:run.sent") and holds("a.mat:run.more", 1j * SAMPLES.conj()) and holds("a.mat:rows")
    assert holds("a.mat:both:1") and holds("a.mat:both", of_two=1) and holds("a.mat:both", 2 * SAMPLES, of_two=0)
    for source in ("a.mat", "a.mat:run.snet"):
        with pytest.raises(InputError, match="Name one") as refusal:
            open_recording(source)
        assert holds(str(refusal.value).split(" as ")[1].removesuffix("."))
    scipy.io.savemat("b.MAT", {"Y": SAMPLES[:, None], "XDelta": 1e-8, "XUnit": "Sec"})
    assert holds("b.MAT") and open_recording("b.MAT").sample_rate_hz == 1e8


def test_a_mat_file_that_also_holds_an_object():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    flags, names = element(6, struct.pack("<II", 17, 0)), (element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    content = saved(lambda file: scipy.io.savemat(file, {"y": SAMPLES}))
    Path("a.mat").write_bytes(content[:128] + element(14, flags + b"".join(names) + element(14, b"")) + content[128:])
    assert holds("a.mat")


def test_mat_version_7_3():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        stored = np.rec.fromarrays([SAMPLES.real[None], SAMPLES.imag[None]], names="real,imag")
        file.create_dataset("run/y", data=stored, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("name", data=np.ones((2, 9), "u2")).attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("huge", (2**33, 2), "f8", chunks=True)
        file["#refs#/a"], file["elsewhere"] = stored, h5py.ExternalLink("b.mat", "/run/y")
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    shutil.copy("a.mat", "b.mat")
    assert holds("a.mat") and holds("a.mat:run.y")


def cells(samples, form="{0.real:g}{0.imag:+g}i"):
    return [form.format(value) for value in samples]


LONG = np.tile(SAMPLES, 5000)


@pytest.mark.parametrize(
    "lines",
    [
        ["sep=,", ",".join(cells(LONG))],
        ["\t".join(cells(LONG, "{0.real:g} + {0.imag:g}i"))],
        [";".join(map(str, part)) for part in (LONG.real, LONG.imag)],
        [f"{a},{b}" for a, b in zip(cells(2 * LONG), cells(LONG))],
        ["I_in,Q_in,I_out,Q_out", "V,V,V,V", *cells(LONG, "1,2,{0.real},{0.imag}")],
        ["time;Qout;Iout;Iin;Qin", *cells(LONG, "0;{0.imag};{0.real};1;2")],
        cells(LONG, "1 2 {0.real} {0.imag}"),
    ],
    ids=lambda lines: lines[0][:12],
)
def test_csv_layouts(lines):
    Path("a.csv").write_text("\n".join(lines))
    assert holds("a.csv", LONG, of_two=1)


@pytest.mark.parametrize(
    ("text", "first", "warned"),
    [
        ('I,Q\n"-2,946",-651\n12,"1,003"', -2946 - 651j, True),
        ("-2,946;-651\n12;1,003", -2946 - 651j, True),
        ("-2.946;-651\n12;1.003", -2946 - 651j, True),
        ('"-2,946.5",-651\n1,"1,000,000"', -2946.5 - 651j, False),
        ("-2.946,5;-651\n1;2", -2946.5 - 651j, False),
        ('I,Q\n"-2,946",-651\n"0,5",1', -2.946 - 651j, False),
        ("-2,946;-651\n1,25;2", -2.946 - 651j, False),
        ("-2,946;1,125\n1,250;2,000", -2.946 + 1.125j, True),
        ("-2 946,5;-651\n12;1 003", -2946.5 - 651j, False),
        ("-2.946,-651\n12,1.003", -2.946 - 651j, False),
    ],
)
def test_thousands_separators_are_told_from_decimal_marks(text, first, warned, recwarn):
    Path("a.csv").write_text(text)
    assert read_samples("a.csv")[0] == first and len(read_samples("a.csv")) == 2
    assert bool(recwarn) == warned


@pytest.mark.parametrize("row", ["{},{}", "{};{};", '"{}","{}"', "{} {}", "{}+{}i"])
def test_a_long_csv_takes_memory_of_about_its_size_and_keeps_its_line_numbers(row):
    lines = [row.format(k % 1000 / 8, k % 7) for k in range(100_000)]
    lines[70_000:70_000] = ["# a comment", ""]
    Path("a.csv").write_text("\n".join(lines))
    tracemalloc.start()
    recording = open_recording("a.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    counted = np.arange(100_000)
    assert np.array_equal(recording.read(0, len(recording)), counted % 1000 / 8 + counted % 7 * 1j) and peak < 15e6
    lines[90_000] = row.format(1, "x")
    Path("a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="Line 90001 "):
        open_recording("a.csv")


WORDS = (PAIRS * 2**15).astype("<i2")


def test_integers_in_array_files_are_scaled():
    np.savez("a.npz", iq=WORDS)
    np.savez("b.npz", I=(PAIRS[:, 0] * 128 + 128).astype("u1"), Q=(PAIRS[:, 1] * 128 + 128).astype("u1"))
    scipy.io.savemat("c.mat", {"run": {"iq": WORDS}})
    with h5py.File("d.mat", "w", userblock_size=512) as file:
        file["x"] = WORDS.view([("real", "<i2"), ("imag", "<i2")])
    with open("d.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for path in Path().iterdir():
        assert np.array_equal(read_samples(path), SAMPLES), path


@pytest.mark.parametrize(("matlab_class", "scale"), [(10, 1), (6, 2**15)])
def test_matlabs_class_and_not_its_storage_says_what_is_an_integer(matlab_class, scale):
    """A complex int16, and a complex double that is stored as int16."""
    parts = b"".join(struct.pack("<II", 3, 8) + column.tobytes() for column in WORDS.T)
    body = struct.pack("<8I", 6, 8, 0x800 + matlab_class, 0, 5, 8, 4, 1) + struct.pack("<HH4s", 1, 1, b"x") + parts
    Path("a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 14, len(body)) + body)
    assert np.array_equal(read_samples("a.mat"), scale * SAMPLES)


def rohde_schwarz(kind, layout):
    """Three channels, of which the second is shorter and faster."""
    channels = [(SAMPLES * 2, 1e6), (SAMPLES[:3], 32e6), (SAMPLES * 3, 1e6)]
    pairs = [np.c_[abs(x), np.angle(x)] if layout == "polar" else np.c_[x.real, x.imag] for x, _ in channels]
    if kind != "csv":
        variables = {f"Ch{k + 1}_Data": each for k, each in enumerate(pairs)} | {"Format": layout}
        variables |= {f"Ch{k + 1}_Clock_Hz": rate for k, (_, rate) in enumerate(channels)}
        return saved(lambda file: scipy.io.savemat(file, variables, format=kind))
    rows = [["DataImportExport_MandatoryData"], ["Format", layout]]
    for k, (x, rate) in enumerate(channels, 1):
        rows += [[f"Ch{k}_Samples", str(len(x))], [f"Ch{k}_Clock[Hz]", f"{rate:.7E}"]]
    rows += [["DataImportExport_EndHeaderSection"], [f"Channel{k}_{part}" for k in range(3) for part in "IQ"]]
    rows += [[f"{p[t, k]:.16E}" if t < len(p) else "" for p in pairs for k in (0, 1)] for t in range(4)]
    return "\r\n".join(";".join(row).replace(".", ",") + ";" for row in rows).encode()


@pytest.mark.parametrize("kind", ["csv", "4", "5"])
def test_rohde_and_schwarz_exports(kind):
    path = Path("a.csv" if kind == "csv" else "a.mat")
    for layout in ("complex", "polar"):
        path.write_bytes(rohde_schwarz(kind, layout))
        second, third = open_recording(path, channel=1), open_recording(f"{path}:2")
        assert (len(second), second.sample_rate_hz, third.sample_rate_hz) == (3, 32e6, 1e6)
        assert np.allclose(second.read(0, 3), SAMPLES[:3]) and np.allclose(third.read(0, 4), 3 * SAMPLES)
    with pytest.raises(InputError, match="3 channels"):
        open_recording(path)
    path.write_bytes(rohde_schwarz(kind, "real"))
    with pytest.raises(InputError, match="'real' samples"):
        open_recording(path)


def kiwi_wav():
    def chunk(name, body):
        return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)

    blocks = b"".join(chunk(b"kiwi", bytes(9)) + chunk(b"data", words.tobytes()) for words in (WORDS[:1], WORDS[1:]))
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 12001, 48004, 4, 16)) + blocks)


def test_a_wav_file_of_many_data_chunks():
    Path("a.wav").write_bytes(kiwi_wav())
    recording = open_recording("a.wav")
    assert np.array_equal(recording.read(-1, 6), np.r_[0, SAMPLES, 0]) and recording.sample_rate_hz == 12001
    assert np.array_equal(recording.read(2, 2), SAMPLES[2:])
    Path("a.wav").write_bytes(kiwi_wav()[:-3])
    with pytest.warns(UserWarning, match="cut off"):
        assert np.array_equal(read_samples("a.wav"), SAMPLES[:3])
