"""The results of an evaluation, and their files: results.json holds the counts, results.csv the rates."""

import csv
import io
import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from otsm_torch._files import first_difference, read_stamped, write_stamped, write_text
from otsm_torch.errors import InputError, check_number
from otsm_torch.evaluation.counts import Counts, interval
from otsm_torch.evaluation.plan import ANALYTICAL, PRACTICAL, TOLD_ALL, Case, Plan

Key = tuple[int, str, float]  # a case's index, a receiver and an Eb/N0
Row = dict[str, Any]
RESULTS_NAME = "results.json"
MAX_SHARDS = 100_000
_RATES = ("ber", "ber_low", "ber_high", "blocks", "block_errors", "bler", "bler_low", "bler_high")
COLUMNS = (
    *("receiver", "waveform", "scenario", "qam", "ebn0_db", "frames", "bits", "bit_errors", *_RATES),
    *("uncoded_ber", "uncoded_ber_low", "uncoded_ber_high", "failed_frames", "seconds", "esn0_db"),
    *("spectral_efficiency", "code_rate", "knows", "case", "panel", "sweep_key", "sweep_value"),
)


def write_csv(path: Path, columns: tuple[str, ...], rows: list[Row]) -> None:
    def cell(value: Any) -> Any:
        # A spreadsheet would run a label that starts like a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def plan_difference(stored: Plan, wanted: Plan) -> str | None:
    return first_difference(*(json.loads(json.dumps(plan.to_dict())) for plan in (stored, wanted)))


@dataclass
class Results:
    plan: Plan
    counts: dict[Key, Counts] = field(default_factory=dict)
    shard: int = 0
    shards: int = 1
    finished: bool = False

    def __post_init__(self) -> None:
        check_number("shards", self.shards, 1, MAX_SHARDS, whole=True)
        check_number("shard", self.shard, 0, self.shards - 1, whole=True)

    @property
    def file_name(self) -> str:
        return RESULTS_NAME if self.shards == 1 else f"shard-{self.shard}-of-{self.shards}.json"

    def point_done(self, key: Key, span: range) -> bool:
        if key[1] in ANALYTICAL:
            return key in self.counts or span.start > 0
        counts = self.counts.get(key, Counts())
        enough = self.plan.frames is None and counts.failed_frames >= self.plan.failed_frames
        return enough or counts.frames >= len(span)

    def curve_ended(self, key: Key) -> bool:
        """Whether a finished point at a lower Eb/N0 was already under the plan's `stop_below`."""
        (index, receiver, ebn0_db), plan = key, self.plan
        case = plan.cases[index]
        if plan.frames is not None or receiver in ANALYTICAL or case.sweep_key:
            return False
        bits = case.frame.codewords * case.frame.message_bits
        return any(
            self.point_done(earlier, range(plan.max_frames))
            and self.counts[earlier].bit_errors < plan.stop_below * bits * self.counts[earlier].frames
            for earlier in ((index, receiver, lower) for lower in case.ebn0_db if lower < ebn0_db)
        )

    def rows(self) -> list[Row]:
        """A row for each receiver and point, with the keys `COLUMNS`. What does not apply is None."""
        return [
            _row(case, receiver, ebn0_db, self.counts[key])
            for index, case in enumerate(self.plan.cases)
            for receiver in case.receivers
            for ebn0_db in case.ebn0_db
            if (key := (index, receiver, ebn0_db)) in self.counts and not self.curve_ended(key)
        ]

    def save(self, folder: Path) -> None:
        counts = [{"case": c, "receiver": r, "ebn0_db": e} | asdict(n) for (c, r, e), n in self.counts.items()]
        place = {"shard": self.shard, "shards": self.shards, "finished": self.finished}
        write_stamped(folder / self.file_name, "results", place | {"plan": self.plan.to_dict(), "counts": counts})
        if self.shards == 1:
            write_csv(folder / "results.csv", COLUMNS, self.rows())

    @staticmethod
    def load(path: str | Path) -> "Results":
        """From a run's folder, its results.json or results.csv, or a shard's file."""
        path = Path(path)
        path = path / RESULTS_NAME if path.is_dir() else path.with_suffix(".json") if path.suffix == ".csv" else path
        with read_stamped(path, "results") as content:
            plan, counts = Plan.from_dict(content["plan"]), {}
            for entry in content["counts"]:
                key = (entry.pop("case"), entry.pop("receiver"), float(entry.pop("ebn0_db")))
                counts[key] = Counts(**entry)
            results = Results(plan, counts, content["shard"], content["shards"], bool(content["finished"]))
            results.rows()
            return results


def _row(case: Case, receiver: str, ebn0_db: float, counts: Counts) -> Row:
    frame = case.frame
    row: Row = dict.fromkeys(COLUMNS) | {
        "receiver": receiver,
        "waveform": frame.waveform,
        "scenario": case.scenario.name,
        "qam": frame.qam,
        "ebn0_db": ebn0_db,
        "frames": counts.frames,
        "seconds": round(counts.seconds, 3),
        "esn0_db": round(frame.esn0_db(ebn0_db), 4),
        "spectral_efficiency": frame.spectral_efficiency,
        "code_rate": frame.code_rate,
        "knows": "samples" if receiver in PRACTICAL else "everything" if receiver in TOLD_ALL else "csi",
        "case": case.label,
        "panel": case.panel,
        "sweep_key": case.sweep_key,
        "sweep_value": case.sweep_value,
    }
    if receiver in ANALYTICAL:  # The bounds are for detection alone, so on a coded link they are not its BER.
        return row | {"uncoded_ber": counts.analytical_ber, "ber": None if frame.coded else counts.analytical_ber}
    bits = frame.codewords * frame.message_bits
    for name, errors, squared, trials, worst in (
        ("ber", counts.bit_errors, counts.bit_errors_squared, bits, 0.5),
        ("bler", counts.block_errors, counts.block_errors_squared, frame.codewords, 1.0),
        ("uncoded_ber", counts.uncoded_errors, counts.uncoded_errors_squared, frame.frame_bits, 0.5),
    ):
        row[name] = errors / (counts.frames * trials)
        row[f"{name}_low"], row[f"{name}_high"] = interval(errors, squared, counts.frames, trials, worst)
    totals = {"bits": counts.frames * bits, "blocks": counts.frames * frame.codewords}
    return row | totals | {name: getattr(counts, name) for name in ("bit_errors", "block_errors", "failed_frames")}


def merge(folders: list[Path]) -> Results:
    """Join the shards in these folders and below into the results that one process would have counted."""
    paths = sorted({path.resolve() for folder in folders for path in folder.rglob("shard-*.json")})
    if not paths:
        raise InputError(f"There are no shard files in {', '.join(map(str, folders))}. Give the shards' output_dir.")
    parts = [Results.load(path) for path in paths]
    first = parts[0]
    for path, part in zip(paths, parts):
        if difference := plan_difference(first.plan, part.plan) or first_difference(
            first.shards, part.shards, "shards"
        ):
            raise InputError(f"{paths[0]} and {path} are from different runs: {difference}. Move one away.")
    seen = Counter(part.shard for part in parts)
    faults = {
        "missing": [k for k in range(first.shards) if k not in seen],
        "doubled": [k for k, times in seen.items() if times > 1],
        "unfinished": [part.shard for part in parts if not part.finished],
    }
    if found := [f"{fault} shard {', '.join(map(str, shards))}" for fault, shards in faults.items() if shards]:
        raise InputError(f"Cannot merge {first.shards} shards: {'; '.join(found)}. Run each once, to its end.")
    merged = Results(first.plan, finished=True)
    for part in parts:
        for key, counts in part.counts.items():
            merged.counts[key] = merged.counts.get(key, Counts()) + counts
    return merged
