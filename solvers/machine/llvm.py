"""Turn LLVM's intermediate language into code that this process can call.

Floating-point operations are never fused or reordered, so the results are those of an interpreter, bit for bit.

Code is made for this process's own system, whose calling convention LLVM knows. LLVM ends the process if code calls a
function that it cannot find, so each is looked up first: `LINKED` here, and any other by `has_function`.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any
from uuid import uuid4

from platformdirs import user_cache_path

# What any code may call, by where Windows keeps it. LLVM itself turns loops into calls of the memory functions, and on
# Windows it has `__chkstk` map the pages of a large stack frame.
LINKED = {
    "python": ("PyObject_CallMethod", "PyErr_Occurred", "Py_DecRef"),
    "ucrtbase": ("memset", "memcpy", "memmove"),
    "ntdll": ("__chkstk",),
}
_DIGEST = hashlib.sha256().digest_size


def is_available() -> bool:
    """Whether machine code may run here. Setting RTO_MACHINE_CODE=0 forbids it."""
    return os.environ.get("RTO_MACHINE_CODE") != "0" and _binding() is not None


@cache
def has_function(name: str) -> bool:
    """Whether code may call this function of the C library."""
    try:
        _link(_binding(), "ucrtbase", name)
    except AttributeError:
        return False
    return True


def literal(value: float) -> str:
    """A float, to the last bit."""
    return "0x" + struct.pack(">d", value).hex()


class Module:
    """Object code, loaded. The addresses of its functions are valid while this object lives."""

    def __init__(self, code: bytes) -> None:
        llvm = _binding()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


def compile_quickly(source: str) -> bytes:
    target = _target(0)
    return target.emit_object(_parsed(source, target))


def compile_well(source: str) -> bytes:
    llvm, target = _binding(), _target(2)
    module = _parsed(source, target)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_interleaving = False  # Sparse rows are short.
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def kept(name: str, version: bytes, make: Callable[[], bytes]) -> bytes:
    """Object code that is the same for every model. It is kept beside our bytecode, or else in the user's cache."""
    llvm = _binding()
    recipe = repr((version, _processor(), llvm.get_process_triple(), llvm.llvm_version_info)).encode()
    folders = Path(cache_from_source(__file__)).parent, user_cache_path("pyomo-rto", appauthor=False)
    paths = [folder / f"{name}.o" for folder in folders]
    for path in paths:
        # The digest covers the recipe and the code, so a stale or damaged file is made again.
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:_DIGEST] == hashlib.sha256(recipe + stored[_DIGEST:]).digest():
                return stored[_DIGEST:]
    code = make()
    for path in paths:
        with suppress(OSError):
            _write_whole(path, hashlib.sha256(recipe + code).digest() + code)
            break
    return code


def _write_whole(path: Path, contents: bytes) -> None:
    # Not by `tempfile`, which on Windows goes on trying other names in a folder that it may not write to.
    draft = path.with_suffix(f".{uuid4().hex}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(contents)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _parsed(source: str, target: Any) -> Any:
    module = _binding().parse_assembly(source)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    return module


def _target(effort: int) -> Any:
    llvm, (name, features) = _binding(), _processor()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(name, features, effort, jit=True)


@cache
def _processor() -> tuple[str, str]:
    llvm = _binding()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor.
        return llvm.get_host_cpu_name(), ""


@cache
def _binding() -> Any:
    """llvmlite, or None where it does not load, knows no such processor, or may not make memory executable."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.Target.from_triple(llvm.get_process_triple())
        for library, names in LINKED.items():
            for name in names if library != "ntdll" or sys.platform == "win32" else ():
                _link(llvm, library, name)
    except (ImportError, OSError, RuntimeError, AttributeError):
        return None
    return llvm if sys.maxsize > 2**32 else None  # A record's slots hold addresses of 64 bits.


def _link(llvm: Any, library: str, name: str) -> None:
    """Tell LLVM where a function is. Windows has several C libraries, and LLVM might search an old one first."""
    # Elsewhere, `pythonapi` stands for all that the process has loaded.
    found = ctypes.CDLL(library) if sys.platform == "win32" and library != "python" else ctypes.pythonapi
    llvm.add_symbol(name, ctypes.cast(found[name], ctypes.c_void_p).value)
