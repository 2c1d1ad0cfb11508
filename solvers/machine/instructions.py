"""Write the instructions of one function in LLVM's intermediate language: arithmetic, memory and control flow."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple, get_args

from solvers.machine.layout import Address, Bytes, Floats, Ints, Kind, is_sequence
from solvers.machine.llvm import literal

NOTHING = type(None)
_TYPES = {float: "double", int: "i64", bool: "i1", NOTHING: "void"}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
# For integers, and for floats. As in Python, only "not equal" holds for a NaN.
_COMPARISONS = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}
# How an element is stored, and its class of memory: a store to one class cannot change another.
_ELEMENTS = {Floats: (float, "double", 1), Ints: (int, "i32", 2), Bytes: (int, "i8", 3)}
FIELD = 4


class Value(NamedTuple):
    kind: Kind
    name: str

    def __str__(self) -> str:
        return f"{llvm_type(self.kind)} {self.name}"


class Place(NamedTuple):
    """Where a value is stored, and as what."""

    kind: Kind
    pointer: str
    stored: str
    remark: str = ""


class Instructions:
    """What the translator builds on.

    Attributes:
        result: the kind that the function returns.
    """

    result: Kind

    def __init__(self, name: str) -> None:
        self._title = name
        self._lines: list[str] = []
        self._locals: dict[str, Place] = {}
        self._loops: list[tuple[str, str]] = []  # Where `continue` and `break` go.
        self._numbers = count()

    # Arithmetic.

    def _arithmetic(self, operator: ast.operator, left: Value, right: Value) -> Value:
        left, right = self._alike(self._as(float, left) if isinstance(operator, ast.Div) else left, right)
        word = _ARITHMETIC[type(operator)]
        return self._emit(left.kind, f"{f'f{word}' if left.kind is float else f'{word} nsw'} {left}, {right.name}")

    def _compare(self, operator: type[ast.cmpop], left: Value, right: Value) -> Value:
        (left, right), (of_integers, of_floats) = self._alike(left, right), _COMPARISONS[operator]
        word = f"fcmp {of_floats}" if left.kind is float else f"icmp {of_integers}"
        return self._emit(bool, f"{word} {left}, {right.name}")

    def _alike(self, left: Value, right: Value) -> tuple[Value, Value]:
        kind = float if float in (left.kind, right.kind) else int
        return self._as(kind, left), self._as(kind, right)

    def _as(self, kind: Kind, value: Value) -> Value:
        """The value as a wider kind of number, or as a truth value."""
        if value.kind == kind:
            return value
        conversions = {
            (int, float): f"sitofp {value} to double",
            (bool, int): f"zext {value} to i64",
            (int, bool): f"icmp ne {value}, 0",
            (Address, bool): f"icmp ne {value}, null",
        }
        if (value.kind, kind) not in conversions:
            raise TypeError(f"{self._title} has a {value.kind} where it needs a {kind}.")
        return self._emit(kind, conversions[value.kind, kind])

    # Memory.

    def _local(self, name: str, kind: Kind) -> Place:
        return self._locals.setdefault(name, Place(kind, f"%{name}.local", llvm_type(kind)))

    def _element(self, sequence: Value, index: Value) -> Place:
        kind, stored, memory = _ELEMENTS.get(sequence.kind) or (get_args(sequence.kind)[0], "ptr", FIELD)
        pointer = self._emit(Address, f"getelementptr inbounds {stored}, ptr {self._data(sequence)}, {index}")
        return Place(kind, pointer.name, stored, f", !tbaa !{memory}")

    def _data(self, sequence: Value) -> str:
        return self._emit(Address, f"extractvalue {sequence}, 0").name

    def _length(self, sequence: Value) -> Value:
        return self._emit(int, f"extractvalue {sequence}, 1")

    def _load(self, place: Place) -> Value:
        value = self._emit(place.kind, f"load {place.stored}, ptr {place.pointer}{place.remark}")
        if place.stored == llvm_type(place.kind):
            return value
        resize = "trunc" if place.kind is bool else "sext"
        return self._emit(place.kind, f"{resize} {place.stored} {value.name} to {llvm_type(place.kind)}")

    def _store(self, place: Place, value: Value) -> None:
        value = self._as(place.kind, value)
        if place.stored != llvm_type(place.kind):
            value = self._emit(int, f"{'zext' if place.kind is bool else 'trunc'} {value} to {place.stored}")
        self._lines.append(f"store {place.stored} {value.name}, ptr {place.pointer}{place.remark}")

    def _fill(self, array: Value, source: Value) -> None:
        with self._counting(constant(0), self._length(array)) as index:
            value = self._load(self._element(source, index)) if is_sequence(source.kind) else source
            self._store(self._element(array, index), value)

    # Control flow.

    def _either(self, test: Value, if_true: Callable[[], None], if_false: Callable[[], None]) -> None:
        yes, no, after = self._name(), self._name(), self._name()
        self._end(f"br {test}, label %{yes}, label %{no}", yes)
        if_true()
        self._end(f"br label %{after}", no)
        if_false()
        self._end(f"br label %{after}", after)

    def _choose(self, test: Value, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
        name = self._name()

        def keep(value: Value) -> None:
            self._store(self._local(name, value.kind), value)

        self._either(test, lambda: keep(if_true()), lambda: keep(if_false()))
        return self._load(self._locals[name])

    @contextmanager
    def _loop(self, test: Callable[[], Value]) -> Iterator[None]:
        top, body, after = self._name(), self._name(), self._name()
        self._end(f"br label %{top}", top)
        self._end(f"br {test()}, label %{body}, label %{after}", body)
        self._loops.append((top, after))
        yield
        self._loops.pop()
        self._end(f"br label %{top}", after)

    @contextmanager
    def _counting(self, start: Value, stop: Value, step: Value | None = None) -> Iterator[Value]:
        following = self._local(self._name(), int)
        self._store(following, start)
        with self._loop(lambda: self._compare(ast.Lt, self._load(following), stop)):
            index = self._load(following)
            self._store(following, self._arithmetic(ast.Add(), index, step or constant(1)))
            yield index

    @property
    def _bare_return(self) -> str:
        return "ret void" if self.result is NOTHING else f"ret {llvm_type(self.result)} zeroinitializer"

    def _leave(self) -> None:
        self._lines.append(self._bare_return)

    def _end(self, jump: str, following: str | None = None) -> None:
        """End a block, and begin the next."""
        self._lines += [jump, f"{following or self._name()}:"]

    def _emit(self, kind: Kind, instruction: str) -> Value:
        name = f"%{self._name()}"
        self._lines.append(instruction if kind is NOTHING else f"{name} = {instruction}")
        return Value(kind, name)

    def _name(self) -> str:
        return f"t.{next(self._numbers)}"


def llvm_type(kind: Kind) -> str:
    return _TYPES.get(kind) or ("{ptr, i64}" if is_sequence(kind) else "ptr")


def constant(value: Any) -> Value:
    if isinstance(value, float):
        return Value(float, literal(value))
    return Value(bool, str(value).lower()) if isinstance(value, bool) else Value(int, str(int(value)))
