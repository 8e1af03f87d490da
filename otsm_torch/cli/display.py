"""Tables, the progress bar and the status line."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_LOG_SECONDS = 2.0


@contextmanager
def progress() -> Iterator[Callable[[float, str], None]]:
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting; the first run also compiles the kernels", total=1)
        yield lambda done, text: bar.update(task, completed=done, description=text)


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A terminal's line is rewritten. A log gets a new one every two seconds."""
    console, logged = Console(stderr=True), -math.inf

    def log(text: str) -> None:
        nonlocal logged
        if time.monotonic() - logged > _LOG_SECONDS:
            logged = time.monotonic()
            console.print(Text(text), soft_wrap=True)

    if console.is_terminal:
        with Live(console=console, transient=True, refresh_per_second=4) as line:
            yield lambda text: line.update(Text(text))
    else:
        yield log


def table(rows: list[dict[str, Any]], columns: Sequence[str]) -> None:
    """Print those of the columns that hold anything."""
    used = [name for name in columns if any(row[name] not in (None, "") for row in rows)]
    printed = Table(*used, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        cells = ("" if row[n] is None else f"{row[n]:.4g}" if isinstance(row[n], float) else str(row[n]) for n in used)
        printed.add_row(*map(Text, cells))
    console = Console()
    Console(width=console.width if console.is_terminal else 200).print(printed)
