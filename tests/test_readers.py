import contextlib
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile
from conftest import DATA
from hypothesis import given
from hypothesis import strategies as st
from test_instrument_files import PAIRS, SAMPLES, SIGMF, iq_tar, kiwi_wav, packed, rohde_schwarz, saved

from otsm_torch import InputError
from otsm_torch.evaluation import Results
from otsm_torch.impairments import Predistorter
from otsm_torch.learning import Weights
from otsm_torch.link import AmplifierModel
from otsm_torch.recordings import open_recording, read_samples, write_recording


def pair(folder, data, top, captures=({"core:sample_start": 0},)):
    (folder / "a.sigmf-data").write_bytes(data)
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": top, "captures": captures}), encoding="utf-8-sig")
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize(
    ("datatype", "part"),
    [("ci8", "i1"), ("cu8", "u1")]
    + [
        (f"c{k}{8 * n}_{name}", f"{mark}{k}{n}")
        for k, n in zip("ffiuiu", (4, 8, 2, 2, 4, 4))
        for name, mark in (("le", "<"), ("be", ">"))
    ],
)
def test_every_sample_type_is_scaled_to_one(tmp_path, datatype, part):
    parts, half = SAMPLES.view(float), 2.0 ** (8 * np.dtype(part).itemsize - 1)
    stored = (parts if "f" in part else (parts + ("u" in part)) * half).astype(part).tobytes()
    assert np.array_equal(read_samples(pair(tmp_path, stored, {"core:datatype": datatype})), SAMPLES)
    write_recording(tmp_path / "b.sigmf-meta", [SAMPLES], 1e6, datatype)
    assert (tmp_path / "b.sigmf-data").read_bytes() == stored
    sigmf.fromfile(tmp_path / "b.sigmf-meta").validate()


def test_headers_of_several_captures_are_skipped(tmp_path):
    raw = SAMPLES.astype("<c8").tobytes()
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 3},
        {"core:sample_start": 1},
        {"core:sample_start": 3, "core:header_bytes": 5},
    ]
    path = pair(
        tmp_path,
        b"abc" + raw[:24] + b"defgh" + raw[24:] + b"z",
        {"core:datatype": "cf32_le", "core:trailing_bytes": 1},
        captures,
    )
    assert np.array_equal(open_recording(path).read(-1, 6), np.r_[0, SAMPLES, 0])


@pytest.mark.parametrize(("start", "header", "stored"), [(4, 0, b""), (4, 5, b""), (4, 5, b"abcde"), (9, 5, b"")])
def test_a_capture_that_starts_at_the_end_is_ignored(tmp_path, start, header, stored):
    captures = [{"core:sample_start": 0}, {"core:sample_start": start, "core:header_bytes": header}]
    path = pair(tmp_path, SAMPLES.astype("<c8").tobytes() + stored, {"core:datatype": "cf32_le"}, captures)
    assert np.array_equal(read_samples(path), SAMPLES)


def test_archives_raw_files_npy_and_mat(tmp_path):
    write_recording(tmp_path / "a.sigmf-meta", [SAMPLES], 1e6)
    sigmf.fromfile(tmp_path / "a.sigmf-meta").archive(tmp_path / "b.sigmf")
    for name in ("c.cf32", "c.ci16", "c.cu8"):
        write_recording(tmp_path / name, [SAMPLES], 1e6)
    np.save(tmp_path / "d.npy", SAMPLES.astype(">c8")[:, None])
    np.save(tmp_path / "e.npy", SAMPLES.view(float).reshape(-1, 2))
    scipy.io.savemat(tmp_path / "f.mat", {"x": SAMPLES, "fs": 1e6})
    scipy.io.savemat(tmp_path / "g.mat", {"Q": SAMPLES.imag, "I": SAMPLES.real})
    for path in tmp_path.iterdir():
        assert np.array_equal(read_samples(path), SAMPLES), path
    scipy.io.savemat(tmp_path / "h.mat", {"x": 2 * SAMPLES, "y": SAMPLES})
    assert np.array_equal(read_samples(f"{tmp_path}/h.mat:y"), SAMPLES)
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    for name in ("h.mat", "pickled.npy"):
        with pytest.raises(InputError):
            read_samples(tmp_path / name)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from([None, ("I", "Q"), ("i", "q"), ("REAL", "Imag"), ("Q", "I")]),
    st.sampled_from([[], ["Mesure à 3.5 GHz", ""]]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_csv_as_people_save_it(encoding, marks, header, title, newline):
    rows = [(v.imag, v.real) if header == ("Q", "I") else (v.real, v.imag) for v in SAMPLES]
    lines = [marks[0].join(str(part).replace(".", marks[1]) for part in row) for row in rows]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.csv")
        path.write_bytes(
            newline.join([*title, *([marks[0].join(header)] if header else []), *lines, marks[0]]).encode(encoding)
        )
        assert np.array_equal(read_samples(path), SAMPLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I,Q\n1,2\n3,x\n4,5", "Line 3"),
        ("I,Q\n1,2\nnan,1", "Line 3"),
        ("I,Q\n1,2\n#VALUE!,1", "Line 3"),
        ("I,Q\n(1),2\n3,4", "Line 2"),
        ("1,2,3\n4,5,6", "which columns"),
        ("I,Q\n0,5,0,25", "Line 2"),
        ("mag,deg\n1,2", "which columns"),
    ],
)
def test_a_doubtful_csv_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path / "a.csv")


def stored(name):
    return lambda: (DATA / "v1" / name).read_bytes()


READERS = {
    "v2.json": (AmplifierModel.load, (DATA / "v2" / "fit.json").read_bytes),
    "dpd.json": (Predistorter.load, (DATA / "v2" / "dpd.json").read_bytes),
    "v3.json": (Predistorter.load, (DATA / "v3" / "dpd.json").read_bytes),
    "a.wav": (read_samples, lambda: saved(lambda file: soundfile.write(file, PAIRS, 1000, "PCM_24", format="RF64"))),
    "kiwi.wav": (read_samples, kiwi_wav),
    "rs.csv": (lambda path: read_samples(f"{path}:1"), lambda: rohde_schwarz("csv", "polar")),
    "rs.mat": (lambda path: read_samples(f"{path}:1"), lambda: rohde_schwarz("5", "polar")),
    "a.dat": (read_samples, (DATA / "gnu_radio_meta.dat").read_bytes),
    "a.iq.tar": (read_samples, lambda: iq_tar()),
    "a.sigmf.gz": (read_samples, lambda: packed("w:gz", SIGMF)),
    "a.sigmf.zip": (read_samples, lambda: packed("zip", SIGMF)),
    "a.mat": (read_samples, lambda: saved(lambda file: scipy.io.savemat(file, {"run": {"y": SAMPLES, "n": "x"}}))),
    "row.csv": (read_samples, lambda: b",".join([b"1-2i"] * 20)),
    "a.csv": (read_samples, lambda: b"Title\nI,Q\n0.5,-0.25\n1e-3,2\n"),
    "a.npy": (read_samples, lambda: saved(lambda file: np.save(file, SAMPLES))),
    "a.sigmf-meta": (read_samples, stored("recording.sigmf-meta")),
    "fit.json": (AmplifierModel.load, stored("fit.json")),
    "results.json": (Results.load, stored("results.json")),
    "a.safetensors": (lambda path: Weights.load(path).model(), stored("weights.safetensors")),
}


@pytest.mark.parametrize("name", READERS)
@given(
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 3),
            st.binary(max_size=3) | st.sampled_from([b"-", b"9e999", b"null", b"[]", b'"', b"0"]),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(name, edits):
    reader, original = READERS[name]
    content = bytearray(original())
    for place, cut, insert in edits:
        start = int(place * min(len(content), 12000))
        content[start : start + cut] = insert
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(InputError),
    ):
        Path(folder, "a.sigmf-data").write_bytes(bytes(range(64)))
        Path(folder, name).write_bytes(content)
        assert reader(Path(folder, name)) is not None
