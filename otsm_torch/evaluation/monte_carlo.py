"""The Monte Carlo loop. Every receiver gets the same frames, and the counts are saved as they grow."""

import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeGuard

import torch

from otsm_torch._compute import pinned
from otsm_torch._compute.devices import usable_device
from otsm_torch._compute.workers import Workers
from otsm_torch._files import read_json, sole_writer
from otsm_torch._identity import state_digest
from otsm_torch._inputs import reading_own_output
from otsm_torch._surroundings import surroundings_digest
from otsm_torch.analysis import abep
from otsm_torch.analysis.error_events import MAX_ENUMERATED_BITS
from otsm_torch.detectors.detector import takes_any_frame
from otsm_torch.errors import InputError, check_choice, plain
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.evaluation.catalogue import Catalogue, evaluating
from otsm_torch.evaluation.counting import Errors, clock, errors_on
from otsm_torch.evaluation.counts import Counts
from otsm_torch.evaluation.curves import METRICS, bracket
from otsm_torch.evaluation.looks import ENTRIES
from otsm_torch.evaluation.plan import Case, Plan
from otsm_torch.evaluation.points import Point, Queue, Task
from otsm_torch.evaluation.results import RESULTS_NAME, Key, Results
from otsm_torch.evaluation.same_run import DIGEST_EDITION, plan_difference
from otsm_torch.evaluation.sizing import Sizes, process_count
from otsm_torch.learning import Weights
from otsm_torch.link import BaseLink, FrameSource
from otsm_torch.link.link import file_digests
from otsm_torch.models import Model
from otsm_torch.receivers import InformedReceiver, Receiver, calibrate_link
from otsm_torch.receivers.table import ANALYTICAL, LEARNED
from otsm_torch.settings import CODEWORD_BITS, warn_no_effect

_SAVE_SECONDS = 2.0
_FIT = "fit"
_EASY_FRAME: dict[str, Any] = {"qam": 4, "constellation": None, "code_rate": "1/2", "codeword_bits": CODEWORD_BITS}
_FINEST_STEP_DB = 0.25  # between added points. Less costs more points than a count of frames can tell apart.
_IMPROVED = {"classical_hwic", LEARNED}  # since version 1 of the results
_Reports = Iterator[tuple[float, str]]
_Workers = Workers[Task, dict[str, Errors]]


def _warn_overlap(case: Case, link: BaseLink, receivers: Iterable[object]) -> None:
    """Of echoes that outlast a cyclic prefix, or the guard rows of a detector that takes each block alone."""
    frame, (added_taps, cause) = case.frame, link.added_taps(case.scenario, case.channel)
    reach = frame.max_delay * (case.channel.profile != "awgn") + added_taps
    if frame.zero_rows >= reach or frame.sequency_bins == 1:
        return
    reaches = f"{f'With {cause} the' if added_taps else 'The'} link reaches over {reach} samples, past the"
    if frame.cyclic and frame.zero_rows:
        warnings.warn(
            f"{reaches} cyclic prefix of {frame.zero_rows}. What leaks into the next block counts as noise, and may "
            "set a floor. Raise guard_rows.",
            stacklevel=1,
        )
    elif added_taps and not all(takes_any_frame(getattr(each, "detector", each)) for each in receivers):
        warnings.warn(
            f"{reaches} {frame.zero_rows} guard_rows. What leaks into the next block may set a floor, but not for "
            "lmmse, vamp_em, unfolded and oracle, which model it.",
            stacklevel=1,
        )


def _warn_approximate(case: Case) -> None:
    if "abep" in case.receivers and case.frame.frame_bits > MAX_ENUMERATED_BITS:
        warnings.warn(
            f"abep is a bound only on frames of up to {MAX_ENUMERATED_BITS} bits, as with link=small. This frame has "
            f"{case.frame.frame_bits}, so it is an approximation.",
            stacklevel=1,
        )


def _takes_calibration(receiver: object) -> TypeGuard[Receiver]:
    return isinstance(receiver, Receiver) and receiver.can_calibrate and receiver.given_calibration() is None


def _calibration_inputs(case: Case, link: BaseLink, receivers: Iterable[object]) -> dict[str, str]:
    if not any(map(_takes_calibration, receivers)):
        warn_no_effect("calibration", "without mtl_hwic or classical_hwic among the receivers")
    if case.calibration in (None, _FIT):
        return {}
    calibration = Calibration.load(str(case.calibration))
    calibration.check_oversampling(link.recorded_oversampling)
    return {str(case.calibration): calibration.digest}


@pinned
class Evaluation:
    """Runs a plan, or one shard of it. Construction refuses any case that cannot run.

    `evaluate` is the short way to one link. This class takes many cases, and shards.

    Args:
        plan: What to measure.
        define: Receivers of your own by name, as `evaluate` takes them.
        weights: For `mtl_hwic`. By default the shipped ones, unless there is a `model`.
        model: For `mtl_hwic`. It is used as it is; with `weights` too, they go into a copy of it.
        batch_size: Frames at once. By default, as many as are fast within 1 GB a process.
        device: Where to compute. Receivers and stages are moved there.
        shard: Which part of the plan to run.
        shards: The number of parts.
        crossing: A metric and its target, such as ("bler", 0.01). Points are added where a curve needs them to show
            its Eb/N0 at that target. A plan with fixed `frames`, and a shard, get none.
        processes: How many count side by side, each on one thread. By default one for each of torch's threads. With
            receivers or stages of your own, the default is 1: this process, on all its threads.

    Example:
        >>> from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
        >>> from otsm_torch.evaluation import Case
        >>> cases = [Case(FrameFormat(), ChannelModel(), s, ["lmmse"], [10], label=s.name) for s in SCENARIOS[:2]]
        >>> [row["case"] for row in Evaluation(Plan(cases, frames=2)).run().rows()]
        ['0', '1']
    """

    def __init__(
        self,
        plan: Plan,
        *,
        define: Mapping[str, Any] | None = None,
        weights: str | Path | Weights | None = None,
        model: Model | None = None,
        batch_size: int | None = None,
        device: torch.device | str = "cpu",
        shard: int = 0,
        shards: int = 1,
        crossing: tuple[str, float] | None = None,
        processes: int | None = None,
    ) -> None:
        if crossing is not None:
            check_choice("The metric of the crossing", crossing[0], METRICS)
        self._crossing = crossing
        self.results = Results(plan, shard=plain(shard), shards=plain(shards))
        self._catalogue = catalogue = Catalogue(define, plan.receiver_settings, weights, model)
        self._device, self._sizes = usable_device(device), list[Sizes]()
        self._parts = lru_cache(2)(self._calibrated)
        inputs: dict[str, str] = {}
        knows: dict[str, str] = {}
        for index, case in enumerate(plan.cases):
            for name in case.receivers:
                check_choice("A receiver", name, (*catalogue.own, *ENTRIES))
            _warn_approximate(case)
            inputs |= file_digests(case.frame, case.channel, case.scenario)
            source, receivers = self._build(index)
            link = source.link.kind(case.scenario)
            self._sizes.append(Sizes.of(case, receivers.values(), batch_size))
            _warn_overlap(case, link, receivers.values())
            if read := surroundings_digest(*case.stages.modules.values()):
                inputs[f"what the stages of case {index} read"] = read
            if case.calibration is not None:
                inputs |= _calibration_inputs(case, link, receivers.values())
            for name, receiver in receivers.items():
                definition = catalogue[name]
                definition.warn_outside(case)
                receiver.operating_range.warn_past(name, case.frame, case.channel, case.scenario)
                knows[name] = receiver.knows
                if name in catalogue.own:
                    inputs.setdefault(f"define.{name}", definition.identity(receiver))
                    inputs |= DIGEST_EDITION
                elif definition.weights is not None or name == LEARNED:
                    inputs["weights" if name == LEARNED else f"weights.{name}"] = state_digest(
                        definition.source.state_dict()
                    )
                if read := surroundings_digest(receiver):
                    inputs.setdefault(f"what {name} reads", read)
        if LEARNED not in knows and (weights is not None or model is not None):
            warn_no_effect("weights" if model is None else "model", f"without {LEARNED} among the receivers")
        self._processes = process_count(processes, self._device, self._sizes)
        self.results.plan = replace(plan, inputs=plan.inputs | inputs)
        self.results.entries = {n: entry for n, entry in catalogue.entries(knows).items() if entry != ENTRIES.get(n)}

    def _build(self, index: int) -> tuple[FrameSource, dict[str, Receiver | InformedReceiver]]:
        plan, device = self.results.plan, self._device
        case = plan.cases[index]
        source = FrameSource(case.frame, case.channel, case.scenario, seed=plan.seed, device=device, stages=case.stages)
        names = (name for name in case.receivers if name not in ANALYTICAL)
        return source, {name: self._catalogue[name].build(case.frame, case.channel).to(device) for name in names}

    def _calibrated(self, index: int) -> tuple[FrameSource, dict[str, Receiver | InformedReceiver]]:
        (source, receivers), plan = self._build(index), self.results.plan
        case = plan.cases[index]
        for name, receiver in receivers.items():
            if case.calibration is not None and _takes_calibration(receiver):
                calibration: Calibration | str = case.calibration
                if calibration == _FIT:
                    easy = receiver.with_settings(replace(case.frame, **_EASY_FRAME))
                    link = case.scenario, case.channel
                    calibration = calibrate_link(easy.to(self._device), *link, stages=case.stages, seed=plan.seed)
                receivers[name] = receiver.with_settings(calibration=calibration).to(self._device)
        return source, receivers

    @contextmanager
    def _claim(self, folder: Path) -> Iterator[None]:
        """Take up the counts that the folder holds of this plan. Refuse a folder that holds anything else."""
        mine = self.results
        own = folder / mine.file_name
        for path in filter(Path.is_file, (own, folder / RESULTS_NAME, next(folder.glob("shard-*.json"), own))):
            with reading_own_output():
                saved = Results.load(path)
            difference = plan_difference(saved.plan, mine.plan)
            if path.name != RESULTS_NAME and saved.shards != mine.shards:
                difference = f"shards is {saved.shards} there and {mine.shards} here"
            if difference:
                raise InputError(
                    f"{folder} holds the results of another config: {difference}. Choose another output_dir."
                )
        if (folder / "results.csv").exists() and not (folder / RESULTS_NAME).exists():
            raise InputError(f"{folder} holds a results.csv that this run did not write. Choose another output_dir.")
        with sole_writer(own):
            if own.is_file():
                with reading_own_output():
                    mine.counts, version = Results.load(own).counts, read_json(own)["version"]
                if version == 1 and (changed := _IMPROVED & {key[1] for key in mine.counts}):
                    warnings.warn(
                        f"The counts so far of {', '.join(sorted(changed))} are of an earlier release, whose receivers "
                        "made more errors. Choose another output_dir to count them anew.",
                        stacklevel=1,
                    )
            mine.save(folder)
            try:
                yield
            finally:
                mine.save(folder)

    def run(
        self,
        folder: str | Path | None = None,
        progress: Callable[[float, str], None] = lambda done, text: None,
        on_start: Callable[[], None] = lambda: None,
    ) -> Results:
        """With a folder, go on from its counts and save to it. `progress` gets the share done and a description."""
        with nullcontext() if folder is None else self._claim(Path(folder)):
            on_start()
            saved, held = time.monotonic(), dict(self.results.counts)
            with closing(self._steps()) as steps:
                for report in steps:
                    progress(*report)
                    if folder is not None and time.monotonic() - saved > _SAVE_SECONDS:
                        self.results.save(folder)
                        saved = time.monotonic()
        if held and self.results.counts == held:
            warnings.warn(
                f"Nothing was computed, as {folder or 'this evaluation'} already holds all the counts. To count them "
                "anew, choose another output_dir.",
                stacklevel=1,
            )
        return self.results

    def _steps(self) -> Generator[tuple[float, str], None, None]:
        results = self.results
        share = results.plan.share(results.shard, results.shards)
        receivers = [case.receivers for case in results.plan.cases]
        points = [([(index, name, ebn0_db) for name in receivers[index]], span) for index, ebn0_db, span in share]
        with Workers(self._errors, self._processes) as workers:
            yield from self._count(workers, points, "")
            # Workers run ahead, and so may have begun a point before its curve ended.
            for key in filter(results.curve_ended, [key for keys, _ in points for key in keys]):
                results.counts.pop(key, None)
            if self._crossing is not None and results.plan.frames is None and results.shards == 1:
                for index, case in enumerate(results.plan.cases):
                    if not case.sweep_key:
                        yield from self._narrow_crossings(workers, index, *self._crossing)
        results.finished = True

    def _narrow_crossings(self, workers: _Workers, index: int, metric: str, target: float) -> _Reports:
        """A curve that falls from over the target to no errors gives no crossing, so halve that step until it does.

        Every receiver that crosses within the same step gets the new point, so that their crossings compare.
        """
        case, span = self.results.plan.cases[index], range(self.results.plan.max_frames)
        points = {name: set(case.ebn0_db) for name in case.receivers if name not in ANALYTICAL}
        while True:
            rows = {name: self.results.curve(index, name, own) for name, own in points.items()}
            pairs = {name: pair for name, curve in rows.items() if (pair := bracket(curve, metric, target))}
            steps = {name: (before["ebn0_db"], after["ebn0_db"]) for name, (before, after) in pairs.items()}
            open_steps = [steps[name] for name, (_, after) in pairs.items() if after[metric] == 0]
            if not (middles := [(low + high) / 2 for low, high in open_steps if high - low > _FINEST_STEP_DB]):
                return
            ebn0_db = middles[0]
            keys = [(index, name, ebn0_db) for name, (low, high) in steps.items() if low < ebn0_db < high]
            for _, name, _ in keys:
                points[name].add(ebn0_db)
            yield from self._count(workers, [(keys, span)], "added ")

    def _count(self, workers: _Workers, points: list[tuple[list[Key], range]], kind: str) -> _Reports:
        queue = Queue(
            self._point(*point, len(points), may_end=not kind, opens=workers.awaits_first) for point in points
        )
        while answer := workers.next_result(queue.next_task):
            task, case = answer[0], self.results.plan.cases[answer[0].index]
            queue.count(*answer)
            yield queue.done / len(points), f"{case.label} {case.sweep_value} {kind}Eb/N0 {task.ebn0_db:.3g} dB".strip()

    def _point(self, keys: list[Key], span: range, points: int, **kinds: bool) -> Point:
        """Bounds are computed at once. Of few points, each is cut so that every process gets a part."""
        for index, name, ebn0_db in keys:
            if name in ANALYTICAL and not self.results.point_done(key := (index, name, ebn0_db), span):
                began, value = clock(), abep(self._parts(index)[0], ebn0_db, printed=name == "abep_printed")
                self.results.counts[key] = Counts(seconds=clock() - began, analytical_ber=value)
        step = self._sizes[keys[0][0]].step(len(span), -(-self._processes // points))
        return Point(self.results, keys, span, step, **kinds)

    def _errors(self, task: Task) -> dict[str, Errors]:
        source, receivers = self._parts(task.index)
        with evaluating(*receivers.values(), *(self._catalogue[name].source for name in receivers)):
            return errors_on(source, task.ebn0_db, receivers, task.frames, self._sizes[task.index].batch)
