"""Code is made here for systems that the tests do not run on, to see what it would need of them."""

import re

import casadi as ca
import llvmlite.binding as binding
import pytest

from solvers.compile.machine_kernel import MachineKernel
from solvers.machine import llvm
from solvers.machine.translate import translate
from solvers.newton.corrector import Corrector

WINDOWS = "x86_64-pc-windows-msvc-elf"  # llvmlite's name for code that Windows runs from memory.
LINKED = {name for names in llvm.LINKED.values() for name in names}


def listing_target(effort):
    """One that gives assembly language in place of object code."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple(WINDOWS).create_target_machine("haswell", opt=effort, jit=True)
    target.emit_object = target.emit_assembly
    return target


def needs(assembly):
    """The functions that code uses and does not define. It loads the address of each, since any may be far away."""
    used = set(re.findall(r'movabsq\s+\$"?([A-Za-z_][^",\s]*)', assembly))
    return used - set(re.findall(r'(?m)^"?([^"\s]+)"?:', assembly))


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(llvm, "_target", listing_target)


@pytest.mark.parametrize("lanes", [1, 4])
def test_a_kernel_with_a_large_stack_frame_needs_only_what_is_linked(windows, monkeypatch, lanes):
    made = []
    monkeypatch.setattr(llvm.Module, "__init__", lambda _, code: made.append(code))
    monkeypatch.setattr(llvm.Module, "address", lambda *_: 1)
    x = ca.SX.sym("x", 600)
    MachineKernel(ca.Function("f", [x], [x * ca.exp(ca.sumsqr(x)) ** 0.3]), lanes)
    assert needs(made[0]) == {"exp", "pow", "__chkstk"}
    assert "(%rcx)" in made[0]  # Where Windows passes the first argument.


def test_the_corrector_needs_only_what_is_linked(windows):
    assembly = llvm.compile_well(translate(Corrector, [Corrector.correct.__wrapped__]))
    assert {"PyObject_CallMethod"} <= needs(assembly) <= LINKED
