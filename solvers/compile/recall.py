"""Machine code that recalls a long subroutine's recent results.

A problem's values, gradient, Jacobian and Hessian all call the steam tables with the same numbers, and many states do
not move at all. So each call goes into a table, at a place that its inputs' bits choose, until another displaces it.
A recalled result is the very one that would be computed. Machine code runs under Python's lock, so threads take turns.
"""

from __future__ import annotations

from collections.abc import Iterator

_BITS = 11  # The table has 2 ** this many places.
_MIXER = 0x61C8864680B583EB  # Odd, and near 2 ** 64 over the golden ratio squared (Knuth's multiplicative hashing).


def recalling(name: str, compute: str, inputs: int, outputs: int) -> Iterator[str]:
    """The function `name`, which does what `compute` does to an array that begins with its inputs and outputs."""
    place = f"[{inputs + outputs + 1} x i64]"  # The last word says whether it is in use.
    table = f"[{2**_BITS} x {place}]"
    yield f"@table = private global {table} zeroinitializer"
    yield f"define void @{name}(ptr %w) nounwind {{\n%hash0 = add i64 0, 0"
    for k in range(inputs):
        yield from _word("input", k, "%w")
        yield f"%mixed{k} = xor i64 %hash{k}, %input{k}\n%hash{k + 1} = mul i64 %mixed{k}, {_MIXER}"
    yield f"%index = lshr i64 %hash{inputs}, {64 - _BITS}"
    yield f"%place = getelementptr {table}, ptr @table, i64 0, i64 %index"
    yield from _word("used", inputs + outputs, "%place")
    yield f"%same0 = icmp ne i64 %used{inputs + outputs}, 0"
    for k in range(inputs):
        yield from _word("known", k, "%place")
        yield f"%equal{k} = icmp eq i64 %known{k}, %input{k}\n%same{k + 1} = and i1 %same{k}, %equal{k}"
    yield f"br i1 %same{inputs}, label %recall, label %compute"
    yield "recall:"
    yield from _copy("out", "%place", "%w", inputs + outputs)
    yield f"ret void\ncompute:\ncall void @{compute}(ptr %w)"
    yield from _copy("in", "%w", "%place", inputs + outputs)
    yield f"store i64 1, ptr %used{inputs + outputs}.at\nret void }}"


def _word(name: str, k: int, array: str) -> Iterator[str]:
    yield f"%{name}{k}.at = getelementptr i64, ptr {array}, i64 {k}"
    yield f"%{name}{k} = load i64, ptr %{name}{k}.at"


def _copy(name: str, source: str, target: str, count: int) -> Iterator[str]:
    for k in range(count):
        yield from _word(name, k, source)
        yield f"%{name}{k}.to = getelementptr i64, ptr {target}, i64 {k}\nstore i64 %{name}{k}, ptr %{name}{k}.to"
