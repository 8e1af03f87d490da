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
