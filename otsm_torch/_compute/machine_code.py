"""From LLVM's language to machine code, which is kept on disk beside that of numba's kernels."""

import hashlib
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding

from otsm_torch._compute.code_cache import store, stored
from otsm_torch._compute.kernels import cache_folder

_SLOTS = 4096  # Each text has one, so the cache cannot grow without end. A file takes some kilobytes.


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
        engine.set_object_cache(lambda _, code: store(path, key, code), lambda _: stored(path, key))
    engine.finalize_object()
    return engine
