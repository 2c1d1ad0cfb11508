"""Simulations and optimizations as studies. A chunk is solved and tabulated in whole arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyomo.core import Expression, Param, Var

from rto.batch.study import FAILED, OK, VERDICT, Study, numbers
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.labels import Labels, labels_of
from rto.model.names import Reference, several
from rto.model.snapshot import as_built
from rto.problems.input_bounds import outside_bounds
from rto.problems.optimization import Optimization, active_items, economics_of, label
from rto.problems.program import Quantities
from rto.problems.result import OBJECTIVE
from rto.problems.simulation import Simulation, program_of
from rto.sweeps.extrapolation import Trend
from solvers.compile.components import symbols_in
from solvers.compile.nlp import Nlp
from solvers.discrete.choice import ChoiceSolver, Chosen
from solvers.errors import InputError, Notice, SolveError, listing
from solvers.newton.active_set import ActiveSet, Override
from solvers.solution import Solution
from solvers.solver import Solver

MOST_DEFAULT_OUTPUTS = 2000
_ITEMS_IN_A_CHUNK = 2**18  # Variables and constraints, over all its points: a fraction of a second's work.
_WORTH_GUESSING = 120  # Variables and constraints. With fewer, a Newton step costs less than a guess.
_PAUSE = 8  # Points that are solved singly where machine code could not take even one.
_NOT_UNIQUE = "The solution may not be unique."
_TOO_LARGE = Notice(
    "outputs-left-out", "The model is too large to record every variable. Name those that you want in outputs."
)

# The active set of an optimum, which many points share; the solution if it calls for a remark; or the failure.
Outcome = ActiveSet | Solution | SolveError


class ProblemStudy(Study):
    """Args:
    problem: what to solve. It is left as it was.
    outputs: the variables and named expressions to record, besides the objective and an optimum's setpoints.
    """

    def __init__(self, problem: Simulation | Optimization, outputs: Iterable[Reference] | None = None) -> None:
        self.title = type(problem).__name__.lower()
        self._program = program = economics_of(problem) if isinstance(problem, Optimization) else program_of(problem)
        nlp = program.nlp
        self._optimizes = isinstance(problem, Optimization)
        self.warnings = tuple(program.snapshot.warnings())
        self._outputs = self._chosen(outputs)
        self._rows: list[tuple[int, ...]] = []
        self._points = 0
        self.most_points = min(max(_ITEMS_IN_A_CHUNK // (nlp.n + nlp.m + len(self._outputs) // 8 + 1), 8), 4096)

    @property
    def flowsheet(self) -> Flowsheet:
        return self._program.flowsheet

    @property
    def _solver(self) -> Solver:
        return self._program.solver

    def prepare(self, points: pd.DataFrame) -> pd.DataFrame:
        self._rows, self._points = [self._program.rows(name) for name in points.columns], len(points)
        owners: dict[int, str] = {}
        for name, rows in zip(points.columns, self._rows, strict=True):
            numbers(points, name)
            for row in rows:
                if owners.setdefault(row, name) != name:
                    raise InputError(f"The columns {owners[row]} and {name} set the same thing. Keep one.")
        self._outputs = {name: output for name, output in self._outputs.items() if name not in points}
        return points

    def labels(self) -> Labels:
        return labels_of(self.flowsheet)

    def main_outputs(self, outputs: Sequence[str]) -> list[str]:
        chosen = {OBJECTIVE, *self.flowsheet.setpoints}
        return [name for name in outputs if name in chosen] if self._optimizes else super().main_outputs(outputs)

    def settings(self) -> Mapping[str, Any]:
        return {"model": self._program, "outputs": list(self._outputs)}

    def settings_in_v1(self) -> Mapping[str, Any]:
        now = self._program.nlp
        with as_built(self.flowsheet):  # Compiled as it was then: each limit in Pyomo's form, and no unused data.
            inside = set(map(id, self._program.names.members(Var, Param)))
            given = [c for c in now.parameters if id(c) in inside or c.model() is self._program.extra]
            free = [c for c in self._program.snapshot.setpoints if self._program.item(c) is not None]
            nlp = Nlp(
                now.constraints, now.objective, free=free, fixed=given, name=now.name, bounds=self._program.bounds
            )
        compiled = [list(map(nlp.name, nlp.variables)), nlp.p, nlp.x, nlp.bounds(nlp.p)]
        # By default it recorded only what it could evaluate, which was nothing that read unused data.
        unused = {id(symbol) for symbol in now.parameters if id(symbol) not in nlp.position}
        lacking = {name for name, c in self._outputs.items() if not unused.isdisjoint(map(id, symbols_in(c)))}
        return {"model": [self.flowsheet, compiled], "outputs": [name for name in self._outputs if name not in lacking]}

    def run(self, points: pd.DataFrame) -> pa.Table:
        nlp = self._solver.nlp
        size = len(nlp.p)
        values = points.to_numpy(dtype=float)
        parameters, entries, columns = np.tile(nlp.p, (len(points), 1)), [], []
        for column, rows in enumerate(self._rows):
            for row in rows:
                if row < size:
                    parameters[:, row] = values[:, column]
                else:
                    entries.append(row - size)
                    columns.append(column)
        trend = Trend(values) if nlp.n + nlp.m > _WORTH_GUESSING else None
        with _starting_afresh(self._solver, self._start):
            xs, outcomes = self._solve_each(parameters, np.array(entries, dtype=int), values[:, columns], trend)
        return self._tabulate(xs, parameters, outcomes)

    def _solve_each(
        self, parameters: np.ndarray, entries: np.ndarray, bounds: np.ndarray, trend: Trend | None
    ) -> tuple[np.ndarray, list]:
        """A row of variables for each point, and its outcome."""
        solver, override = self._solver, None
        ys = np.full((len(parameters), solver.nlp.n + solver.nlp.m), np.nan)
        outcomes: list[Outcome] = []
        moves = np.r_[entries.size > 0, (bounds[1:] != bounds[:-1]).any(axis=1)].tolist()
        # Machine code goes from point to point by itself, unless each needs something of ours.
        is_plain = not (trend or entries.size or self._program.curves or isinstance(solver, ChoiceSolver))
        resume = 0 if is_plain else len(parameters)
        while (i := len(outcomes)) < len(parameters):
            if i >= resume and solver.last:
                count = solver.correct_each(parameters[i:], ys[i:])
                outcomes += [solver.last.active] * count
                resume = i + (count + 1 if count else _PAUSE)
                continue
            if moves[i]:
                override = Override(entries, bounds[i])
            try:
                solution = solver.solve(parameters[i], start=trend.start(ys[:i]) if trend else None, override=override)
            except SolveError as error:
                outcomes.append(error.with_traceback(None))
            else:
                ys[i] = solution.y
                outcomes.append(solution if self._remarks(solution) else solution.active)
                if trend:
                    trend.add(i, solution)
        return ys[:, : solver.nlp.n], outcomes

    def _tabulate(self, xs: np.ndarray, ps: np.ndarray, outcomes: list[Outcome]) -> pa.Table:
        _, firsts, kinds = np.unique(np.fromiter(map(id, outcomes), np.uint64), return_index=True, return_inverse=True)
        status, reason, active = zip(*(self._verdict(outcomes[i]) for i in firsts), strict=True)
        table = {
            name: pa.array(texts).take(kinds) for name, texts in zip(VERDICT, (status, reason, active), strict=True)
        }
        solved = (np.array(status) == OK)[kinds]
        values = np.where(solved, self._reader.values_many(xs, ps).T, np.nan)
        outside = self._program.input_bounds.broken(ps)
        if outside.any():
            names = np.array([self._program.nlp.name(symbol) for symbol in self._program.nlp.parameters])
            table["reason"] = _joined(table["reason"], _worded(names, outside.T, outside_bounds))
        if len(limits := values[len(self._outputs) :]):
            table |= self._limit_columns(table, *np.split(limits, 3))
        return pa.table(table | dict(zip(self._outputs, values, strict=False)))

    def _verdict(self, outcome: Outcome) -> tuple[str, str, str]:
        if isinstance(outcome, SolveError):
            return FAILED, str(outcome), ""
        active, remark = (
            (outcome.active, " ".join(self._remarks(outcome))) if isinstance(outcome, Solution) else (outcome, "")
        )
        items: list[int] = active_items(self.flowsheet, active).tolist() if self._optimizes else []
        return OK, remark, ", ".join(label(self._solver.nlp, item, active) for item in items)

    def _remarks(self, solution: Solution) -> list[str]:
        remarks: list[str] = [] if solution.strict else [_NOT_UNIQUE]
        if isinstance(solution, Chosen):
            remarks += solution.doubts()
        return remarks + self._program.at_edges(solution)

    def _limit_columns(self, table: dict[str, Any], lower: np.ndarray, value: np.ndarray, upper: np.ndarray) -> dict:
        """Limits do not bind a simulation, so those that it reaches count as active, and exceeding one is a remark."""
        excess = np.maximum(lower - value, value - upper) / np.maximum(np.abs(value), 1e-2)
        names = np.array(self.flowsheet.limits)
        remark = _worded(names, excess > 1e-8, lambda exceeded: f"Limits broken: {listing(exceeded)}.")
        return {"reason": _joined(table["reason"], remark), "active": _worded(names, excess > -1e-8, ", ".join)}

    @cached_property
    def _start(self) -> Solution | None:
        """The solution at the model's own values, from which every chunk sets out."""
        self._solver.expect(self._points)
        with _starting_afresh(self._solver, None), suppress(SolveError, InputError):
            return self._solver.solve(self._solver.nlp.p.copy())
        return None

    @cached_property
    def _reader(self) -> Quantities:
        ranges = [] if self._optimizes else self._program.snapshot.limit_ranges()
        lower = [-math.inf if low is None else low for low, _, _ in ranges]
        upper = [math.inf if high is None else high for _, _, high in ranges]
        bodies = (body for _, body, _ in ranges)
        return Quantities(self._solver.nlp, [*self._outputs.values(), *lower, *bodies, *upper])

    def _chosen(self, outputs: Iterable[Reference] | None) -> dict[str, Any]:
        view, program = view_of(self.flowsheet), self._program
        names, nlp = program.names, program.nlp
        if outputs is not None:
            others = names.expand([o for o in several(outputs) if not (isinstance(o, str) and o == OBJECTIVE)])
            nlp.read(others, lambda row: names.of(others[row]))
        elif nlp.n + len(expressions := list(names.members(Expression))) > MOST_DEFAULT_OUTPUTS:
            others = []
            self.warnings += (_TOO_LARGE,)
        else:
            others = [*view.setpoints, *nlp.variables, *filter(program.compiles, expressions)]
        chosen = {} if view.objective is None else {OBJECTIVE: view.objective}
        for component in [*(view.setpoints if self._optimizes else []), *others]:
            name = names.of(component)
            taken = name in (*VERDICT, "point") or chosen.get(name, component) is not component
            chosen[f"{name} (model)" if taken else name] = component
        return chosen


def _worded(names: np.ndarray, flags: np.ndarray, words: Callable[[list[str]], str]) -> pa.Array:
    """For each column of flags, the words about the names that it marks. Each pattern is worded only once."""
    names, flags = names[flags.any(axis=1)], flags[flags.any(axis=1)]
    if not len(names):
        return pa.array([""] * flags.shape[1])
    kinds, which = np.unique(flags, axis=1, return_inverse=True)
    return pa.array([str(words(names[kind].tolist())) if kind.any() else "" for kind in kinds.T]).take(which.ravel())


def _joined(first: pa.Array, second: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.binary_join_element_wise(first, second, " "))


@contextmanager
def _starting_afresh(solver: Solver, start: Solution | None) -> Iterator[None]:
    """Hide the solver's earlier solutions, and give them back afterwards."""
    kept = solver.last, solver.first
    solver.last = solver.first = start
    try:
        yield
    finally:
        solver.last, solver.first = kept
