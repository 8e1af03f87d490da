"""The results of an evaluation, and their files: results.json holds the counts, results.csv the rates."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from matplotlib.axes import Axes

from otsm_torch._files import first_difference, read_stamped, write_stamped
from otsm_torch.errors import InputError, check_number
from otsm_torch.evaluation.counts import Counts, interval
from otsm_torch.evaluation.looks import ENTRIES, Entry
from otsm_torch.evaluation.plan import Case, Plan
from otsm_torch.evaluation.plots import plot_rows
from otsm_torch.evaluation.same_run import plan_difference
from otsm_torch.evaluation.tables import Row, write_csv
from otsm_torch.receivers.table import ANALYTICAL
from otsm_torch.settings import EBN0_RANGE_DB, short_name

Key = tuple[int, str, float]  # a case's index, a receiver and an Eb/N0
RESULTS_NAME = "results.json"
BENCHMARK = Path(__file__).with_name("benchmark")  # the counts of experiment=benchmark
MAX_SHARDS = 100_000
_RATES = ("ber", "ber_low", "ber_high", "blocks", "block_errors", "bler", "bler_low", "bler_high")
COLUMNS = (
    *("receiver", "waveform", "scenario", "qam", "ebn0_db", "frames", "bits", "bit_errors", *_RATES),
    *("uncoded_ber", "uncoded_ber_low", "uncoded_ber_high", "failed_frames", "seconds", "esn0_db"),
    *("spectral_efficiency", "code_rate", "knows", "case", "panel", "sweep_key", "sweep_value"),
    *("label", "stages", "layout", "total_ebn0_db", "goodput", "goodput_low", "goodput_high", "rx_antennas"),
)


@dataclass
class Results:
    """The error counts of an evaluation, or of one shard of it.

    Attributes:
        plan: What was measured.
        counts: By the case's index, the receiver and the Eb/N0.
        shard: Which part of the plan these are.
        shards: The number of parts.
        finished: Whether every point has ended.
        entries: The label, the knowledge and the look of each receiver that is not built in.

    Example:
        >>> from matplotlib.figure import Figure
        >>> from otsm_torch.evaluation import evaluate
        >>> results = evaluate("lmmse", ebn0_db=[0, 4], frames=2)
        >>> [row["bits"] for row in results.rows()]
        [6720, 6720]
        >>> results.plot(ax=Figure().subplots()).get_legend_handles_labels()[1]
        ['LMMSE (told CSI)']
    """

    plan: Plan
    counts: dict[Key, Counts] = field(default_factory=dict)
    shard: int = 0
    shards: int = 1
    finished: bool = False
    entries: dict[str, Entry] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_number("shards", self.shards, 1, MAX_SHARDS, whole=True)
        check_number("shard", self.shard, 0, self.shards - 1, whole=True)

    @property
    def file_name(self) -> str:
        """What `save` writes to."""
        return RESULTS_NAME if self.shards == 1 else f"shard-{self.shard}-of-{self.shards}.json"

    def point_done(self, key: Key, span: range) -> bool:
        """Whether a point has had these frames, or has failed enough of them."""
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
        """A row for each receiver and point, with the columns of results.csv.

        It also has the curve's `axis`, `colour` and `marker`. What does not apply is None.
        """
        counted = defaultdict(list)
        for index, receiver, ebn0_db in self.counts:
            counted[index, receiver].append(ebn0_db)
        return [
            row
            for index, case in enumerate(self.plan.cases)
            for receiver in case.receivers
            for row in self.curve(index, receiver, counted[index, receiver])
        ]

    def curve(self, index: int, receiver: str, ebn0_db: Iterable[float]) -> list[Row]:
        """The rows of one case and receiver, at those of these points that have been counted."""
        case, entries = self.plan.cases[index], ENTRIES | self.entries
        keys = [(index, receiver, value) for value in sorted(ebn0_db)]
        return [
            _row(case, receiver, entries[receiver], key[2], self.counts[key])
            for key in keys
            if key in self.counts and not self.curve_ended(key)
        ]

    def plot(
        self, ax: Axes | None = None, metric: str = "ber", *, legend: bool = True, panel: str | None = None
    ) -> Axes:
        """Draw a labelled line for each curve, with its 95 % intervals.

        Args:
            ax: Where to draw. By default, a new pyplot figure.
            metric: "ber", "bler", "goodput", or "uncoded_ber" for the BER before the decoder.
            legend: Whether to add one. It makes room for itself under the curves.
            panel: Which panel, if the cases have several.
        """
        return plot_rows(self.rows(), ax, metric, legend, panel)

    def save(self, folder: str | Path) -> None:
        """results.json and results.csv, or a shard's own file."""
        folder, entries = Path(folder), {name: asdict(entry) for name, entry in self.entries.items()}
        counts = [{"case": c, "receiver": r, "ebn0_db": e} | asdict(n) for (c, r, e), n in self.counts.items()]
        place = {"shard": self.shard, "shards": self.shards, "finished": self.finished}
        write_stamped(
            folder / self.file_name,
            "results",
            place | {"plan": self.plan.to_dict(), "receivers": entries, "counts": counts},
        )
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
                check_number("an Eb/N0", key[2], *EBN0_RANGE_DB)
                counts[key] = Counts(**entry)
            entries = {name: Entry(**entry) for name, entry in content.get("receivers", {}).items()}
            results = Results(plan, counts, content["shard"], content["shards"], bool(content["finished"]), entries)
            results.rows()
            return results


def _row(case: Case, receiver: str, entry: Entry, ebn0_db: float, counts: Counts) -> Row:
    frame = case.frame
    row: Row = dict.fromkeys(COLUMNS) | {
        "receiver": receiver,
        "waveform": short_name(frame.waveform),
        "layout": short_name(frame.layout),
        "scenario": case.scenario.name,
        "qam": frame.qam,
        "rx_antennas": frame.rx_antennas,
        "ebn0_db": ebn0_db,
        "frames": counts.frames,
        "seconds": round(counts.seconds, 3),
        "esn0_db": round(frame.esn0_db(ebn0_db), 4),
        "total_ebn0_db": round(frame.total_ebn0_db(ebn0_db), 4),
        "spectral_efficiency": frame.spectral_efficiency,
        "code_rate": frame.code_rate,
        "knows": "everything" if entry.knows == "all_but_stages" and not case.stages else entry.knows,
        "case": case.label,
        "panel": case.panel,
        "sweep_key": case.sweep_key,
        "sweep_value": case.sweep_value,
        "label": entry.label,
        "stages": "; ".join(f"{end}: {stage}" for end, listed in asdict(case.stages).items() for stage in listed),
        "axis": case.axis,
        "colour": entry.colour,
        "marker": entry.marker,
    }
    if receiver in ANALYTICAL:  # The analysis is of detection alone, so on a coded link it is not its BER.
        return row | {"uncoded_ber": counts.analytical_ber, "ber": None if frame.coded else counts.analytical_ber}
    bits = frame.codewords * frame.message_bits
    for name, errors, squared, trials, worst in (
        ("ber", counts.bit_errors, counts.bit_errors_squared, bits, 0.5),
        ("bler", counts.block_errors, counts.block_errors_squared, frame.codewords, 1.0),
        ("uncoded_ber", counts.uncoded_errors, counts.uncoded_errors_squared, frame.frame_bits, 0.5),
    ):
        row[name] = errors / (counts.frames * trials)
        row[f"{name}_low"], row[f"{name}_high"] = interval(errors, squared, counts.frames, trials, worst)
    for end, of_bler in (("", ""), ("_low", "_high"), ("_high", "_low")):
        row[f"goodput{end}"] = frame.spectral_efficiency * (1 - row[f"bler{of_bler}"])
    totals = {"bits": counts.frames * bits, "blocks": counts.frames * frame.codewords}
    return row | totals | {name: getattr(counts, name) for name in ("bit_errors", "block_errors", "failed_frames")}


def merge(folders: Iterable[str | Path] | str | Path) -> Results:
    """Join the shards in these folders and below into the results of the whole plan.

    The frames are those of one process. The counts can differ from its counts by rounding, through a frame on the edge
    of decoding, and a shard adds no points for a crossing.
    """
    folders = [folders] if isinstance(folders, str | Path) else list(folders)
    paths = sorted({path.resolve() for folder in folders for path in Path(folder).rglob("shard-*.json")})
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
    merged = Results(first.plan, finished=True, entries=first.entries)
    for part in parts:
        for key, counts in part.counts.items():
            merged.counts[key] = merged.counts.get(key, Counts()) + counts
    return merged
