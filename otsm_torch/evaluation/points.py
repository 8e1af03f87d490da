"""Which frames a point needs next. That follows from its counts alone, and not from which task ends first."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from otsm_torch.evaluation.counting import Errors
from otsm_torch.evaluation.counts import Counts
from otsm_torch.evaluation.results import Key, Results

_FIRST_FRAMES = 64  # that show how often a frame fails
_OPENING_FRAMES = 8
_MARGIN = 1.2  # on the frames that a point seems to need. To fall short costs another round, with its slow last frames.


@dataclass(frozen=True, eq=False)
class Task:
    """The numbers of the frames that each receiver of one point should get."""

    index: int
    ebn0_db: float
    frames: dict[str, range]


class Point:
    """Asks for frames in rounds. A round is cut into tasks at each multiple of `step`, and counted in order.

    A point that `opens` a run begins with a few frames, as all other processes wait for that task.
    """

    def __init__(
        self, results: Results, keys: list[Key], span: range, step: int, *, may_end: bool, opens: bool
    ) -> None:
        self._results, self._keys, self._span, self._step, self._may_end = results, keys, span, step, may_end
        self._tasks: Iterator[Task] = iter(())
        self._running, self._opens = 0, opens
        self._early: dict[tuple[str, int], Errors] = {}  # by the receiver and the first frame

    @property
    def done(self) -> float:
        """The share of its frames."""
        return min((self._counts(key).frames / len(self._span) for key in self._open()), default=1.0)

    def next_task(self) -> Task | None:
        task = next(self._tasks, None)
        if task is None and not self._running:
            self._tasks = self._round({key: range(self._counts(key).frames, self._wanted(key)) for key in self._open()})
            task, self._opens = next(self._tasks, None), False
        self._running += task is not None
        return task

    def count(self, task: Task, errors: dict[str, Errors]) -> None:
        self._running -= 1
        self._early |= {(name, task.frames[name].start - self._span.start): each for name, each in errors.items()}
        plan = self._results.plan
        for key in self._keys:
            while self._is_open(key) and (found := self._early.pop((key[1], self._counts(key).frames), None)):
                wanted = None if plan.frames else plan.failed_frames - self._counts(key).failed_frames
                self._results.counts[key] = self._counts(key) + found.counts(wanted)

    def _counts(self, key: Key) -> Counts:
        return self._results.counts.get(key, Counts())

    def _is_open(self, key: Key) -> bool:
        return not (self._results.point_done(key, self._span) or (self._may_end and self._results.curve_ended(key)))

    def _open(self) -> list[Key]:
        return list(filter(self._is_open, self._keys))

    def _wanted(self, key: Key) -> int:
        """Frames, by the end of the next round."""
        plan, counts = self._results.plan, self._counts(key)
        if self._opens:
            return min(len(self._span), counts.frames + _OPENING_FRAMES)
        if plan.frames is not None:
            return len(self._span)
        more = _MARGIN * (plan.failed_frames - counts.failed_frames) * counts.frames / (counts.failed_frames + 1)
        return min(len(self._span), counts.frames + max(_FIRST_FRAMES, round(more)))

    def _round(self, wanted: dict[Key, range]) -> Iterator[Task]:
        start, first = 0, self._span.start
        while wanted := {key: own for key, own in wanted.items() if own.stop > start and self._is_open(key)}:
            start = max(start, min(own.start for own in wanted.values()))
            stop = start - start % self._step + self._step
            parts = {key[1]: range(first + max(start, r.start), first + min(stop, r.stop)) for key, r in wanted.items()}
            index, _, ebn0_db = self._keys[0]
            yield Task(index, ebn0_db, {name: frames for name, frames in parts.items() if frames})
            start = stop


class Queue:
    """The tasks of many points. A later point begins only while the earlier ones have no task to give."""

    def __init__(self, points: Iterator[Point]) -> None:
        self._waiting, self._begun = points, 0
        self._going: list[Point] = []
        self._owners: dict[Task, Point] = {}

    @property
    def done(self) -> float:
        """In points."""
        return self._begun - sum(1 - point.done for point in self._going)

    def next_task(self) -> Task | None:
        self._going = [point for point in self._going if point.done < 1]
        for point in chain(list(self._going), map(self._begin, self._waiting)):
            if task := point.next_task():
                self._owners[task] = point
                return task
        return None

    def count(self, task: Task, errors: dict[str, Errors]) -> None:
        self._owners.pop(task).count(task, errors)

    def _begin(self, point: Point) -> Point:
        self._going.append(point)
        self._begun += 1
        return point
