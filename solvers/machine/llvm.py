"""Turn LLVM's intermediate language into code that this process can call.

Floating-point operations are never fused or reordered, so the results are those of an interpreter, bit for bit.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import struct
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

# What compiled loops need in order to call a Python method.
_PYTHON_FUNCTIONS = ("PyObject_CallMethod", "PyErr_Occurred", "Py_DecRef")
_DIGEST = hashlib.sha256().digest_size


def is_available() -> bool:
    """Whether machine code may run here. Setting RTO_MACHINE_CODE=0 forbids it."""
    return os.environ.get("RTO_MACHINE_CODE") != "0" and _binding() is not None


def has_function(name: str) -> bool:
    """Whether code may call this function of the C library. LLVM ends the process over one that it cannot find."""
    return bool(_binding().address_of_symbol(name))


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
    return _target(0).emit_object(_binding().parse_assembly(source))


def compile_well(source: str) -> bytes:
    llvm, target = _binding(), _target(2)
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_interleaving = False  # Sparse rows are short.
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def kept(name: str, version: bytes, make: Callable[[], bytes]) -> bytes:
    """Object code that is the same for every model. It is kept beside our bytecode, if it can be."""
    llvm = _binding()
    recipe = repr((version, _processor(), llvm.get_process_triple(), llvm.llvm_version_info)).encode()
    path = Path(cache_from_source(__file__)).with_name(f"{name}.o")
    # The digest covers the recipe and the code, so a stale or damaged file is made again.
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST] == hashlib.sha256(recipe + stored[_DIGEST:]).digest():
            return stored[_DIGEST:]
    code = make()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(recipe + code).digest() + code)
            draft.replace(path)
    return code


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
    """llvmlite, or None where it does not load or the system forbids executable memory."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError):
        return None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in _PYTHON_FUNCTIONS:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    # Making an engine is what lets LLVM see the libraries that this process has loaded.
    llvm.create_mcjit_compiler(llvm.parse_assembly(""), llvm.Target.from_default_triple().create_target_machine())
    return llvm
