"""Tables of results, as lists of rows and as CSV files."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from otsm_torch._files import save_figure, write_text
from otsm_torch.errors import InputError

Row = dict[str, Any]
STYLE: dict[Any, Any] = {"font.size": 9, "pdf.fonttype": 42, "text.parse_math": True}
_RESULT_FILES = ("results.json", "estimation.csv", "structure.csv", "transmitter.csv")


def check_unused(folder: str | Path | None) -> None:
    if folder is not None and any(Path(folder, name).exists() for name in _RESULT_FILES):
        raise InputError(f"{folder} already holds results. Choose another output_dir.")


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_csv(path: Path, columns: tuple[str, ...], rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n", extrasaction="ignore")
    writer.writeheader()
    writer.writerows({name: _as_cell(value) for name, value in row.items()} for row in rows)
    write_text(path, text.getvalue(), viewed=True)


def save_table(stem: Path, columns: tuple[str, ...], rows: list[Row], draw: Callable[[], Figure]) -> None:
    """As CSV, and the figure that `draw` makes in the package's style, as PNG and PDF."""
    write_csv(stem.with_suffix(".csv"), columns, rows)
    with matplotlib.rc_context(STYLE):
        save_figure(draw(), stem)
