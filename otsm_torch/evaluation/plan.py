"""What an evaluation measures. Its frames depend on this alone, and never on batches, threads or shards."""

from dataclasses import asdict, dataclass, field
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, make_plain, plain
from otsm_torch.impairments import Stages
from otsm_torch.receivers.calibrating import check_calibrates
from otsm_torch.settings import EBN0_RANGE_DB, ChannelModel, FrameFormat, Scenario
from otsm_torch.settings.channel import link_from_dict

AXES = ("ebn0_db", "esn0_db", "total_ebn0_db")
MAX_POINTS = 10_000
MAX_FRAMES = 10**13


def points_of(frame: FrameFormat, ebn0_db: Any, esn0_db: Any = None, total_ebn0_db: Any = None) -> dict[str, Any]:
    """A case's `ebn0_db` and `axis`, from one value or several. Either of the other two takes the place of Eb/N0."""
    if esn0_db is not None and total_ebn0_db is not None:
        raise InputError("esn0_db and total_ebn0_db both give the points. Set one of them to null.")
    axis, values, offset_db = "ebn0_db", ebn0_db, 0.0
    if esn0_db is not None:
        axis, values, offset_db = "esn0_db", esn0_db, frame.esn0_db(0)
    if total_ebn0_db is not None:
        axis, values, offset_db = "total_ebn0_db", total_ebn0_db, frame.total_ebn0_db(0)
    values = values if isinstance(values := plain(values), tuple) else (values,)
    check_numbers(axis, values, *EBN0_RANGE_DB, MAX_POINTS)
    # Rounded, so that a stored plan is the same on a machine that sums the frame's energy in another order.
    offset_db = round(offset_db, 6) if axis == "total_ebn0_db" else offset_db
    return {"ebn0_db": tuple(value - offset_db for value in values), "axis": axis}


@dataclass(frozen=True)
class Case:
    """One link, with the receivers and the Eb/N0 values to try on it. In a sweep each swept value is a case.

    Attributes:
        frame: The frame format.
        channel: The channel.
        scenario: The hardware.
        receivers: Built-in names, or those that the evaluation defines.
        ebn0_db: The points.
        label: Tells its curves from those of other cases. Losses are measured from the label "ideal".
        panel: The title of its plot, if there are several.
        sweep_key: The setting on the x axis, in place of Eb/N0.
        sweep_value: Its value in this case.
        stages: Further impairments, as `Stages` or a dict with the keys "tx" and "rx".
        axis: What plots show the points as: "ebn0_db", "esn0_db" or "total_ebn0_db".
        calibration: For the compensating receivers: the path of a file, or "fit" for each to calibrate itself first,
            on other frames of this link.
    """

    frame: FrameFormat
    channel: ChannelModel
    scenario: Scenario
    receivers: tuple[str, ...]
    ebn0_db: tuple[float, ...]
    label: str = ""
    panel: str = ""
    sweep_key: str = ""
    sweep_value: float | str = ""
    stages: Stages = field(default_factory=Stages)
    axis: str = "ebn0_db"
    calibration: str | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        object.__setattr__(self, "stages", Stages.of(self.stages))
        if not isinstance(self.calibration, str | None) or self.calibration == "":
            raise InputError(f"calibration is {self.calibration!r:.60}; set it to a file of otsm calibrate, or to fit.")
        if self.calibration is not None:
            check_calibrates(self.frame)
        check_choice("axis", self.axis, AXES)
        check_numbers("ebn0_db", self.ebn0_db, *EBN0_RANGE_DB, MAX_POINTS)
        if not isinstance(self.receivers, tuple) or {type(name) for name in self.receivers} != {str}:
            raise InputError("receivers must be a list of names, such as 'receivers=[vamp_em,mtl_hwic]'.")
        object.__setattr__(self, "receivers", tuple(dict.fromkeys(self.receivers)))
        object.__setattr__(self, "ebn0_db", tuple(sorted({float(value) for value in self.ebn0_db})))


@dataclass(frozen=True)
class Plan:
    """The cases, and how many frames each point gets.

    Attributes:
        cases: The links.
        seed: Of the frames.
        frames: A fixed count for each point. Without it the next three decide.
        failed_frames: A point ends at the frame that makes this many failures.
        max_frames: The most frames of a point.
        stop_below: A curve ends after a point whose BER is under this.
        receiver_settings: Arguments for the receivers' classes, by name.
        inputs: Digests of the weights, the files and the user's receivers. `Evaluation` fills them in.

    Example:
        >>> Plan([Case(FrameFormat(), ChannelModel(), Scenario(), ["lmmse"], range(4, 9, 4))], frames=100).points
        [(0, 4.0), (0, 8.0)]
    """

    cases: tuple[Case, ...]
    seed: int = 0
    frames: int | None = None
    failed_frames: int = 40
    max_frames: int = 1536
    stop_below: float = 1e-5
    receiver_settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        make_plain(self)
        settings = {name: {k: plain(v) for k, v in own.items()} for name, own in self.receiver_settings.items()}
        object.__setattr__(self, "receiver_settings", settings)
        check_number("seed", self.seed, 0, 2**63, whole=True)
        for name in ("failed_frames", "max_frames", *(() if self.frames is None else ("frames",))):
            check_number(name, getattr(self, name), 1, MAX_FRAMES, whole=True)
        check_number("stop_below", self.stop_below, 0, 1)
        check_number("The number of points", sum(len(case.ebn0_db) for case in self.cases), 1, MAX_POINTS)

    @property
    def points(self) -> list[tuple[int, float]]:
        """Each case's index with each of its Eb/N0 values."""
        return [(index, ebn0_db) for index, case in enumerate(self.cases) for ebn0_db in case.ebn0_db]

    def share(self, shard: int, shards: int) -> list[tuple[int, float, range]]:
        """A shard's points and frame numbers. A point that stops on its errors cannot be cut, so it goes whole."""
        if self.frames is None:
            return [(*point, range(self.max_frames)) for point in self.points[shard::shards]]
        total = len(self.points) * self.frames
        first, last = (total * k // shards for k in (shard, shard + 1))
        spans = (
            range(max(0, first - k * self.frames), min(self.frames, last - k * self.frames))
            for k in range(len(self.points))
        )
        return [(*point, span) for point, span in zip(self.points, spans) if span]

    def to_dict(self) -> dict[str, Any]:
        """As plain data."""
        cases = [asdict(case) | {"frame": case.frame.to_dict()} for case in self.cases]
        return asdict(self) | {"cases": tuple(cases)}

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "Plan":
        """The inverse of `to_dict`. Stages are then only described, and cannot run."""
        return Plan(**values | {"cases": tuple(Case(**case | link_from_dict(case)) for case in values["cases"])})
