"""Writing files whole or not at all, and the versions of the formats that users store."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from otsm_torch.errors import InputError

FORMAT_VERSIONS = {
    "weights": 2,
    "checkpoint": 2,
    "results": 2,
    "recording": 1,
    "amplifier": 1,
    "report": 1,
    "dataset": 1,
}
MAX_JSON_BYTES = 256 * 2**20


@contextmanager
def scratch_for(path: Path) -> Iterator[Path]:
    """A hidden path beside `path`, removed afterwards unless it has been renamed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block ends well."""
    with scratch_for(path) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)


def file_crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            crc = zlib.crc32(block, crc)
    return crc


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def save_figure(figure: Any, stem: Path, kinds: tuple[str, ...] = ("png", "pdf")) -> None:
    for kind in kinds:
        with atomic(stem.with_name(f"{stem.name}.{kind}")) as scratch:
            figure.savefig(scratch, format=kind, dpi=150)


def check_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if size > max_bytes:
        raise InputError(f"{path} has {size:,} bytes, over the limit of {max_bytes:,}. Use a smaller file.")


def read_text(path: Path, max_bytes: int) -> str:
    """Text as editors and spreadsheets save it: UTF-8, -16 or -32, marked or not, or else Windows-1252."""
    check_file(path, max_bytes)
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def read_json(path: Path) -> Any:
    text = read_text(path, MAX_JSON_BYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Restore it or make it again.") from error


def stamp(kind: str) -> dict[str, Any]:
    return {"format": f"otsm_torch.{kind}", "version": FORMAT_VERSIONS[kind]}


def check_stamp(content: Any, kind: str, path: Path) -> None:
    if not isinstance(content, dict) or content.get("format") != stamp(kind)["format"]:
        raise InputError(f"{path} is not an otsm_torch {kind} file. Check the path.")
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has no valid format version. Restore it or make it again.")
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format {version}, and this release reads up to {FORMAT_VERSIONS[kind]}. "
            "Upgrade otsm_torch."
        )


def write_stamped(path: Path, kind: str, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(stamp(kind) | content, indent=1) + "\n")


@contextmanager
def read_stamped(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    """Yield the file's content. A missing or ill-typed entry met inside the block is reported as damage."""
    content = read_json(path)
    check_stamp(content, kind, path)
    try:
        yield content
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it or make it again.") from error


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {f"{prefix}{key}": value}
    return flat


def first_difference(stored: Any, wanted: Any, key: str = "") -> str | None:
    """Where two nests of settings first differ, in words."""
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        stored, wanted = dict(enumerate(stored)), dict(enumerate(wanted))
    if isinstance(stored, dict) and isinstance(wanted, dict):
        found = (first_difference(stored.get(k), wanted.get(k), f"{key}.{k}".lstrip(".")) for k in stored | wanted)
        return next(filter(None, found), None)
    return None if stored == wanted else f"{key} is {stored!r:.160} there and {wanted!r:.160} here"
