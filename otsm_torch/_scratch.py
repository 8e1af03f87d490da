"""The hidden file that an output is written to before it takes its name, and what becomes of it if the writer dies."""

import glob
import os
import re
import secrets
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from otsm_torch._inputs import check_outputs

_IDLE_SECONDS = 24 * 3600  # after which another machine's writer is taken to be dead
_WRITER = re.compile(r"(?:(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{16}\.part")


def _machine() -> str:
    """Containers can share a host's name, but each numbers its own processes."""
    processes = Path("/proc/self/ns/pid")
    return f"{zlib.crc32(f'{socket.gethostname()} {processes.exists() and processes.readlink()}'.encode()):08x}"


def _has_ended(process: int) -> bool:
    if os.name == "posix":  # On Windows, any signal ends the process.
        try:
            os.kill(process, 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False


def _remove_abandoned(path: Path) -> None:
    prefix = f".{path.name}."
    for scratch in path.parent.glob(f"{glob.escape(prefix)}*.part"):
        if writer := _WRITER.fullmatch(scratch.name.removeprefix(prefix)):
            with suppress(OSError):
                ended = writer["machine"] == _machine() and _has_ended(int(writer["process"]))
                if ended or time.time() - scratch.stat().st_mtime > _IDLE_SECONDS:
                    scratch.unlink()


@contextmanager
def scratch_for(path: Path) -> Iterator[Path]:
    """A hidden path beside `path`, removed afterwards unless it has been renamed. Those of killed writers go first."""
    check_outputs(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(path)
    scratch = path.with_name(f".{path.name}.{_machine()}-{os.getpid()}-{secrets.token_hex(8)}.part")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)
