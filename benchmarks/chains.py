"""Evaluations with the default settings: python -m benchmarks.chains [SECTION ...].

The sections are chains, threshold, busy and released.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.peer import peer_job
from benchmarks.timing import Job, compared, line, on_one_thread, run_sections
from otsm_torch import ChannelModel, FrameFormat
from otsm_torch.evaluation import build_receiver, evaluate
from otsm_torch.evaluation.curves import crossings
from otsm_torch.link import FrameSource

FRAME = FrameFormat()
RELEASED = "d1c42e9"
_ROOT = Path(__file__).parents[1]


def _evaluation(name: str, ebn0_db: float, frames: int, frame: FrameFormat = FRAME) -> Job:
    """All of it, on new frames each call: building the receiver, starting the processes, the link and the counts."""
    evaluate(name, frame=frame, ebn0_db=2, frames=8)
    seeds = itertools.count()
    return Job(lambda: evaluate(name, frame=frame, ebn0_db=ebn0_db, frames=frames, seed=next(seeds)), frames)


def chains() -> None:
    peer = peer_job("chain")
    for name, ebn0_db, frames, target in (
        ("mtl_hwic", 12, 32768, "43"),
        ("mtl_hwic", 7, 8192, "8"),
        ("mtl_hwic", 4, 4096, "4"),
        ("unfolded", 12, 2048, "5"),
        ("unfolded", 7, 2048, ""),
        ("unfolded", 4, 2048, ""),
        ("lmmse", 12, 16384, "60"),
    ):
        line(f"whole chain, {name}, {ebn0_db} dB", compared(_evaluation(name, ebn0_db, frames), peer, 1.0, 5), target)
    learned = _evaluation("unfolded", 12, 2048, FrameFormat(layout="learned"))
    line("whole chain, unfolded, link=learned, 12 dB", compared(learned, peer, 1.0, 5), "5")


def threshold() -> None:
    """The Eb/N0 for a block error rate of 1e-2, with and without giving up, on the same frames."""
    for name, frames, settings in (("mtl_hwic", 16384, {}), ("unfolded", 8192, {"give_up_below": 0.015})):
        receivers = {"quick": {"receiver": name} | settings, "patient": {"receiver": name, "give_up_below": 0}}
        found = crossings(evaluate(receivers, ebn0_db=[6.5, 8], frames=frames).rows(), "bler", 1e-2)
        quick, patient = (row["ebn0_db"] for row in found)
        target = "" if settings else "0.05 dB more"
        line(f"threshold of {name}, giving up", f"{quick:.3f} dB, against {patient:.3f} without", target)


def busy() -> None:
    """The default over one thread, alone and beside a process that takes a core."""
    receiver, source = build_receiver("mtl_hwic", FRAME), FrameSource(FRAME, ChannelModel(), 4)
    jobs = {"evaluation": _evaluation("mtl_hwic", 12, 4096)}
    jobs |= {f"{n} frames": Job(partial(receiver, source.draw(n, 12).received), n) for n in (4, 32, 512)}

    def compare(where: str, target: str) -> None:
        for name, job in jobs.items():
            job.rate(1.0)
            line(f"default over one thread, {where}, {name}", compared(job, on_one_thread(job), 1.0, 5), target)

    compare("alone", "1")
    with subprocess.Popen([sys.executable, "-S", "-c", "while True: pass"]) as other:
        try:
            compare("busy", "0.9")
        finally:
            other.kill()


def _evaluate_seconds(tree: Path | str, *settings: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = sys.executable, "evaluate.py", f"output_dir={folder}", *settings
        subprocess.run(command, cwd=tree, check=True, capture_output=True)
        return time.perf_counter() - began


def released() -> None:
    """`python evaluate.py` against the last release's, which adds no points. A short run compiles the kernels first."""
    with tempfile.TemporaryDirectory() as old:
        packed = subprocess.run(["git", "archive", RELEASED], cwd=_ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=packed, check=True)
        for tree in (old, _ROOT):
            _evaluate_seconds(tree, "frames=4", "ebn0_db=[2]")
        before, theirs, after = (
            _evaluate_seconds(*run)
            for run in ((_ROOT, "loss.add_points=false"), (old,), (_ROOT, "loss.add_points=false"))
        )
    share = (before + after) / 2 / theirs
    line(
        "evaluate.py over the release's", f"{share:.2f} x: {before:.0f} and {after:.0f} s against {theirs:.0f}", "0.33"
    )
    line("  with the points that it adds", f"{_evaluate_seconds(_ROOT):.0f} s")


if __name__ == "__main__":
    run_sections(chains, threshold, busy, released)
