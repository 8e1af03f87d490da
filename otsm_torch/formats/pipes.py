"""The bytes of standard input, standard output and FIFOs."""

import os
import select
import stat
import sys
from collections.abc import Generator, Iterable
from contextlib import suppress
from pathlib import Path

from otsm_torch.errors import InputError

if sys.platform == "linux":
    import fcntl

STANDARD = "-"
BLOCK_BYTES = 2**20
IDLE_SECONDS = 0.2  # after which a source gives an empty block, so that its reader can stop


def is_pipe(path: str | Path) -> bool:
    with suppress(OSError, ValueError):
        return str(path) == STANDARD or stat.S_ISFIFO(os.stat(path).st_mode)
    return False


def check_not_terminal(path: str | Path, descriptor: int, fix: str) -> None:
    if str(path) == STANDARD and os.isatty(descriptor):
        raise InputError(f"Samples cannot pass through a terminal. {fix}")


def _widen(descriptor: int) -> None:
    """The usual 64 kB last for under a millisecond."""
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, BLOCK_BYTES)


def read_pipe(path: str | Path) -> Generator[bytes, None, None]:
    standard = str(path) == STANDARD
    with open(0 if standard else path, "rb", buffering=0, closefd=not standard) as file:
        _widen(file.fileno())
        while True:
            ready = os.name != "posix" or select.select([file], [], [], IDLE_SECONDS)[0]
            if (block := file.read(BLOCK_BYTES) if ready else None) == b"":
                return
            yield block or b""


def write_pipe(path: str | Path, blocks: Iterable[bytes]) -> None:
    """A reader may stop once it has enough, and that is no fault."""
    standard = str(path) == STANDARD
    with suppress(BrokenPipeError), open(1 if standard else path, "wb", closefd=not standard) as file:
        _widen(file.fileno())
        for block in blocks:
            file.write(block)
            file.flush()
