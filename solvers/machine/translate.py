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
import builtins
import inspect
import math
import sys
from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from typing import Any, get_type_hints

from solvers.machine.instructions import FIELD, NOTHING, Instructions, Place, Value, constant, llvm_type
from solvers.machine.layout import IN_PYTHON, Address, Floats, Kind, fields, slot_count

_PREAMBLE = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare ptr @PyObject_CallMethod(ptr, ptr, ptr, ...)",
    "declare ptr @PyErr_Occurred()",
    "declare void @Py_DecRef(ptr)",
    '!0 = !{!"memory"}',
    *(f'!{k} = !{{!1{k}, !1{k}, i64 0}}\n!1{k} = !{{!"class {k}", !0, i64 0}}' for k in range(1, FIELD + 1)),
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


class _Function(Instructions, ast.NodeVisitor):
    """Adds one function to a module. Visiting an expression gives a `Value`.

    Attributes:
        may_raise: whether it calls back into Python, after which its callers must look for an exception.
    """

    def __init__(self, module: _Module, function: Callable[..., Any], record: type | None) -> None:
        self._module, self._function, self.may_raise = module, function, False
        super().__init__(symbol(function))
        self.arguments = ({} if record is None else {"self": record}) | get_type_hints(function)
        self.result = self.arguments.pop("return")
        for name, kind in self.arguments.items():
            self._store(self._local(name, kind), Value(kind, f"%{name}.given"))
        self._block(_definitions(function.__module__)[function.__qualname__].body)
        self._leave()
        signature = [f"{llvm_type(kind)} {_promise(kind)} %{name}.given" for name, kind in self.arguments.items()]
        linkage = "" if function in module.exported else "internal"
        result = "zeroext i1" if self.result is bool else llvm_type(self.result)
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
        sequence, limits = None, [Value(int, "0")]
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

    def visit_Constant(self, node: ast.Constant) -> Value:
        return constant(node.value)

    def visit_Name(self, node: ast.Name | ast.Attribute | ast.Subscript) -> Value:
        known = self._global(node)
        return self._load(self._place(node)) if known is None else constant(known)

    visit_Attribute = visit_Subscript = visit_Name

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        return self._arithmetic(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not):
            return self._emit(bool, f"xor {self._test(node.operand)}, true")
        value = self.visit(node.operand)
        if not isinstance(node.op, ast.USub):
            self.generic_visit(node)
        return self._emit(value.kind, f"fneg {value}" if value.kind is float else f"sub i64 0, {value.name}")

    def visit_Compare(self, node: ast.Compare) -> Value:
        values, result = [self.visit(side) for side in (node.left, *node.comparators)], Value(bool, "true")
        for operator, left, right in zip(node.ops, values, values[1:], strict=False):
            result = self._emit(bool, f"and {result}, {self._compare(type(operator), left, right).name}")
        return result

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        first, *others = node.values
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, others)
        if isinstance(node.op, ast.And):
            return self._choose(self._test(first), lambda: self._test(rest), lambda: constant(False))
        return self._choose(self._test(first), lambda: constant(True), lambda: self._test(rest))

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        return self._choose(self._test(node.test), lambda: self.visit(node.body), lambda: self.visit(node.orelse))

    def visit_Call(self, node: ast.Call) -> Value | None:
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
        result = self._emit(callee.result, f"call {llvm_type(callee.result)} @{symbol(function)}({', '.join(given)})")
        if callee.may_raise:
            self._pass_on_exception()
        return result

    def _call_builtin(self, node: ast.Call, function: Any, arguments: list[Value]) -> Value:
        first, *others = arguments
        if function is len:
            return self._length(first)
        if function is call_kernel:
            return self._emit(NOTHING, f"call void {first.name}(ptr {self._data(others[0])})")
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

    def _call_python(self, record: Value, method: str) -> None:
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
                return (vars(builtins) | self._function.__globals__)[name]
            case ast.Attribute(owner, name) if (module := self._global(owner)) is not None:
                return getattr(module, name)
        return None

    def _test(self, node: ast.expr) -> Value:
        return self._as(bool, self.visit(node))

    def _place(self, node: ast.expr) -> Place:
        match node:
            case ast.Name(name):
                return self._locals[name]
            case ast.Subscript(sequence, index):
                return self._element(self.visit(sequence), self._as(int, self.visit(index)))
            case ast.Attribute(owner, name):
                record = self.visit(owner)
                kind, slot = fields(record.kind)[name]
                pointer = self._emit(Address, f"getelementptr inbounds i64, {record}, i64 {slot}")
                return Place(kind, pointer.name, "i64" if kind is bool else llvm_type(kind), f", !tbaa !{FIELD}")
        return self.generic_visit(node)

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)


def _promise(kind: Kind) -> str:
    """Knowing that a record's fields can be read lets LLVM move the reading out of loops."""
    is_record = llvm_type(kind) == "ptr" and kind is not Address
    return f"align 8 dereferenceable({8 * slot_count(kind)})" if is_record else ""


@cache
def _definitions(module: str) -> dict[str, ast.FunctionDef]:
    """A module's functions and methods, by qualified name."""
    body = ast.parse(inspect.getsource(sys.modules[module])).body
    scopes = [("", body), *((f"{node.name}.", node.body) for node in body if isinstance(node, ast.ClassDef))]
    return {prefix + node.name: node for prefix, nodes in scopes for node in nodes if isinstance(node, ast.FunctionDef)}
