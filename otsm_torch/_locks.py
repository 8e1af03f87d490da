"""Locks between processes. The system lets go of them when their holder dies."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def locked(path: Path, wait_seconds: float) -> Iterator[bool]:
    """Yield False if another process still holds the lock after this wait.

    On a file system without locks, yield True. A marker file is no stand-in there, as it outlives a job that is killed.
    """
    import filelock  # slow to import, and no part of the command line's quick start

    with ExitStack() as stack:
        free = True
        try:
            stack.enter_context(filelock.FileLock(path, timeout=wait_seconds, fallback_to_soft=False))
        except filelock.Timeout:
            free = False
        except (OSError, NotImplementedError):
            pass
        yield free
