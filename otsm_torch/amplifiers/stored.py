"""A fit with its captures, from memory or from its folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otsm_torch._files import read_stamped
from otsm_torch.amplifiers.alignment import signal_power
from otsm_torch.amplifiers.polynomial import Pair
from otsm_torch.amplifiers.result import CAPTURES_NAME, AmplifierFit
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats.arrays import read_arrays
from otsm_torch.impairments import AmplifierModel
from otsm_torch.metrics import decibels


def _read_captures(path: Path) -> list[Pair]:
    arrays, pairs = read_arrays(path), []
    for index in range(-(-len(arrays) // 2)):
        x, y = (arrays.get(f"{name}{index}") for name in "xy")
        if x is None or y is None or x.ndim != 1 or x.shape != y.shape or not (np.isfinite(x + y).all() and x.any()):
            raise InputError(f"{path} is damaged. Run fit-pa again, or remove the file.")
        pairs.append((x.astype(complex), y.astype(complex)))
    return pairs


@dataclass(frozen=True)
class StoredFit:
    model: AmplifierModel
    captures: list[Pair]
    backoff_db: float | None = None  # of a scenario's amplifier, for the first capture's input
    doubts: tuple[str, ...] = ()

    @staticmethod
    def of(source: AmplifierFit | AmplifierModel | str | Path) -> "StoredFit":
        if isinstance(source, AmplifierModel):
            return StoredFit(source, [])
        if isinstance(source, AmplifierFit):
            captures = [(capture.x, capture.y) for capture in source.captures]
            return StoredFit(source.model, captures, source.backoff_db, tuple(source.doubts()))
        path = Path(source) / "fit.json" if Path(source).is_dir() else Path(source)
        model, beside = AmplifierModel.load(path), path.with_name(CAPTURES_NAME)
        with read_stamped(path, "amplifier") as content:
            backoff_db, samples = content.get("scenario_backoff_db"), content.get("samples")
            check_number("its scenario_backoff_db", backoff_db or 0, -100, 100)
            doubts = content.get("doubts", [])
            if not isinstance(doubts, list) or not all(isinstance(d, str) and d.isprintable() for d in doubts):
                raise ValueError("its doubts are not a list of sentences")
        captures = _read_captures(beside) if beside.is_file() else []
        # A fit.json that was copied may lie beside the captures of another.
        return StoredFit(model, captures * (sum(len(x) for x, _ in captures) == samples), backoff_db, tuple(doubts))

    def backoff_db_at(self, rms: float) -> float | None:
        if self.backoff_db is None or not self.captures:
            return None
        return self.backoff_db + decibels(signal_power(self.captures[0][0]) / rms**2)
