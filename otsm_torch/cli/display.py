"""Tables and the progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text


@contextmanager
def progress() -> Iterator[Callable[[float, str], None]]:
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting; the first run also compiles the kernels", total=1)
        yield lambda done, text: bar.update(task, completed=done, description=text)


def table(rows: list[dict[str, Any]], columns: Sequence[str]) -> None:
    """Print those of the columns that hold anything."""
    used = [name for name in columns if any(row[name] not in (None, "") for row in rows)]
    printed = Table(*used, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        cells = ("" if row[n] is None else f"{row[n]:.4g}" if isinstance(row[n], float) else str(row[n]) for n in used)
        printed.add_row(*map(Text, cells))
    console = Console()
    Console(width=console.width if console.is_terminal else 200).print(printed)
