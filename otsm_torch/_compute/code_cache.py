"""Compiled code on disk. A file serves only if it is whole, and was made from the sources as they are now."""

import ast
import hashlib
import inspect
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_PACKAGE = Path(__file__).parents[1]
_SEAL_BYTES = 32


def _seal(key: bytes, code: bytes) -> bytes:
    """Of the code and of all that it was made from. A damaged file, or one of other sources, does not bear it."""
    return hashlib.sha256(key + code).digest()


def stored(path: Path, key: bytes) -> bytes | None:
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_SEAL_BYTES] == _seal(key, content[_SEAL_BYTES:]):
            return content[_SEAL_BYTES:]
    return None


def store(path: Path, key: bytes, code: bytes) -> None:
    scratch = path.with_suffix(f".{secrets.token_hex(8)}.part")
    with suppress(OSError):  # The next process then compiles it again.
        try:
            scratch.write_bytes(_seal(key, code) + code)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def _imported_names(source: bytes) -> Iterator[str]:
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            yield from (each.name for each in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            yield from (f"{statement.module}{end}" for end in ("", *(f".{each.name}" for each in statement.names)))


@cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A file's text, and the files of this package that it imports."""
    text = path.read_bytes()
    names = [name.split(".") for name in _imported_names(text)]
    stems = [_PACKAGE.joinpath(*name[1:]) for name in names if name[0] == _PACKAGE.name]
    return text, [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]


def _sources_digest(path: Path) -> bytes:
    """Of a file and of all that it imports from this package, directly or not."""
    files = [path]
    for file in files:
        files += [other for other in dict.fromkeys(_source(file)[1]) if other not in files]
    return hashlib.sha256(b"".join(_source(file)[0] for file in files)).digest()


class _Variants:
    """One file for each variant of a kernel. With no index to share, writers cannot mix up each other's files."""

    def __init__(self, stem: Path, sources: bytes) -> None:
        self._stem, self._sources = stem, sources

    def _place(self, variant: Any) -> tuple[Path, bytes]:
        name = hashlib.sha256(repr(variant).encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{name}.nbc"), self._sources + repr((numba.__version__, variant)).encode()

    def load(self, variant: Any) -> Any:
        code = stored(*self._place(variant))
        return None if code is None else pickle.loads(code)

    def save(self, variant: Any, compiled: Any) -> None:
        store(*self._place(variant), serialize.dumps(compiled))


class KernelCache(caching.FunctionCache):
    """numba's own cache watches only the kernel's file, and not those of the routines and constants that it inlines."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _Variants(stem, _sources_digest(Path(inspect.getfile(function))))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The folder can no longer be written to.
            super().save_overload(signature, compiled)
