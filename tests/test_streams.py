"""Pipes, ZeroMQ, and blocks of samples from a program."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from otsm_torch import FrameFormat, InputError, radio
from otsm_torch.formats import open_recording, open_stream, streams, write_recording
from otsm_torch.formats.backlog import Arriving
from otsm_torch.formats.recording import SampleType
from otsm_torch.learning import learned_receiver
from otsm_torch.radio import StreamReceiver

FRAME, PERIOD, PAYLOAD = FrameFormat(), 8730, 403
receiver_for = cache(learned_receiver)


@pytest.fixture(autouse=True)
def _no_constellation(monkeypatch):
    monkeypatch.setattr(sys.modules["otsm_torch.radio.receive"], "constellations", lambda *_: None)
    monkeypatch.setattr(sys.modules["otsm_torch.radio.receive"], "save_figure", lambda *_: None)


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    """A file of twelve frames, and its samples."""
    folder, content = tmp_path_factory.mktemp("sent"), np.random.default_rng(0).bytes(12 * PAYLOAD - 5)
    (folder / "file").write_bytes(content)
    radio.transmit(folder / "file", folder / "tx.cf32", FRAME)
    return content, np.fromfile(folder / "tx.cf32", "<c8")


def noisy(samples, size=0.003):
    return (samples + size * np.random.default_rng(1).normal(size=2 * len(samples)).view(complex)).astype("<c8")


def fifo_of(name, *blocks, loop=False):
    def write():
        with suppress(BrokenPipeError), open(name, "wb") as file:
            file.writelines(blocks)
            while loop:
                file.writelines(blocks)

    os.mkfifo(name)
    threading.Thread(target=write, daemon=True).start()
    return name


def report(name="got"):
    return json.loads(Path(f"{name}.report.json").read_text())


@settings(max_examples=4)
@given(st.lists(st.integers(0, 5 * PERIOD), max_size=12), st.sampled_from([0.0, 0.21]))
def test_each_block_gives_the_frames_that_it_completes(sent, cuts, carrier):
    content, tx = sent
    lead, tx = 3000, np.pad(tx[: 4 * PERIOD + 24], (3000, 2000))
    samples = noisy(tx * np.exp(1j * np.pi * carrier * np.arange(len(tx))))
    receiver, got = StreamReceiver(FRAME, receiver_for), []
    for start, stop in pairwise([0, *sorted(cuts), len(samples)]):
        got += receiver.feed(samples[start:stop])
        assert len(got) >= min(4, (min(stop, len(samples)) - lead - 60) // PERIOD)
    assert [(each.sequence, each.payload) for each in got] == [
        (k, content[k * PAYLOAD : (k + 1) * PAYLOAD]) for k in range(4)
    ]
    assert all(abs(each.start - lead - 24 - 2 * 264 - PERIOD * each.sequence) < 12 for each in got)
    assert receiver.finish() == []


def test_bad_blocks_are_refused_and_change_nothing(sent):
    receiver = StreamReceiver(FRAME, receiver_for)
    assert receiver.feed(sent[1][:5000]) == receiver.feed([]) == []
    for block, cause in ((np.ones(9), "complex"), (np.ones((2, 9), complex), "shape"), ([1j, np.nan], "NaN")):
        with pytest.raises(InputError, match=cause):
            receiver.feed(block)
    assert receiver.feed(sent[1][5000 : PERIOD + 24]) == [] and [each.sequence for each in receiver.finish()] == [0]


def test_what_is_kept_does_not_grow(sent):
    receiver, sizes = StreamReceiver(FRAME, receiver_for), []
    for _ in range(4):
        assert len(receiver.feed(np.r_[sent[1], sent[1], np.zeros(40 * PERIOD, "<c8")])) == 24
        sizes.append(sum(map(len, receiver._follower.recording.backlog._blocks)))
    assert sizes[3] == sizes[2]


@given(
    st.lists(st.tuples(st.integers(0, 9), st.binary(max_size=40)), max_size=6), st.integers(-9, 99), st.integers(1, 99)
)
def test_a_backlog_reads_as_the_file_with_zeros_for_what_was_dropped(parts, start, count):
    arriving, whole = Arriving.named("test", SampleType.named("ci8"), 1.0, 1), b""
    for dropped, block in parts:
        arriving.add(dropped, [block])
        whole += bytes(dropped) + block
    samples = np.frombuffer(whole[: len(whole) // 2 * 2], np.int8).astype(float).view(complex) / 128
    assert np.array_equal(arriving.read(start, count), np.pad(samples, (9, 999))[start + 9 :][:count])


def test_a_loop_is_read_only_until_the_file_is_whole(otsm, sent):
    content, tx = sent
    stored = np.rint(np.roll(noisy(tx), 5 * PERIOD // 2).view("<f4") * 127 + 127.5).astype(np.uint8)
    printed = otsm("receive", f"input={fifo_of('rx.cu8', stored.tobytes(), loop=True)}", "output=got")
    assert Path("got").read_bytes() == content and report()["frames_dropped"] == 0
    assert "taken to be 2e+07" in printed and " s: " in printed


def test_a_pipe_gives_what_the_file_gives_and_its_end_leaves_the_rest(otsm, sent):
    samples = noisy(sent[1][: 9 * PERIOD + 999] * np.exp(0.01j * np.arange(9 * PERIOD + 999)))
    samples[2 * PERIOD + 900 : 3 * PERIOD] = 0
    samples.tofile("rx.cf32")
    for source, name in (("rx.cf32", "filed"), (fifo_of("fifo", samples.tobytes()), "piped")):
        settings = f"input={source}", f"output={name}", "sample_rate_hz=20e6", "self_calibrate=false"
        assert "cut off" in otsm("receive", *settings, status=1)
    assert Path("piped.partial").read_bytes() == Path("filed.partial").read_bytes()
    piped, filed = report("piped.partial"), report("filed.partial")
    assert piped["missing_bytes"] == filed["missing_bytes"] == [[806, 1208], [3627, 4830]]
    assert piped["measurements"]["cfo_hz"] == pytest.approx(filed["measurements"]["cfo_hz"], abs=5)


def test_ctrl_c_leaves_what_has_arrived_and_the_status_has_told_of_it(tmp_path, sent):
    def stop(status):
        seen.append(status)
        if status.frames_missing == 9:
            raise KeyboardInterrupt

    seen, samples = [], noisy(sent[1][: 3 * PERIOD + 99] * np.exp(0.01j * np.arange(3 * PERIOD + 99)))
    with open_stream(fifo_of(tmp_path / "fifo", samples.tobytes(), loop=True), 20e6) as stream:  # noqa: SIM117
        with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="3 of 12 frames"):
            radio.receive(stream, tmp_path / "got", FRAME, receiver_for, status=stop)
    assert (tmp_path / "got.partial").read_bytes().rstrip(b"\0") == sent[0][: 3 * PAYLOAD].rstrip(b"\0")
    assert report(tmp_path / "got.partial")["frames_lost"] == 9
    assert seen[-1].cfo_hz == pytest.approx(-0.01 / (2 * np.pi) * 20e6, abs=500) and 15 < seen[-1].snr_db < 45


@pytest.mark.parametrize("live", [True, False])
def test_only_a_live_source_loses_retries_and_then_frames(tmp_path, sent, monkeypatch, live):
    """The receiver is held up after its first step, while all the rest arrives."""

    def hold_up(status):
        if status.frames and not file.closed:
            with file:
                file.write(np.tile(samples, 4).tobytes())
            while not stream._ended:
                time.sleep(0.01)

    monkeypatch.setattr(streams, "_MOST_BYTES", 30 * 8 * PERIOD)
    samples = noisy(sent[1][: 11 * PERIOD])
    samples[10 * PERIOD + 900 :] = 0
    os.mkfifo(fifo := tmp_path / "fifo")
    with open_stream(fifo, 20e4, live=live) as stream, fifo.open("wb") as file:
        file.write(samples[: 2 * PERIOD + 99].tobytes())
        file.flush()
        file.write(samples[2 * PERIOD + 99 :].tobytes())
        found = radio.receive(stream, tmp_path / "got", FRAME, receiver_for, 2, self_calibrate=False, status=hold_up)
    assert found.frames_lost == 2 and (15 < found.frames_dropped < 44 if live else found.frames_dropped == 0)


@pytest.mark.parametrize(("speed", "live"), [(1.0, True), (0.95, True), (0.5, False), (3.0, False)])
def test_a_source_is_live_if_it_keeps_the_stated_pace(monkeypatch, speed, live):
    monkeypatch.setattr(streams, "time", clock := type("Clock", (), {"now": 0.0, "monotonic": lambda: clock.now}))
    pace = streams._Pace(4e6)
    for _ in range(60):
        clock.now += 2**18 / 4e6 / speed
        pace.note(2**18)
    assert pace.steady == live


@pytest.mark.parametrize(
    ("stored", "settings", "cause"),
    [
        (lambda tx: b"", (), "No samples came"),
        (lambda tx: b"RIFF....WAVE" + bytes(999), (), "header"),
        (lambda tx: np.rint(tx.view("<f4") * 127 + 127.5).astype(np.uint8).tobytes(), (), "datatype=cu8"),
        (lambda tx: tx.tobytes(), ("sample_rate_hz=40e6",), "sample_rate_hz=2e+07"),
        (lambda tx: noisy(0 * tx).tobytes(), (), "only noise"),
    ],
)
def test_a_stream_that_cannot_decode_gets_its_cause(otsm, sent, stored, settings, cause):
    source = fifo_of("fifo", stored(sent[1][: 4 * PERIOD]))
    assert cause in otsm("receive", f"input={source}", "output=got", *settings, status=1)
    assert not list(Path().glob("*got*"))


def test_what_cannot_take_a_stream_says_so(otsm):
    Path("file").write_text("hello")
    assert "only receive and impair" in otsm("compensate", "input=-", "output=out.cf32", status=1)
    assert "no end" in otsm("transmit", "input=file", "output=tx.cf32", "loop=true", status=1)
    assert "tcp://127.0.0.1" in otsm("receive", "input=tcp://*:5555", "output=got", status=1)


@pytest.mark.parametrize("scenario", [4, "cheap"])
def test_impair_gives_a_stream_what_it_gives_the_file(otsm, sent, scenario):
    sent[1].tofile("tx.cf32")
    for source, name in (("tx.cf32", "filed"), (fifo_of("fifo", sent[1].tobytes()), "piped")):
        otsm("impair", f"input={source}", f"output={name}.cf32", "sample_rate_hz=20e6", f"scenario={scenario}")
    assert Path("piped.cf32").read_bytes() == Path("filed.cf32").read_bytes()


def test_three_commands_in_a_row_of_pipes(tmp_path, sent):
    (tmp_path / "file").write_bytes(sent[0])
    otsm = f"{sys.executable} -c 'import sys; from otsm_torch.cli import main; sys.exit(main())'"
    commands = (
        "transmit input=file output=- loop=true",
        "impair input=- output=- scenario=2",
        "receive input=- output=got",
    )
    line = " | ".join(f"{otsm} {command}" for command in commands)
    done = subprocess.run(["bash", "-o", "pipefail", "-c", line], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and (tmp_path / "got").read_bytes() == sent[0], done.stderr
    assert "Wrote 12 frames to standard output" in done.stderr


def test_a_zeromq_sink_that_goes_away_ends_the_stream(otsm, sent):
    zmq = pytest.importorskip("zmq")

    def push():
        for block in np.array_split(sent[1][: 2 * PERIOD + 99], 7):
            socket.send(block.tobytes())
        context.destroy(linger=60_000)

    socket = (context := zmq.Context()).socket(zmq.PUSH)
    address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
    threading.Thread(target=push, daemon=True).start()
    assert "10 of 12 frames were lost" in otsm("receive", f"input={address}", "output=got", status=1)


@pytest.mark.parametrize(("kind", "tags"), [("pub", "plain"), ("push", "plain"), ("pub", "tags")])
def test_a_file_comes_through_gnu_radios_zeromq_sink(otsm, sent, kind, tags):
    pytest.importorskip("zmq")
    if not Path("/usr/lib/python3/dist-packages/gnuradio/zeromq").is_dir():
        pytest.skip("Debian's gnuradio package is not installed")
    sent[1].tofile("tx.cf32")
    command = "/usr/bin/python3", ROOT / "tests/gnu_radio_sink.py", "tx.cf32", kind, tags
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as graph:
        settings = f"input={graph.stdout.readline().strip()}", "output=got", "link.sample_rate_hz=1e6"
        printed = otsm("receive", *settings, status=int(tags == "tags"))
    assert "Pass Tags" in printed if tags == "tags" else Path("got").read_bytes() == sent[0]


@pytest.mark.parametrize("link", ["waveform=otfs link.sample_rate_hz=1e6", "waveform=afdm link.code_rate=3/4"])
def test_receive_takes_the_link_from_the_metadata(otsm, link):
    Path("file").write_text("hello")
    otsm("transmit", "input=file", "output=tx.sigmf-meta", *link.split())
    assert link.split()[0] in otsm("receive", "input=tx.sigmf-meta", "output=got")
    assert Path("got").read_text() == "hello"


@pytest.mark.parametrize("stated", [{"waveform": 3, "delay_bins": {}}, {"layout": "~/run"}, [], {"code": "a.B() 1"}])
def test_a_damaged_statement_of_the_link_is_passed_over(otsm, sent, stated):
    write_recording("tx.sigmf-meta", [sent[1][: PERIOD + 99]], 20e6, extra={"otsm:link": stated})
    assert "11 of 12 frames were lost" in otsm("receive", "input=tx.sigmf-meta", "output=got", status=1)


def test_frames_that_cannot_decode_are_refused_early(tmp_path):
    def counting(frame):
        receiver = learned_receiver(frame)
        receiver.register_forward_hook(lambda _, given, reception: iterations.append(int(reception.iterations.sum())))
        return receiver

    (tmp_path / "file").write_bytes(bytes(100 * PAYLOAD))
    radio.transmit(tmp_path / "file", name := tmp_path / "tx.sigmf-meta", FrameFormat(waveform="otfs"))
    metadata, iterations = json.loads(name.read_text()), []
    del metadata["global"]["otsm:link"]  # as an earlier release wrote it
    name.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="sent with waveform=otfs"):
        radio.receive(open_recording(name), tmp_path / "got", FRAME, counting)
    assert sum(iterations) < 20 * 100  # A frame with all its attempts takes over 60.
