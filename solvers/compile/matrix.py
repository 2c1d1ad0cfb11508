"""Fill a sparse matrix of fixed pattern by running kernels over the occurrences of their formulas."""

from __future__ import annotations

from collections.abc import Sequence
from threading import RLock

import numpy as np
from scipy import sparse

from solvers.compile.formula import Group
from solvers.compile.kernel import Interpreter, Kernel
from solvers.machine import llvm
from solvers.machine.layout import Address, Bytes, Floats, Ints, in_python
from solvers.machine.record import Record, entry
from solvers.machine.translate import call_kernel

_LANES = 4
_REVIEW = 64  # Evaluations from Python, between one reckoning of whether to compile and the next.


class Point(Record):
    """Where the matrices of one set of rows are evaluated. Whoever writes to it holds `lock`.

    Attributes:
        numbers: x, a weight for each row, p, and the constants of all groups.
        needed: for each row, whether it is wanted. Optional parts leave out those that are not.
    """

    numbers: Floats
    x: Floats
    weights: Floats
    p: Floats
    needed: Bytes

    def __init__(self, n: int, rows: int, parameters: int, groups: Sequence[Group]) -> None:
        super().__init__()
        self.lock = RLock()
        self.numbers = np.concatenate([np.zeros(n + rows + parameters), *(g.constants.ravel() for g in groups)])
        self.x, self.weights, self.p, _ = np.split(self.numbers, np.cumsum([n, rows, parameters]))
        self.needed = np.ones(rows, dtype=np.int8)
        self.sources: list[np.ndarray] = []  # For each group, where each input of each occurrence is in `numbers`.
        start = n + rows + parameters
        for group in groups:
            constants = start + np.arange(group.constants.size).reshape(group.constants.shape)
            self.sources.append(np.hstack([group.x, n + group.rows, n + rows + group.p, constants]).astype(np.int32))
            start += group.constants.size


class Part(Record):
    """One kernel's share of a matrix: for each occurrence, gather its inputs, run it, and add its outputs.

    The interpreter and machine code add in the same order, so their results are equal to the last bit.

    Attributes:
        sources, targets: occurrence by occurrence, where the inputs are in the point and the outputs in the entries.
        rows: likewise, the rows that it belongs to, if it is optional. Otherwise empty.
        code: the kernel's machine code, once it is compiled.
    """

    point: Point
    entries: Floats
    sources: Ints
    targets: Ints
    rows: Ints
    count: int
    inputs: int
    outputs: int
    rows_each: int
    code: Address
    work: Floats
    in_lane: Ints

    def __init__(self, kernel: Kernel, point: Point, sources: np.ndarray, optional_rows: np.ndarray | None) -> None:
        super().__init__()
        self.kernel, self.point, self.sources = kernel, point, sources
        self.count, self.inputs, self.outputs = len(sources), kernel.width, len(kernel.rows)
        self.rows = np.zeros(0, dtype=np.int32) if optional_rows is None else optional_rows
        self.rows_each = len(self.rows) // self.count
        self.lanes = _LANES if self.count >= _LANES else 1
        self._interpreters: dict[int, Interpreter] = {}

    def compile(self) -> None:
        if not self.code and (compiled := self.kernel.machine_code(self.lanes)):
            self.work, self.in_lane = np.zeros(compiled.size * self.lanes), np.zeros(self.lanes, dtype=np.int32)
            self.code = Address(compiled.address)
            self._interpreters.clear()

    def add(self) -> None:
        if self.code:
            self.add_compiled()
            return
        for occurrence in range(self.count):
            if self._is_needed(occurrence):
                self.add_interpreted()
                return

    @entry
    def add_compiled(self) -> None:
        filled = 0
        for occurrence in range(self.count):
            if self._is_needed(occurrence):
                self.in_lane[filled] = occurrence
                filled += 1
                if filled == len(self.in_lane):
                    self._add_lanes(filled)
                    filled = 0
        if filled:
            self._add_lanes(filled)

    @in_python
    def add_interpreted(self) -> None:
        if self.rows.size and not (needed := self.point.needed[self.rows]).all():
            sources, targets = self.sources.reshape(self.count, -1), self.targets.reshape(self.count, -1)
            for occurrence in np.flatnonzero(needed.reshape(self.count, -1).any(axis=1)).tolist():
                self._interpret(1, sources[occurrence], targets[occurrence])
        else:
            self._interpret(self.count, self.sources, self.targets)

    def _interpret(self, count: int, sources: np.ndarray, targets: np.ndarray) -> None:
        if count not in self._interpreters:
            self._interpreters[count] = Interpreter(self.kernel.function, count)
        interpreter = self._interpreters[count]
        self.point.numbers.take(sources, None, interpreter.inputs, "clip")
        interpreter.run()
        np.add.at(self.entries, targets, interpreter.outputs)

    def _add_lanes(self, filled: int) -> None:
        work, lanes, inputs, outputs = self.work, len(self.in_lane), self.inputs, self.outputs
        numbers, sources, entries, targets = self.point.numbers, self.sources, self.entries, self.targets
        for lane in range(filled):
            first = self.in_lane[lane] * inputs
            for k in range(inputs):
                work[k * lanes + lane] = numbers[sources[first + k]]
        call_kernel(self.code, work)
        for lane in range(filled):
            first = self.in_lane[lane] * outputs
            for k in range(outputs):
                entries[targets[first + k]] += work[(inputs + k) * lanes + lane]

    def _is_needed(self, occurrence: int) -> bool:
        for k in range(occurrence * self.rows_each, (occurrence + 1) * self.rows_each):
            if self.point.needed[self.rows[k]]:
                return True
        return self.rows_each == 0


class Matrix(Record):
    """A sparse matrix whose entries are sorted by row, then column. One of a single column has all its entries.

    Args:
        parts: each with the row and the column of every output of every occurrence.

    Attributes:
        latest: the entries as last evaluated.
        pointers: where each row begins among them.
    """

    parts: list[Part]
    latest: Floats
    rows: Ints
    columns: Ints
    pointers: Ints

    def __init__(
        self, point: Point, shape: tuple[int, int], parts: Sequence[tuple[Part, np.ndarray, np.ndarray]], dense: bool
    ) -> None:
        super().__init__()
        self.point, self.shape, self.parts = point, shape, [part for part, _, _ in parts]
        keys = [(rows.astype(np.int64) * shape[1] + columns).ravel() for _, rows, columns in parts]
        places = np.concatenate([np.zeros(0, dtype=np.int64), *keys])
        distinct, targets = (np.arange(shape[0]), places) if dense else np.unique(places, return_inverse=True)
        self.rows, self.columns = np.divmod(distinct, max(shape[1], 1))
        self.pointers = np.searchsorted(self.rows, np.arange(shape[0] + 1)).astype(np.int32)
        self.latest, self._evaluations = np.zeros(len(distinct)), 0
        start = 0
        for part, own in zip(self.parts, keys, strict=True):
            part.entries, part.targets = self.latest, targets[start : start + len(own)].astype(np.int32)
            start += len(own)

    def update(self) -> None:
        """Evaluate `latest` at the point as it stands."""
        self.latest[:] = 0.0
        for part in self.parts:
            part.add()

    def entries(
        self, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None, needed: np.ndarray | None = None
    ) -> np.ndarray:
        """The entries. Those that come from rows which `needed` marks as false may be incomplete."""
        point = self.point
        with point.lock:
            self._evaluations += 1
            if self._evaluations % _REVIEW == 0:
                compile_if_repaid([(self, self._evaluations)])
            point.x[:], point.p[:], point.needed[:] = x, p, True if needed is None else needed
            if weights is not None:
                point.weights[:] = weights
            self.latest.fill(0.0)
            for part in self.parts:
                if part.code:
                    part.add_compiled()
                else:
                    part.add_interpreted()
            return self.latest.copy()

    vector = entries

    def __call__(self, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None) -> sparse.csr_array:
        return sparse.csr_array((self.entries(x, p, weights), self.columns.copy(), self.pointers.copy()), self.shape)


def finite_or_zero(entries: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(entries), entries, 0.0)


def compile_if_repaid(uses: Sequence[tuple[Matrix, float]]) -> None:
    """Compile these matrices, if evaluating each so many times would take the interpreter longer than that."""
    waiting = [(part, count) for matrix, count in uses for part in matrix.parts if not part.code]
    kernels = {(part.kernel, part.lanes) for part, _ in waiting}
    cost = sum(kernel.seconds_to_compile(lanes) for kernel, lanes in kernels)
    # Few occurrences of an optional part are needed at a time.
    saving = sum(
        count * part.kernel.seconds_to_interpret(1 if part.rows_each else part.count) for part, count in waiting
    )
    if waiting and cost < saving and llvm.is_available():
        for part, _ in waiting:
            with part.point.lock:
                part.compile()


def evaluator_of(matrices: Sequence[Matrix]) -> str:
    """What runs their kernels: "machine code", "interpreter", or "mixed"."""
    compiled = {bool(part.code) for matrix in matrices for part in matrix.parts}
    return "mixed" if len(compiled) > 1 else "machine code" if True in compiled else "interpreter"
