"""Ours and the peer side by side: python -m benchmarks.run [speed] [analogue] [memory] [startup], when idle."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.peer import Peer
from benchmarks.timing import Rate, Work, best_rate
from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute.kernels import keep_freed_memory
from otsm_torch.coding import FrameSource, Ldpc
from otsm_torch.detectors import BandedChannel, Lmmse, Mfgs, VampEm
from otsm_torch.evaluation import build_receiver
from otsm_torch.evaluation.monte_carlo import count_errors

FRAME, EBN0_DB, THREADS = FrameFormat(), 12, 2
NOISE = FRAME.noise_variance(EBN0_DB)
OURS, THEIRS = (32, 64, 128), (2, 8, 32)


def _line(name: str, value: object, target: str = "") -> None:
    print(f"{name:<42}{value}{f'   [target {target}]' if target else ''}", flush=True)


def _against(name: str, ours: Rate, peer: Rate, target: str = "") -> None:
    _line(name, f"{ours}: {ours.median / peer.median:.1f} x", target)


def _chain(name: str, frame: FrameFormat, batch: int) -> Work:
    """New frames each call: the link, the receiver with its decoder, and the error count."""
    source, receiver = FrameSource(frame, ChannelModel(), SCENARIOS[4]), build_receiver(name, frame)
    starts = itertools.count(0, batch)
    return lambda: count_errors(receiver, source.draw(batch, EBN0_DB, next(starts)))


def _codewords(count: int) -> tuple[Tensor, Tensor]:
    generator, code = torch.Generator().manual_seed(0), Ldpc()
    message = torch.randint(2, (count, code.message_bits), dtype=torch.uint8, generator=generator)
    variance = 10 ** (-2 / 10)
    received = 1 - 2.0 * code(message).contiguous() + variance**0.5 * torch.randn(count, 672, generator=generator)
    return message, 2 * received / variance


def _link_rate(scenario: int | str) -> Rate:
    source = FrameSource(FRAME, ChannelModel(), scenario)
    return best_rate(lambda n: partial(source.draw, n, EBN0_DB), OURS)


def analogue() -> None:
    """Each run of the analogue link follows one of the paper's, so that both meet the same load."""
    for name in ("clean", "cheap"):
        pairs = [(_link_rate(4).median, _link_rate(name).median) for _ in range(5)]
        low, _, median, _, high = sorted(ours / paper for paper, ours in pairs)
        rate = statistics.median(ours for _, ours in pairs)
        _line(
            f"analogue link, {name}, over scenario 4", f"{rate:,.0f}/s: {median:.2f} x ({low:.2f} to {high:.2f})", "0.2"
        )


def speed() -> None:
    peer, code, ideal = Peer(FRAME), Ldpc(), FrameSource(FRAME, ChannelModel(), SCENARIOS[0])

    def part(kind: str | Callable[..., Tensor], batch: int) -> Work:
        frames = ideal.draw(batch, EBN0_DB)
        taps, sent = (
            ideal.link.channel.taps(frames.state.paths, FRAME.samples),
            ideal.modem.framer.assemble(frames.data),
        )
        channel = BandedChannel.from_time(taps, FRAME, FRAME.prefix_samples)
        observed = channel.observed(frames.received, FRAME, FRAME.prefix_samples)
        if callable(kind):
            return partial(kind, observed, channel, frames.state.noise_variance)
        parts: dict[str, Work] = {
            "channel": partial(peer.channel, sent, peer.layout(taps), NOISE),
            "lmmse": partial(peer.lmmse, observed, channel, NOISE),
            "chain": partial(peer.chain, sent, peer.layout(taps), channel, frames.message, NOISE),
        }
        return parts[kind]

    theirs = {kind: best_rate(partial(part, kind), THEIRS) for kind in ("channel", "lmmse", "chain")}
    theirs["ldpc"] = best_rate(lambda n: partial(peer.decode, _codewords(n)[1]), (32, 128, 512))
    for kind, rate in theirs.items():
        _line(f"peer {kind}", rate)
    _against("whole link, scenario 4", _link_rate(4), theirs["channel"])
    for name, detector, target in (("lmmse", Lmmse, "12"), ("vamp_em", VampEm, "4"), ("mfgs", Mfgs, "4")):
        _against(f"{name} alone", best_rate(partial(part, detector(FRAME)), OURS), theirs["lmmse"], target)
    decoder = best_rate(lambda n: partial(code.decode, _codewords(n)[1]), (640, 2560, 10240))
    _against("LDPC alone at 2 dB", decoder, theirs["ldpc"], "80")
    message, llrs = _codewords(4096)
    decided = code.message(code.decode(llrs)[0]), torch.cat([peer.decode(piece) for piece in llrs.split(128)])
    _line(
        "  block error rate: ours, peer",
        ", ".join(f"{(bits != message).any(1).float().mean():.4f}" for bits in decided),
    )
    chain = best_rate(partial(_chain, "lmmse", FRAME), OURS)
    _against("whole chain, lmmse", chain, theirs["chain"], "25")
    learned = best_rate(partial(_chain, "mtl_hwic", FRAME), OURS, 1.0)
    _against("whole chain, mtl_hwic", learned, theirs["chain"], "4")
    _line("  share of real time", f"{learned.median * FRAME.samples / FRAME.sample_rate_hz:.1%}")
    large = best_rate(partial(_chain, "lmmse", FrameFormat(256, 256)), (2, 4, 8))
    symbols = FRAME.frame_bits / FrameFormat(256, 256).frame_bits
    _line("time a symbol, 256 x 256 over 64 x 64", f"{chain.median * symbols / large.median:.2f} x, {large}", "1.5")
    torch.set_num_threads(1)
    _against("two threads over one", chain, best_rate(partial(_chain, "lmmse", FRAME), OURS), "1.6")
    torch.set_num_threads(THREADS)


def _run(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        few, many = (
            _run("evaluate.py", "receivers=[lmmse]", "ebn0_db=[12]", f"frames={n}", f"output_dir={folder}/{n}")[1]
            for n in (10_000, 100_000)
        )
    _line("peak memory, 100,000 over 10,000 frames", f"{many:.0f} MB / {few:.0f} MB: {many / few:.2f} x", "1.1")


def startup() -> None:
    def seconds(*arguments: str) -> float:
        return statistics.median(_run(*arguments)[0] for _ in range(5))

    limit = 1.5 * seconds("-c", "import hydra") + 0.5
    for argument in ("--help", "framse=1"):
        _line(f"evaluate.py {argument}", f"{seconds('evaluate.py', argument):.2f} s", f"{limit:.2f} s")


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    keep_freed_memory()  # as the commands do; the peer gains from it too
    with torch.inference_mode():
        for section in (startup, memory, speed, analogue):
            if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                section()
