"""Rates with a warm-up and a tuned batch size. Two sides take turns, so that both meet the same load."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from otsm_torch._compute.cores import with_threads
from otsm_torch._compute.kernels import keep_freed_memory

Work = Callable[[], object]
_TRIALS, _PAIRS = 3, 9


@dataclass(frozen=True)
class Job:
    work: Work
    items: int  # in each call

    def rate(self, seconds: float) -> float:
        """Items a second, over at least one call."""
        calls, began = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - began) < seconds or not calls:
            self.work()
            calls += 1
        return self.items * calls / elapsed


def tuned(prepare: Callable[[int], Work], batches: Sequence[int], seconds: float = 0.15) -> Job:
    """At whichever batch size is fastest in a few short trials."""
    jobs = [Job(prepare(batch), batch) for batch in batches]
    for job in jobs:
        job.work()
    trials = [[job.rate(seconds) for job in jobs] for _ in range(_TRIALS if len(jobs) > 1 else 0)] or [[0.0]]
    medians = [statistics.median(rates) for rates in zip(*trials)]
    return jobs[medians.index(max(medians))]


def spread(values: Sequence[float], digits: int = 0) -> str:
    return f"{statistics.median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def compared(ours: Job, theirs: Job, seconds: float = 0.5, pairs: int = _PAIRS) -> str:
    """The median ratio of their rates, and its range. Each run of ours lies between two of theirs."""
    others, rates = [theirs.rate(seconds)], []
    for _ in range(pairs):
        rates.append(ours.rate(seconds))
        others.append(theirs.rate(seconds))
    ratios = [2 * rate / (before + after) for rate, before, after in zip(rates, others, others[1:])]
    digits = 2 if statistics.median(ratios) < 10 else 0 if statistics.median(ratios) > 100 else 1
    return (
        f"{spread(ratios, digits)} x: {statistics.median(rates):,.0f}/s at batch {ours.items} "
        f"against {statistics.median(others):,.0f}/s at {theirs.items}"
    )


def on_one_thread(job: Job) -> Job:
    return Job(with_threads(1)(job.work), job.items)


def line(name: str, value: object, target: str = "") -> None:
    print(f"{name:<44}{value}{f'   [target {target}]' if target else ''}", flush=True)


def run_sections(*sections: Callable[[], None]) -> None:
    """Those that the command line names, or all, on two threads."""
    torch.set_num_threads(2)
    keep_freed_memory()  # as the commands do; the peer gains from it too
    with torch.inference_mode():
        for section in sections:
            if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                section()
