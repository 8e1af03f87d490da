"""The files within a tar or zip archive. A compressed one is unpacked into one temporary file, under no name of its."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from otsm_torch.errors import InputError
from otsm_torch.formats.recording import Scratch

MAX_UNPACKED_BYTES = 4 * 2**30
MAX_MEMBERS = 1000
_MAX_READ = 2**21  # tarfile reads a header whole, however long it claims to be
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    lzma.LZMAError,
    zlib.error,
    EOFError,
    ValueError,
    RuntimeError,
    OverflowError,
)


@dataclass(frozen=True)
class Archive:
    path: Path
    members: dict[str, tuple[int, int]]  # the offset and the size, by name
    unpacked: Scratch | None = None

    def ending(self, end: str) -> list[str]:
        """Without the resource forks that macOS adds."""
        return [n for n in self.members if n.lower().endswith(end) and not PurePosixPath(n).name.startswith("._")]

    def content(self, name: str, most: int) -> bytes:
        offset, size = self.members[name]
        if size > most:
            raise InputError(f"{name} in {self.path} has {size:,} bytes, over the limit of {most:,}. Check the file.")
        with (self.unpacked.path if self.unpacked else self.path).open("rb") as file:
            file.seek(offset)
            return file.read(size)


class _ShortReads:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_READ:
            raise ValueError("a header is too long")
        return self._file.read(size)


def is_archive(head: bytes) -> bool:
    return (
        head.startswith((b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"PK\x03\x04"))
        or b"ustar" in head[257:262]
        or head[:10:4] == b"B1S"
    )


def _unpacked(path: Path, entries: Iterable[tuple[str, int, Callable[[], Any]]]) -> Archive:
    """Each size is checked before its bytes are unpacked."""
    scratch, members, total = Scratch(), {}, 0
    with scratch.path.open("wb") as file:
        for count, (name, size, opened) in enumerate(entries):
            total += size
            if total > MAX_UNPACKED_BYTES or count >= MAX_MEMBERS:
                raise InputError(
                    f"{path} unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB or {MAX_MEMBERS} files, which is the "
                    "limit. Unpack it yourself, and name the recording within."
                )
            if size > shutil.disk_usage(scratch.path).free:
                raise InputError(
                    f"{scratch.path.parents[1]} has no room to unpack {path}. Set TMPDIR to a larger disk."
                )
            if size and (source := opened()):
                start = file.tell()
                shutil.copyfileobj(source, file, _MAX_READ // 2)
                members[name] = start, file.tell() - start
    return Archive(path, members, scratch)


def _open(path: Path, head: bytes) -> Archive:
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as zipped:
            return _unpacked(path, ((i.filename, i.file_size, lambda i=i: zipped.open(i)) for i in zipped.infolist()))  # type: ignore[misc]
    opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
    with (opener or open)(path, "rb") as file, tarfile.open(fileobj=_ShortReads(file), mode="r:") as tar:  # type: ignore[call-overload]
        if opener is None:
            return Archive(path, {m.name: (m.offset_data, m.size) for m in tar if m.isfile() and not m.issparse()})
        archive = _unpacked(path, ((m.name, m.size, lambda m=m: m.isfile() and tar.extractfile(m)) for m in tar))  # type: ignore[misc]
        file.read(_MAX_READ)  # The checksum comes last.
        return archive


def open_archive(path: Path, head: bytes) -> Archive:
    try:
        return _open(path, head)
    except InputError:
        raise
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (None, 22):  # gzip and bz2 raise it for damage too
            raise
        raise InputError(
            f"{path} is cut off, or is not a tar or zip archive ({error}). Copy it again. If it is one compressed "
            "file, unpack it."
        ) from error
