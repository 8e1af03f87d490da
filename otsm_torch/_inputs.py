"""The files that a job has opened, so that none of its outputs replaces one. Files are told apart as the system does,
and not by their names: a link, or another spelling of a path, is the same file."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from otsm_torch.errors import InputError

_jobs: ContextVar[tuple[set[Path], ...]] = ContextVar("open_jobs", default=())  # the outermost first


@contextmanager
def _within(jobs: tuple[set[Path], ...]) -> Iterator[None]:
    token = _jobs.set(jobs)
    try:
        yield
    finally:
        _jobs.reset(token)


@contextmanager
def protecting_inputs() -> Iterator[set[Path]]:
    """Protect each file that a block, or a function, opens, until it ends. Yields the set of them."""
    own: set[Path] = set()
    with _within((*_jobs.get(), own)):
        yield own


@contextmanager
def reading_own_output() -> Iterator[None]:
    """For a run that reads what it saved earlier, to go on from there and save it again."""
    with _within(()):
        yield


def note_inputs(*paths: Path) -> None:
    for inputs in _jobs.get():
        inputs.update(path.absolute() for path in paths)


def check_outputs(*outputs: Path) -> None:
    """Every writer calls this. Call it early too, where the work before the writing is long."""
    for output in filter(Path.exists, outputs):
        if any(path.exists() and path.samefile(output) for inputs in _jobs.get() for path in inputs):
            raise InputError(
                f"The output would replace the input, {output}. Choose another name, or another output_dir."
            )
