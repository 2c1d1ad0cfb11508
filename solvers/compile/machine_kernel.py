"""Compile the instruction list of a CasADi function to machine code that gives the very same numbers.

The code takes one array: the function's inputs, then its outputs, then room for values in between. With several
*lanes*, each of those entries is that many numbers side by side, and the processor works on them all at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from solvers.compile.recall import recalling
from solvers.compile.types import Function, Symbolic
from solvers.machine import llvm

# Each piece is a function of its own, which keeps its stack small and the time to compile in proportion.
_PIECE = 2000  # Instructions.

_BINARY = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul", ca.OP_DIV: "fdiv"}
# Each of these is one of those, of its operand (None) and a constant.
_UNARY = {
    ca.OP_SQ: ("fmul", None, None),
    ca.OP_TWICE: ("fadd", None, None),
    ca.OP_NEG: ("fmul", -1.0, None),
    ca.OP_INV: ("fdiv", 1.0, None),
    ca.OP_ASSIGN: ("fmul", 1.0, None),
}
_OF_ONE = "exp log log1p expm1 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf floor ceil"
_OF_TWO = "pow atan2 fmod remainder hypot fmin fmax copysign"
# Functions of the C library, and how many operands they take.
_LIBRARY = {
    **{getattr(ca, f"OP_{name.upper()}"): (name, 1) for name in _OF_ONE.split()},
    **{getattr(ca, f"OP_{name.upper()}"): (name, 2) for name in _OF_TWO.split()},
    ca.OP_CONSTPOW: ("pow", 2),
}
_TRUTH = "%r = uitofp i1 %c to double"
_BOTH = "%s = fcmp une double %a, 0.0\n%t = fcmp une double %b, 0.0"
# The rest, as the result %r of the operands %a and %b.
_SPELLED_OUT = {
    ca.OP_SQRT: "%r = call double @llvm.sqrt.f64(double %a)",
    ca.OP_FABS: "%r = call double @llvm.fabs.f64(double %a)",
    ca.OP_LT: f"%c = fcmp olt double %a, %b\n{_TRUTH}",
    ca.OP_LE: f"%c = fcmp ole double %a, %b\n{_TRUTH}",
    ca.OP_EQ: f"%c = fcmp oeq double %a, %b\n{_TRUTH}",
    ca.OP_NE: f"%c = fcmp une double %a, %b\n{_TRUTH}",
    ca.OP_NOT: f"%c = fcmp oeq double %a, 0.0\n{_TRUTH}",
    ca.OP_AND: f"{_BOTH}\n%c = and i1 %s, %t\n{_TRUTH}",
    ca.OP_OR: f"{_BOTH}\n%c = or i1 %s, %t\n{_TRUTH}",
    ca.OP_IF_ELSE_ZERO: "%c = fcmp oeq double %a, 0.0\n%r = select i1 %c, double 0.0, double %b",
    ca.OP_SIGN: "%s = fcmp olt double %a, 0.0\n%t = fcmp ogt double %a, 0.0\n"
    "%u = select i1 %t, double 1.0, double %a\n%r = select i1 %s, double -1.0, double %u",
}


class UnsupportedError(Exception):
    """The function needs the interpreter."""


class MachineKernel:
    """Raises `UnsupportedError` for a function that calls Python, or does anything else that is not listed here.

    Args:
        recalls: whether to keep recent results, and give those again for the same inputs.

    Attributes:
        address: of the code.
        size: how many entries its array must have.
    """

    def __init__(self, function: Function, lanes: int = 1, recalls: bool = False) -> None:
        if not function.is_a("SXFunction"):
            raise UnsupportedError(function.name())
        writer = _Writer(function, lanes)
        self._module = llvm.Module(llvm.compile_quickly("\n".join(writer.lines(recalls))))
        self.address, self.size = self._module.address("kernel"), writer.size


def _subroutine(function: Function, lanes: int) -> MachineKernel:
    """A function that others call, such as an equation of state, is compiled once for them all."""
    key = hash(function), lanes  # CasADi's hash is the function's address, so the function is kept too.
    if key not in _subroutines:
        is_long = bool(function.find_functions(0))  # It calls others in turn, as a search does.
        _subroutines[key] = function, MachineKernel(function, lanes, recalls=is_long)
    return _subroutines[key][1]


_subroutines: dict[tuple[int, int], tuple[Function, MachineKernel]] = {}


class _Writer:
    """Writes the instructions in LLVM's language. CasADi's registers become named values within a piece."""

    def __init__(self, function: Function, lanes: int) -> None:
        self._function, self._lanes = function, lanes
        self._type = "double" if lanes == 1 else f"<{lanes} x double>"
        counts = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
        *starts, self._registers = np.cumsum([0, *counts]).tolist()
        self._inputs, self._outputs = starts[: function.n_in()], starts[function.n_in() :]
        self._spare = self._registers + function.sz_w()  # Where the operands of calls go.
        self.size = self._spare + 2
        self._constants: dict[str, int] = {}
        self._called: set[int] = set()
        self._pieces: list[list[str]] = []
        self._named: dict[int, str] = {}  # The registers that the present piece has a value for.
        self._unsaved: dict[int, tuple[list[str], str]] = {}  # Those that only an earlier piece has.
        self._count = 0
        total = function.n_instructions()
        for start in range(0, total, _PIECE):
            self._write_piece(range(start, min(start + _PIECE, total)))

    def lines(self, recalls: bool) -> Iterator[str]:
        entries = ", ".join(f"double {constant}" for constant in self._constants for _ in range(self._lanes))
        yield f"@constants = private constant [{len(self._constants) * self._lanes} x double] [{entries}]"
        yield from {_declaration(operation) for operation in self._called}
        yield from ("declare double @llvm.sqrt.f64(double)", "declare double @llvm.fabs.f64(double)")
        for operation in sorted(self._called):
            yield from self._helper(operation)
        for number, piece in enumerate(self._pieces):
            yield f"define private void @piece{number}(ptr %w) nounwind {{"
            yield from (*piece, "ret void }")
        if recalls:
            inputs, outputs = self._outputs[0], self._registers - self._outputs[0]
            yield from recalling("kernel", "compute", inputs * self._lanes, outputs * self._lanes)
        yield f"define void @{'compute' if recalls else 'kernel'}(ptr %w) nounwind {{"
        yield from (f"call void @piece{number}(ptr %w)" for number in range(len(self._pieces)))
        yield "ret void }"

    @cached_property
    def _nodes(self) -> Symbolic:
        return self._function.instructions_sx()

    def _write_piece(self, instructions: range) -> None:
        function, kind = self._function, self._type
        self._piece: list[str] = []
        self._pieces.append(self._piece)
        self._named, written = {}, {}
        named, recall = self._named, self._recall
        questions = function.instruction_id, function.instruction_input, function.instruction_output
        for k, operation, given, results in zip(
            instructions, *(map(ask, instructions) for ask in questions), strict=True
        ):
            if operation in _BINARY:  # Nearly all are, so these take the shortest way.
                left, right = named.get(given[0]) or recall(given[0]), named.get(given[1]) or recall(given[1])
                named[results[0]] = written[results[0]] = self._emit(f"{_BINARY[operation]} {kind} {left}, {right}")
                continue
            if operation == ca.OP_CONST:
                values = [self._constant(function.instruction_constant(k))]
            elif operation == ca.OP_INPUT:
                values = [self._load(self._inputs[given[0]] + given[1])]
            else:
                operands = [named.get(register) or recall(register) for register in given]
                if operation == ca.OP_OUTPUT:
                    self._store(self._piece, self._outputs[results[0]] + results[1], operands[0])
                    continue
                is_call = operation == ca.OP_CALL
                values = self._call(k, operands, len(results)) if is_call else [self._apply(operation, operands)]
            for register, value in zip(results, values, strict=True):
                named[register] = written[register] = value
        self._unsaved |= {register: (self._piece, value) for register, value in written.items()}

    def _recall(self, register: int) -> str:
        """A value from an earlier piece, which learns only now that it must save it."""
        if register in self._unsaved:
            piece, value = self._unsaved.pop(register)
            self._store(piece, self._registers + register, value)
        self._named[register] = value = self._load(self._registers + register)
        return value

    def _apply(self, operation: int, operands: list[str]) -> str:
        if operation in _UNARY:
            word, *sides = _UNARY[operation]
            left, right = (operands[0] if side is None else self._constant(side) for side in sides)
            return self._emit(f"{word} {self._type} {left}, {right}")
        if operation not in _SPELLED_OUT and not (operation in _LIBRARY and llvm.has_function(_LIBRARY[operation][0])):
            raise UnsupportedError(f"operation {operation}")
        self._called.add(operation)
        if self._lanes == 1:
            return self._emit(f"call double @operation{operation}(double {operands[0]}, double {operands[-1]})")
        for offset, operand in enumerate(operands):
            self._store(self._piece, self._spare + offset, operand)
        self._piece.append(f"call void @lanes{operation}(ptr {self._pointer(self._piece, self._spare)})")
        return self._load(self._spare)

    def _call(self, instruction: int, operands: list[str], results: int) -> list[str]:
        callee = _subroutine(self._nodes[instruction].which_function(), self._lanes)
        self.size = max(self.size, self._spare + callee.size)
        for offset, operand in enumerate(operands):
            self._store(self._piece, self._spare + offset, operand)
        array = self._pointer(self._piece, self._spare)
        self._piece.append(f"call void inttoptr (i64 {callee.address} to ptr)(ptr {array})")
        return [self._load(self._spare + len(operands) + offset) for offset in range(results)]

    def _helper(self, operation: int) -> Iterator[str]:
        """The operation on numbers; and on each lane of two entries, with the results left in the first."""
        yield f"define private double @operation{operation}(double %a, double %b) nounwind {{"
        if operation in _LIBRARY:
            name, count = _LIBRARY[operation]
            yield f"%r = call double @{name}({', '.join(['double %a', 'double %b'][:count])}) nobuiltin"
        yield from (_SPELLED_OUT.get(operation, ""), "ret double %r }")
        if self._lanes > 1:
            yield f"define private void @lanes{operation}(ptr %w) nounwind {{"
            for k in range(self._lanes):
                yield f"%p{k} = getelementptr double, ptr %w, i32 {k}\n%a{k} = load double, ptr %p{k}"
                yield f"%q{k} = getelementptr double, ptr %p{k}, i32 {self._lanes}\n%b{k} = load double, ptr %q{k}"
                yield f"%r{k} = call double @operation{operation}(double %a{k}, double %b{k})"
                yield f"store double %r{k}, ptr %p{k}"
            yield "ret void }"

    def _constant(self, value: float) -> str:
        if self._lanes == 1:
            return llvm.literal(value)
        # LLVM's quick code generator gives up on a literal vector.
        entry = self._constants.setdefault(llvm.literal(value), len(self._constants))
        return self._load(entry, "@constants")

    def _load(self, entry: int, array: str = "%w") -> str:
        return self._emit(f"load {self._type}, ptr {self._pointer(self._piece, entry, array)}, align 8")

    def _store(self, piece: list[str], entry: int, value: str) -> None:
        piece.append(f"store {self._type} {value}, ptr {self._pointer(piece, entry)}, align 8")

    def _pointer(self, piece: list[str], entry: int, array: str = "%w") -> str:
        self._count += 1
        piece.append(f"%{self._count} = getelementptr {self._type}, ptr {array}, i32 {entry}")
        return f"%{self._count}"

    def _emit(self, instruction: str) -> str:
        self._count += 1
        name = f"%{self._count}"
        self._piece.append(f"{name} = {instruction}")
        return name


def _declaration(operation: int) -> str:
    name, count = _LIBRARY.get(operation, ("", 0))
    return f"declare double @{name}({', '.join(['double'] * count)})" if name else ""
