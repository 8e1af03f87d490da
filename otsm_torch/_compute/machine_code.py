"""From LLVM's language to machine code, which is kept on disk beside that of numba's kernels."""

import hashlib
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding

from otsm_torch._compute.kernels import cache_folder

_SLOTS = 4096  # Each text has one, so the cache cannot grow without end. A file takes some kilobytes.


def _seal(key: bytes, code: bytes) -> bytes:
    """Of the code and of all that it was made from. A damaged file, or another text's, does not bear it."""
    return hashlib.sha256(key + code).digest()


def _stored(path: Path, key: bytes) -> bytes | None:
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == _seal(key, content[32:]):
            return content[32:]
    return None


def _store(path: Path, key: bytes, code: bytes) -> None:
    scratch = path.with_suffix(f".{secrets.token_hex(8)}.part")
    with suppress(OSError):  # The next process then compiles it again.
        try:
            scratch.write_bytes(_seal(key, code) + code)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def engine_for(text: str) -> Any:
    """What owns the code. `get_function_address` gives its entries."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    chosen, triple = numba.config.CPU_NAME, binding.get_process_triple()  # NUMBA_CPU_NAME holds for this code too.
    cpu = (chosen, "") if chosen else (binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    machine = binding.Target.from_triple(triple).create_target_machine(*cpu, jit=True)
    (module := binding.parse_assembly(text)).verify()  # Without this, a fault in the text would abort the process.
    engine = binding.create_mcjit_compiler(module, machine)
    if (folder := cache_folder()) is not None:
        key = hashlib.sha256(repr((llvmlite.__version__, triple, cpu, text)).encode()).digest()
        path = Path(folder, f"loop-{int.from_bytes(key) % _SLOTS}.bin")
        engine.set_object_cache(lambda _, code: _store(path, key, code), lambda _: _stored(path, key))
    engine.finalize_object()
    return engine
