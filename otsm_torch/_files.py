"""Writing files whole or not at all, and the versions of the formats that users store."""

import json
import os
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from otsm_torch._inputs import note_inputs
from otsm_torch._locks import locked
from otsm_torch._scratch import scratch_for
from otsm_torch.errors import InputError

FORMAT_VERSIONS = {
    "weights": 3,
    "checkpoint": 3,
    "results": 3,
    "recording": 1,
    "amplifier": 3,
    "predistorter": 2,
    "report": 1,
    "dataset": 2,
    "calibration": 1,
    "export": 1,
    "outlook": 1,
}
MAX_JSON_BYTES = 256 * 2**20
_RETRY_SECONDS = (0.02, 0.1, 0.3, 1.0)


@contextmanager
def atomic(path: Path, *, viewed: bool = False) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block ends well.

    Windows does not replace a file that is open elsewhere. If people keep it open, it is `viewed`, and its new content
    then goes beside it.
    """
    with scratch_for(path) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        (_replace_or_spare if viewed else _replace_patiently)(scratch, path)


def _replace_patiently(scratch: Path, path: Path) -> None:
    """A reader or a virus scanner lets go after a moment."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(pause)
    scratch.replace(path)


def _replace_or_spare(scratch: Path, path: Path) -> None:
    spare = path.with_stem(f"{path.stem}.newer")
    try:
        scratch.replace(path)
    except PermissionError:
        warnings.warn(f"{path} is open in another program, and out of date. See {spare.name} beside it.", stacklevel=1)
        with suppress(PermissionError):
            scratch.replace(spare)
    else:
        with suppress(OSError):
            spare.unlink()


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Refuse a second run that would write to `path`. On a file system without locks, go on without one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with locked(path.with_name(f".{path.stem}.lock"), wait_seconds=0) as free:
        if not free:
            raise InputError(f"Another run is writing to {path}. Wait for it, or choose another output_dir.")
        yield


def file_crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            crc = zlib.crc32(block, crc)
    return crc


def write_text(path: Path, text: str, *, viewed: bool = False) -> None:
    with atomic(path, viewed=viewed) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def save_figure(figure: Any, stem: Path, kinds: tuple[str, ...] = ("png", "pdf")) -> None:
    for kind in kinds:
        with atomic(stem.with_name(f"{stem.name}.{kind}"), viewed=True) as scratch:
            figure.savefig(scratch, format=kind, dpi=150)
        figure.set_layout_engine("none")  # Laying out takes as long as drawing, so the next format keeps this one.


def check_file(path: Path, max_bytes: int) -> None:
    """Every reader starts here, so this is also where a file is noted as an input."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    note_inputs(path)
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if size > max_bytes:
        raise InputError(f"{path} has {size:,} bytes, over the limit of {max_bytes:,}. Use a smaller file.")


def read_text(path: Path, max_bytes: int, *, words_matter: bool = True) -> str:
    check_file(path, max_bytes)
    return decode_text(path.read_bytes(), path, words_matter=words_matter)


def decode_text(raw: bytes, path: Path, *, words_matter: bool = True) -> str:
    """Text as editors and spreadsheets save it: UTF-8, -16 or -32, marked or not, or else Windows-1252."""
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        lines = (line for line in text.splitlines() if not line.isascii() and not line.lstrip().startswith("#"))
        if words_matter and (line := next(lines, None)):
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252: {line.strip()[:80]!r}. If that is garbled, save "
                "the file as UTF-8.",
                stacklevel=1,
            )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def read_json(path: Path, *, words_matter: bool = True) -> Any:
    text = read_text(path, MAX_JSON_BYTES, words_matter=words_matter)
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
    """Nested settings under dotted keys. A waveform, a layout or a code is one setting, even if it names a class."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        is_part = str(key).rpartition(".")[2] in ("waveform", "layout", "code")
        is_section = isinstance(value, dict) and value and not is_part
        flat |= flatten(value, f"{prefix}{key}.") if is_section else {f"{prefix}{key}": value}
    return flat


def first_difference(stored: Any, wanted: Any, key: str = "") -> str | None:
    """Where two nests of settings first differ, in words."""
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        stored, wanted = dict(enumerate(stored)), dict(enumerate(wanted))
    if isinstance(stored, dict) and isinstance(wanted, dict):
        found = (first_difference(stored.get(k), wanted.get(k), f"{key}.{k}".lstrip(".")) for k in stored | wanted)
        return next(filter(None, found), None)
    return None if stored == wanted else f"{key} is {stored!r:.160} there and {wanted!r:.160} here"
