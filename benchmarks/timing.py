"""Rates with a warm-up, a tuned batch size, a median and a spread."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

Work = Callable[[], object]
_REPEATS = 5


@dataclass(frozen=True)
class Rate:
    median: float
    low: float
    high: float
    batch: int

    def __str__(self) -> str:
        return f"{self.median:,.0f}/s ({self.low:,.0f} to {self.high:,.0f}, batch {self.batch})"


def _calls_per_second(work: Work, seconds: float) -> float:
    calls, began = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - began) < seconds:
        work()
        calls += 1
    return calls / elapsed


def best_rate(prepare: Callable[[int], Work], batches: Sequence[int], seconds: float = 0.5) -> Rate:
    """Items a second, at whichever batch size is fastest in a short trial."""
    trials = {}
    for batch in batches:
        work = prepare(batch)
        work()
        trials[batch] = batch * _calls_per_second(work, seconds / 2)
    batch = max(trials, key=lambda size: trials[size])
    work = prepare(batch)
    work()
    rates = [batch * _calls_per_second(work, seconds) for _ in range(_REPEATS)]
    return Rate(statistics.median(rates), min(rates), max(rates), batch)
