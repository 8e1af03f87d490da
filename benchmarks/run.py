"""Ours and the peer side by side: python -m benchmarks.run [SECTION ...].

The sections are startup, memory, speed, learned, file, analogue, code_5g, no_guard and antennas.
"""

import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.peer import EBN0_DB, FRAME, Peer, decoder_5g, ideal_frames, peer_job
from benchmarks.timing import Job, Work, compared, line, on_one_thread, run_sections, spread, tuned
from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch.coding import FrameSource, Ldpc, Ldpc5g
from otsm_torch.detectors import Lmmse, Mfgs, VampEm
from otsm_torch.evaluation import build_receiver
from otsm_torch.evaluation.counting import Errors
from otsm_torch.receivers import KnownCsiReceiver
from otsm_torch.recordings import open_recording, receive, transmit

OURS = (128, 256, 512)
ORACLE_THRESHOLD_DB = 6.65  # where its block error rate is 1e-2
_WATCH = """import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
_OTSM = "import sys; from otsm_torch.cli import main; sys.exit(main(sys.argv[1:]))"


def _chain(name: str, frame: FrameFormat, batch: int) -> Work:
    """New frames each call: the link, the receiver with its decoder, and the error count."""
    source, receiver = FrameSource(frame, ChannelModel(), SCENARIOS[4]), build_receiver(name, frame)
    starts = itertools.count(0, batch)
    return lambda: Errors.of(receiver, source.draw(batch, EBN0_DB, next(starts))).counts()


def _alone(scenario: int, ebn0_db: float, batch: int, frames: int = 1024) -> Work:
    """`mtl_hwic` on batches that are drawn beforehand, in turn."""
    source, receiver = FrameSource(FRAME, ChannelModel(), scenario), build_receiver("mtl_hwic", FRAME)
    batches = itertools.cycle([source.draw(batch, ebn0_db, start).received for start in range(0, frames, batch)])
    return lambda: receiver(next(batches))


def _codewords(count: int, code: Ldpc | Ldpc5g | None = None, ebn0_db: float = 2) -> tuple[Tensor, Tensor]:
    generator, code = torch.Generator().manual_seed(0), code or Ldpc()
    message = torch.randint(2, (count, code.message_bits), dtype=torch.uint8, generator=generator)
    sent = 1 - 2.0 * code(message).contiguous()
    variance = sent.shape[1] / (2 * code.message_bits) * 10 ** (-ebn0_db / 10)
    received = sent + variance**0.5 * torch.randn(sent.shape, generator=generator)
    return message, 2 * received / variance


def _link(scenario: int | str, batches: tuple[int, ...] = OURS) -> Job:
    source = FrameSource(FRAME, ChannelModel(), scenario)
    return tuned(lambda n: partial(source.draw, n, EBN0_DB), batches)


def analogue() -> None:
    for name in ("clean", "cheap"):
        line(f"analogue link, {name}, over scenario 4", compared(_link(name, (32, 64, 128)), _link(4), pairs=5), "0.2")


def speed() -> None:
    peer, code = Peer(FRAME), Ldpc()

    def detecting(detector: Callable[..., Tensor], batch: int) -> Work:
        frames, channel, observed = ideal_frames(batch)[:3]
        return partial(detector, observed, channel, frames.state.noise_variance)

    theirs = {kind: peer_job(kind) for kind in ("channel", "lmmse")}
    chain = tuned(partial(_chain, "lmmse", FRAME), OURS)
    line("whole link, over Sionna's channel", compared(_link(4), theirs["channel"]), "1")
    for name, detector, target in (("lmmse", Lmmse, "12"), ("vamp_em", VampEm, "4"), ("mfgs", Mfgs, "4")):
        job = tuned(partial(detecting, detector(FRAME)), (32, 128))
        line(f"{name} alone", compared(job, theirs["lmmse"], 0.3, 5), target)
    decoder = tuned(lambda n: partial(code.decode, _codewords(n)[1]), (640, 2560, 10240))
    their_decoder = tuned(lambda n: partial(peer.decode, _codewords(n)[1]), (32, 128, 512))
    line("LDPC alone at 2 dB", compared(decoder, their_decoder, 0.3, 5), "80")
    message, llrs = _codewords(4096)
    decided = code.message(code.decode(llrs)[0]), torch.cat([peer.decode(piece) for piece in llrs.split(128)])
    line(
        "  block error rate: ours, peer",
        ", ".join(f"{(bits != message).any(1).float().mean():.4f}" for bits in decided),
    )
    large = tuned(partial(_chain, "lmmse", FrameFormat(256, 256)), (4, 8, 16))
    as_small = Job(large.work, large.items * FrameFormat(256, 256).frame_bits // FRAME.frame_bits)
    line("time a symbol, 256 x 256 over 64 x 64", compared(chain, as_small, pairs=5), "1.5")
    line("two threads over one", compared(chain, on_one_thread(chain), pairs=5), "1.6")


def code_5g() -> None:
    """Each code at an Eb/N0 where about one block in a hundred fails."""
    for message_bits, length, ebn0_db in ((336, 672, 2.0), (2347, 7040, 0.6), (5280, 7040, 2.45)):
        code, theirs, words = Ldpc5g(message_bits, length), decoder_5g(message_bits, length), 2**19 // length

        def decoding(decode: Callable[[Tensor], object], count: int, code: Ldpc5g = code, db: float = ebn0_db) -> Work:
            return partial(decode, _codewords(count, code, db)[1])

        ours = tuned(partial(decoding, code.decode), (2 * words, 8 * words))
        peer = tuned(partial(decoding, theirs), (words // 16, words // 4))
        line(f"5G decoder, {message_bits} of {length} bits, {ebn0_db} dB", compared(ours, peer, 0.5, 5), "50")


def _lmmse(frame: FrameFormat, channel: ChannelModel, whole: bool, batch: int) -> Work:
    """The receiver as `evaluate` times it, with its CSI and its decoder. Or only its detector."""
    frames, receiver = FrameSource(frame, channel, 4).draw(batch, EBN0_DB), KnownCsiReceiver(Lmmse(frame), channel)
    given: list[tuple[Any, ...]] = []
    with receiver.detector.register_forward_pre_hook(lambda _, arguments: given.append(arguments)):
        receiver(frames.received, frames.state)
    return partial(receiver, frames.received, frames.state) if whole else partial(receiver.detector, *given[0])


def no_guard() -> None:
    """Times of `lmmse` with EVA's own delays and a superimposed pilot."""
    eva = ChannelModel(delays="profile")
    long, longer = (FrameFormat(64, blocks, 26, layout="superimposed") for blocks in (64, 256))
    for name, whole in (("lmmse", True), ("detector", False)):
        default = tuned(partial(_lmmse, FRAME, ChannelModel(), whole), (64, 256))
        without = tuned(partial(_lmmse, long, eva, whole), (16, 64))
        line(f"{name}: time with no guard over default", compared(default, without, pairs=5), "10" * whole)
        four_times = tuned(partial(_lmmse, longer, eva, whole), (4, 16))
        line("  time of a frame four times as long", compared(without, four_times, pairs=5), "4" * whole)


def learned() -> None:
    """The receiver alone, in frames a second."""
    alone, real_time = tuned(partial(_alone, 4, EBN0_DB), OURS), FRAME.sample_rate_hz / FRAME.samples
    line(f"mtl_hwic alone, batch {alone.items}", spread([alone.rate(1.0) for _ in range(9)]), f"{real_time:,.0f}")
    hard = Job(_alone(4, ORACLE_THRESHOLD_DB, 256), 256)
    line(f"  at {ORACLE_THRESHOLD_DB} dB, batch 256", spread([hard.rate(0) for _ in range(5)][1:]))
    single = Job(_alone(4, EBN0_DB, 1, 200), 1)
    line("  delay of a single frame, ms", spread([1e3 / single.rate(0) for _ in range(400)][200:], 1))


def _sent(folder: str, size: int) -> tuple[Path, int]:
    """A recording of a random file, and its number of frames."""
    source, recording = Path(folder, f"{size}.bin"), Path(folder, f"{size}.sigmf-meta")
    source.write_bytes(np.random.default_rng(0).bytes(size))
    return recording, transmit(source, recording, FRAME)


def file() -> None:
    """All that `otsm receive` does once it has started: the checksum, the search, the measurements and the plot."""
    receiver_for: Any = cache(partial(build_receiver, "mtl_hwic"))
    alone = tuned(partial(_alone, 0, 30), OURS)

    def seconds(recording: Path) -> float:
        began = time.perf_counter()
        receive(open_recording(recording), recording.with_suffix(".out"), FRAME, receiver_for)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        (recording, frames), (least, _) = _sent(folder, 10**6), _sent(folder, 1)
        runs = [(seconds(least), alone.rate(1), seconds(recording), alone.rate(1)) for _ in range(8)][1:]
        for name, share, target in (("less its time for one frame", 1, "0.5"), ("with that time", 0, "")):
            ratios = [2 * frames / (whole - share * one) / (before + after) for one, before, whole, after in runs]
            line(f"receive, 1 MB, {name}", f"{spread(ratios, 2)} x the receiver alone", target)
        line("  seconds: 1 MB; one frame", "; ".join(spread([run[k] for run in runs], 2) for k in (2, 0)))
        few, many = (
            _run("-c", _OTSM, "receive", f"input={each}", f"output={each}.out")[1]
            for each in (recording, _sent(folder, 4 * 10**6)[0])
        )
    line("peak memory, 4 MB over 1 MB", f"{many:.0f} MB / {few:.0f} MB: {many / few:.2f} x", "1.1")


def _run(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process. A small one starts it, as the peak is inherited."""
    began = time.perf_counter()
    peak = subprocess.run([sys.executable, "-S", "-c", _WATCH, *arguments], check=True, capture_output=True).stdout
    return time.perf_counter() - began, int(peak) / 1024


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        few, many = (
            _run("evaluate.py", "receivers=[lmmse]", "ebn0_db=[12]", f"frames={n}", f"output_dir={folder}/{n}")[1]
            for n in (10_000, 100_000)
        )
    line("peak memory, 100,000 over 10,000 frames", f"{many:.0f} MB / {few:.0f} MB: {many / few:.2f} x", "1.1")


def _megabytes_a_frame(name: str, antennas: int) -> float:
    """What a larger batch adds to the peak of an evaluation."""
    with tempfile.TemporaryDirectory() as folder:
        settings = f"receivers=[{name}]", f"ebn0_db=[{EBN0_DB}]", f"link.rx_antennas={antennas}"
        few, many = (512 // antennas // 4, 512 // antennas)
        less, more = (
            _run("evaluate.py", *settings, f"frames={n}", f"batch_size={n}", "processes=1", f"output_dir={folder}/{n}")[
                1
            ]
            for n in (few, many)
        )
    return (more - less) / (many - few)


def _tensor_megabytes(job: Job) -> float:
    """The most that tensors hold at once, for each item. A process also keeps what its allocator cannot use again."""
    with torch.profiler.profile(profile_memory=True) as profile:
        job.work()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(itertools.accumulate(e.nbytes() for e in events if e.name() == "[memory]")) / job.items / 2**20


def antennas() -> None:
    """The whole chain's time and memory for a frame, over those with one antenna."""
    for name in ("lmmse", "mtl_hwic", "unfolded"):
        chains = {
            count: tuned(partial(_chain, name, FrameFormat(rx_antennas=count)), (128 // count, 256 // count))
            for count in (1, 2, 4, 8)
        }
        tensors = {
            count: _tensor_megabytes(Job(_chain(name, FrameFormat(rx_antennas=count), 32), 32)) for count in chains
        }
        sizes = {"tensors": tensors, "process": {count: _megabytes_a_frame(name, count) for count in chains}}
        for count in (2, 4, 8):
            line(f"{name}, {count} antennas: time", compared(chains[1], chains[count], pairs=5), str(count))
            for kind, size in sizes.items():
                line(f"  memory of the {kind}", f"{size[count] / size[1]:.2f} x: {size[count]:.1f} MB", str(count))


def startup() -> None:
    def seconds(*arguments: str) -> float:
        return statistics.median(_run(*arguments)[0] for _ in range(5))

    limit = 1.5 * seconds("-c", "import hydra") + 0.5
    for argument in ("--help", "framse=1"):
        line(f"evaluate.py {argument}", f"{seconds('evaluate.py', argument):.2f} s", f"{limit:.2f} s")


if __name__ == "__main__":
    run_sections(startup, memory, speed, learned, file, analogue, code_5g, no_guard, antennas)
