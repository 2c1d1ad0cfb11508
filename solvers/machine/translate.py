"""Translate loops written in a small part of Python into LLVM's intermediate language.

A function annotates its arguments and its result with the kinds of `solvers.machine.layout`. It may contain:

- assignments to names, fields and elements, and `array[:] = ...` of a number or of another array;
- `if`, `while`, `for` over a `range`, an array or a list of records, `break`, `continue` and `return`;
- `+ - * /`, comparisons, `and`, `or`, `not` and conditional expressions;
- `abs`, `min`, `max`, `len`, `math.sqrt`, `call_kernel`, and the module's constants;
- calls, by position, of other such functions and methods, and of methods marked `@in_python`.

A name keeps the kind of its first value. Indices are not checked and must not be negative. Nothing is allocated.
"""

from __future__ import annotations

import ast
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any, NamedTuple, get_args, get_type_hints

from solvers.machine.layout import IN_PYTHON, Address, Bytes, Floats, Ints, Kind, fields, is_sequence, slot_count
from solvers.machine.llvm import literal

_NOTHING = type(None)
_TYPES = {float: "double", int: "i64", bool: "i1", _NOTHING: "void"}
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
_FIELD = 4
_PREAMBLE = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare ptr @PyObject_CallMethod(ptr, ptr, ptr, ...)",
    "declare ptr @PyErr_Occurred()",
    "declare void @Py_DecRef(ptr)",
    '!0 = !{!"memory"}',
    *(f'!{k} = !{{!1{k}, !1{k}, i64 0}}\n!1{k} = !{{!"class {k}", !0, i64 0}}' for k in range(1, _FIELD + 1)),
]


def call_kernel(address: Address, work: Floats) -> None:
    """Run the machine function at this address on an array."""
    raise NotImplementedError("Only machine code calls a kernel.")


def symbol(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


def translate(record: type, methods: Iterable[Callable[..., Any]]) -> str:
    """A module that exports these methods of a record."""
    module = _Module(methods)
    for method in module.exported:
        module.include(method, record)
    return "\n".join(module.lines)


class _Module:
    def __init__(self, exported: Iterable[Callable[..., Any]]) -> None:
        self.exported, self.lines = list(exported), list(_PREAMBLE)
        self._functions: dict[Callable[..., Any], _Function] = {}
        self._texts = count()

    def include(self, function: Callable[..., Any], record: type | None) -> _Function:
        if function not in self._functions:
            self._functions[function] = _Function(self, function, record)
        return self._functions[function]

    def text(self, words: str) -> str:
        """The name of a new C string."""
        name = f"@text{next(self._texts)}"
        self.lines.append(f'{name} = private constant [{len(words) + 1} x i8] c"{words}\\00"')
        return name


class _Value(NamedTuple):
    kind: Kind
    name: str

    def __str__(self) -> str:
        return f"{_type(self.kind)} {self.name}"


class _Place(NamedTuple):
    """Where a value is stored, and as what."""

    kind: Kind
    pointer: str
    stored: str
    remark: str = ""


class _Function(ast.NodeVisitor):
    """Adds one function to a module. Visiting an expression gives a `_Value`.

    Attributes:
        may_raise: whether it calls back into Python, after which its callers must look for an exception.
    """

    def __init__(self, module: _Module, function: Callable[..., Any], record: type | None) -> None:
        self._module, self._function, self.may_raise = module, function, False
        self._lines: list[str] = []
        self._locals: dict[str, _Place] = {}
        self._loops: list[tuple[str, str]] = []  # Where `continue` and `break` go.
        self._numbers = count()
        self.arguments = ({} if record is None else {"self": record}) | get_type_hints(function)
        self.result = self.arguments.pop("return")
        for name, kind in self.arguments.items():
            self._store(self._local(name, kind), _Value(kind, f"%{name}.given"))
        self._block(_definitions(function.__module__)[function.__qualname__].body)
        self._leave()
        signature = [f"{_type(kind)} {_promise(kind)} %{name}.given" for name, kind in self.arguments.items()]
        linkage = "" if function in module.exported else "internal"
        result = "zeroext i1" if self.result is bool else _type(self.result)
        module.lines.append(f"define {linkage} {result} @{symbol(function)}({', '.join(signature)}) nounwind {{")
        module.lines += [f"{place.pointer} = alloca {place.stored}" for place in self._locals.values()]
        module.lines += [*self._lines, "}"]

    def generic_visit(self, node: ast.AST) -> Any:
        raise NotImplementedError(f"{symbol(self._function)} cannot be compiled: {ast.unparse(node)}")

    # Statements.

    def visit_Expr(self, node: ast.Expr) -> None:
        if not isinstance(node.value, ast.Constant):  # A docstring.
            self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        (target,) = node.targets
        if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
            pairs = list(zip(target.elts, map(self.visit, node.value.elts), strict=True))
        else:
            pairs = [(target, self.visit(node.value))]
        for target, value in pairs:
            match target:
                case ast.Subscript(array, ast.Slice(None, None, None)):
                    self._fill(self.visit(array), value)
                case ast.Name(name):
                    self._store(self._local(name, value.kind), value)
                case _:
                    self._store(self._place(target), value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        place = self._place(node.target)
        self._store(place, self._arithmetic(node.op, self._load(place), self.visit(node.value)))

    def visit_If(self, node: ast.If) -> None:
        self._either(self._test(node.test), lambda: self._block(node.body), lambda: self._block(node.orelse))

    def visit_While(self, node: ast.While) -> None:
        with self._loop(lambda: self._test(node.test)):
            self._block(node.body)

    def visit_For(self, node: ast.For) -> None:
        sequence, limits = None, [_Value(int, "0")]
        match node.iter:
            case ast.Call(ast.Name("range"), given):  # A step must be positive.
                limits = limits * (len(given) == 1) + [self.visit(limit) for limit in given]
            case _:
                sequence = self.visit(node.iter)
                limits.append(self._length(sequence))
        with self._counting(*limits) as index:
            value = index if sequence is None else self._load(self._element(sequence, index))
            self._store(self._local(ast.unparse(node.target), value.kind), value)
            self._block(node.body)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._end(f"br label %{self._loops[-1][0]}")

    def visit_Break(self, node: ast.Break) -> None:
        self._end(f"br label %{self._loops[-1][1]}")

    def visit_Return(self, node: ast.Return) -> None:
        self._end(f"ret {self._as(self.result, self.visit(node.value)) if node.value else 'void'}")

    # Expressions.

    def visit_Constant(self, node: ast.Constant) -> _Value:
        return _constant(node.value)

    def visit_Name(self, node: ast.Name | ast.Attribute | ast.Subscript) -> _Value:
        known = self._global(node)
        return self._load(self._place(node)) if known is None else _constant(known)

    visit_Attribute = visit_Subscript = visit_Name

    def visit_BinOp(self, node: ast.BinOp) -> _Value:
        return self._arithmetic(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> _Value:
        if isinstance(node.op, ast.Not):
            return self._emit(bool, f"xor {self._test(node.operand)}, true")
        value = self.visit(node.operand)
        if not isinstance(node.op, ast.USub):
            self.generic_visit(node)
        return self._emit(value.kind, f"fneg {value}" if value.kind is float else f"sub i64 0, {value.name}")

    def visit_Compare(self, node: ast.Compare) -> _Value:
        values, result = [self.visit(side) for side in (node.left, *node.comparators)], _Value(bool, "true")
        for operator, left, right in zip(node.ops, values, values[1:], strict=False):
            result = self._emit(bool, f"and {result}, {self._compare(type(operator), left, right).name}")
        return result

    def visit_BoolOp(self, node: ast.BoolOp) -> _Value:
        first, *others = node.values
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, others)
        if isinstance(node.op, ast.And):
            return self._choose(self._test(first), lambda: self._test(rest), lambda: _constant(False))
        return self._choose(self._test(first), lambda: _constant(True), lambda: self._test(rest))

    def visit_IfExp(self, node: ast.IfExp) -> _Value:
        return self._choose(self._test(node.test), lambda: self.visit(node.body), lambda: self.visit(node.orelse))

    def visit_Call(self, node: ast.Call) -> _Value | None:
        function, record, arguments = self._global(node.func), None, []
        if function is None and isinstance(node.func, ast.Attribute):
            arguments.append(self.visit(node.func.value))
            record = arguments[0].kind
            function = inspect.unwrap(getattr(record, node.func.attr))
        arguments += map(self.visit, node.args)
        if function in IN_PYTHON:
            self._call_python(arguments[0], function.__name__)
            return None
        if function is call_kernel or inspect.isbuiltin(function):
            return self._call_builtin(node, function, arguments)
        callee = self._module.include(function, record)
        given = [str(self._as(kind, value)) for kind, value in zip(callee.arguments.values(), arguments, strict=True)]
        result = self._emit(callee.result, f"call {_type(callee.result)} @{symbol(function)}({', '.join(given)})")
        if callee.may_raise:
            self._pass_on_exception()
        return result

    def _call_builtin(self, node: ast.Call, function: Any, arguments: list[_Value]) -> _Value:
        first, *others = arguments
        if function is len:
            return self._length(first)
        if function is call_kernel:
            return self._emit(_NOTHING, f"call void {first.name}(ptr {self._data(others[0])})")
        if function is math.sqrt or (function is abs and first.kind is float):
            name = "fabs" if function is abs else "sqrt"
            return self._emit(float, f"call double @llvm.{name}.f64({self._as(float, first)})")
        if function not in (min, max):
            self.generic_visit(node)
        for other in others:  # As in Python, the first is kept unless the next beats it.
            first, other = self._alike(first, other)
            beats = self._compare(ast.Lt if function is min else ast.Gt, other, first)
            first = self._emit(first.kind, f"select {beats}, {other}, {first}")
        return first

    def _call_python(self, record: _Value, method: str) -> None:
        owner = self._emit(Address, f"load ptr, {record}")
        name = self._module.text(method)
        result = self._emit(
            Address, f"call ptr (ptr, ptr, ptr, ...) @PyObject_CallMethod({owner}, ptr {name}, ptr null)"
        )
        self._lines.append(f"call void @Py_DecRef({result})")
        self._pass_on_exception()

    def _pass_on_exception(self) -> None:
        self.may_raise = True
        error = self._emit(Address, "call ptr @PyErr_Occurred()")
        self._either(self._as(bool, error), lambda: self._end(self._bare_return), lambda: None)

    def _global(self, node: ast.expr) -> Any:
        """The constant or function that a name means, or None if it means something that changes."""
        match node:
            case ast.Name(name) if name not in self._locals:
                return (self._function.__builtins__ | self._function.__globals__)[name]
            case ast.Attribute(owner, name) if (module := self._global(owner)) is not None:
                return getattr(module, name)
        return None

    # Arithmetic.

    def _arithmetic(self, operator: ast.operator, left: _Value, right: _Value) -> _Value:
        left, right = self._alike(self._as(float, left) if isinstance(operator, ast.Div) else left, right)
        word = _ARITHMETIC[type(operator)]
        return self._emit(left.kind, f"{f'f{word}' if left.kind is float else f'{word} nsw'} {left}, {right.name}")

    def _compare(self, operator: type[ast.cmpop], left: _Value, right: _Value) -> _Value:
        (left, right), (of_integers, of_floats) = self._alike(left, right), _COMPARISONS[operator]
        word = f"fcmp {of_floats}" if left.kind is float else f"icmp {of_integers}"
        return self._emit(bool, f"{word} {left}, {right.name}")

    def _alike(self, left: _Value, right: _Value) -> tuple[_Value, _Value]:
        kind = float if float in (left.kind, right.kind) else int
        return self._as(kind, left), self._as(kind, right)

    def _test(self, node: ast.expr) -> _Value:
        return self._as(bool, self.visit(node))

    def _as(self, kind: Kind, value: _Value) -> _Value:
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
            raise TypeError(f"{symbol(self._function)} has a {value.kind} where it needs a {kind}.")
        return self._emit(kind, conversions[value.kind, kind])

    # Memory.

    def _local(self, name: str, kind: Kind) -> _Place:
        return self._locals.setdefault(name, _Place(kind, f"%{name}.local", _type(kind)))

    def _place(self, node: ast.expr) -> _Place:
        match node:
            case ast.Name(name):
                return self._locals[name]
            case ast.Subscript(sequence, index):
                return self._element(self.visit(sequence), self._as(int, self.visit(index)))
            case ast.Attribute(owner, name):
                record = self.visit(owner)
                kind, slot = fields(record.kind)[name]
                pointer = self._emit(Address, f"getelementptr inbounds i64, {record}, i64 {slot}")
                return _Place(kind, pointer.name, "i64" if kind is bool else _type(kind), f", !tbaa !{_FIELD}")
        return self.generic_visit(node)

    def _element(self, sequence: _Value, index: _Value) -> _Place:
        kind, stored, memory = _ELEMENTS.get(sequence.kind) or (get_args(sequence.kind)[0], "ptr", _FIELD)
        pointer = self._emit(Address, f"getelementptr inbounds {stored}, ptr {self._data(sequence)}, {index}")
        return _Place(kind, pointer.name, stored, f", !tbaa !{memory}")

    def _data(self, sequence: _Value) -> str:
        return self._emit(Address, f"extractvalue {sequence}, 0").name

    def _length(self, sequence: _Value) -> _Value:
        return self._emit(int, f"extractvalue {sequence}, 1")

    def _load(self, place: _Place) -> _Value:
        value = self._emit(place.kind, f"load {place.stored}, ptr {place.pointer}{place.remark}")
        if place.stored == _type(place.kind):
            return value
        resize = "trunc" if place.kind is bool else "sext"
        return self._emit(place.kind, f"{resize} {place.stored} {value.name} to {_type(place.kind)}")

    def _store(self, place: _Place, value: _Value) -> None:
        value = self._as(place.kind, value)
        if place.stored != _type(place.kind):
            value = self._emit(int, f"{'zext' if place.kind is bool else 'trunc'} {value} to {place.stored}")
        self._lines.append(f"store {place.stored} {value.name}, ptr {place.pointer}{place.remark}")

    def _fill(self, array: _Value, source: _Value) -> None:
        with self._counting(_constant(0), self._length(array)) as index:
            value = self._load(self._element(source, index)) if is_sequence(source.kind) else source
            self._store(self._element(array, index), value)

    # Control flow.

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def _either(self, test: _Value, if_true: Callable[[], None], if_false: Callable[[], None]) -> None:
        yes, no, after = self._name(), self._name(), self._name()
        self._end(f"br {test}, label %{yes}, label %{no}", yes)
        if_true()
        self._end(f"br label %{after}", no)
        if_false()
        self._end(f"br label %{after}", after)

    def _choose(self, test: _Value, if_true: Callable[[], _Value], if_false: Callable[[], _Value]) -> _Value:
        name = self._name()

        def keep(value: _Value) -> None:
            self._store(self._local(name, value.kind), value)

        self._either(test, lambda: keep(if_true()), lambda: keep(if_false()))
        return self._load(self._locals[name])

    @contextmanager
    def _loop(self, test: Callable[[], _Value]) -> Iterator[None]:
        top, body, after = self._name(), self._name(), self._name()
        self._end(f"br label %{top}", top)
        self._end(f"br {test()}, label %{body}, label %{after}", body)
        self._loops.append((top, after))
        yield
        self._loops.pop()
        self._end(f"br label %{top}", after)

    @contextmanager
    def _counting(self, start: _Value, stop: _Value, step: _Value | None = None) -> Iterator[_Value]:
        following = self._local(self._name(), int)
        self._store(following, start)
        with self._loop(lambda: self._compare(ast.Lt, self._load(following), stop)):
            index = self._load(following)
            self._store(following, self._arithmetic(ast.Add(), index, step or _constant(1)))
            yield index

    @property
    def _bare_return(self) -> str:
        return "ret void" if self.result is _NOTHING else f"ret {_type(self.result)} zeroinitializer"

    def _leave(self) -> None:
        self._lines.append(self._bare_return)

    def _end(self, jump: str, following: str | None = None) -> None:
        """End a block, and begin the next."""
        self._lines += [jump, f"{following or self._name()}:"]

    def _emit(self, kind: Kind, instruction: str) -> _Value:
        name = f"%{self._name()}"
        self._lines.append(instruction if kind is _NOTHING else f"{name} = {instruction}")
        return _Value(kind, name)

    def _name(self) -> str:
        return f"t.{next(self._numbers)}"


def _type(kind: Kind) -> str:
    return _TYPES.get(kind) or ("{ptr, i64}" if is_sequence(kind) else "ptr")


def _promise(kind: Kind) -> str:
    """Knowing that a record's fields can be read lets LLVM move the reading out of loops."""
    is_record = _type(kind) == "ptr" and kind is not Address
    return f"align 8 dereferenceable({8 * slot_count(kind)})" if is_record else ""


def _constant(value: Any) -> _Value:
    if isinstance(value, float):
        return _Value(float, literal(value))
    return _Value(bool, str(value).lower()) if isinstance(value, bool) else _Value(int, str(int(value)))


@cache
def _definitions(module: str) -> dict[str, ast.FunctionDef]:
    """A module's functions and methods, by qualified name."""
    body = ast.parse(inspect.getsource(sys.modules[module])).body
    scopes = [("", body), *((f"{node.name}.", node.body) for node in body if isinstance(node, ast.ClassDef))]
    return {prefix + node.name: node for prefix, nodes in scopes for node in nodes if isinstance(node, ast.FunctionDef)}
