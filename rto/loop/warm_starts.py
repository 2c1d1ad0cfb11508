"""A solver's warm start as plain arrays, so that a run can begin afresh or resume from a file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rto.fitting.least_squares import LeastSquares
from rto.problems.program import Program
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling
from solvers.newton.active_set import Bounds, Override, overridden
from solvers.solution import Solution
from solvers.solver import Solver


def freeze(solution: Solution | None) -> dict[str, Any] | None:
    if solution is None:
        return None
    bounds = solution.active.bounds
    return {
        "p": solution.p,
        "y": solution.y,
        "side": solution.active.side,
        "bounds": bounds.values,
        "sizes": bounds.scaling.items,
        "objective size": bounds.scaling.objective,
        "override": bounds.override and [bounds.override.entries, bounds.override.values],
        "route": solution.route,
        "strict": solution.strict,
    }


def thaw(nlp: Nlp, frozen: Mapping[str, Any] | None) -> Solution | None:
    if frozen is None:
        return None
    override = Override(*frozen["override"]) if frozen["override"] else None
    p = np.concatenate([frozen["p"], nlp.p[len(frozen["p"]) :]])  # Version 1 had none of the spare data.
    scaling = Scaling(frozen["sizes"], frozen["objective size"])
    bounds = Bounds(nlp.n, frozen["bounds"], scaling, override, overridden(nlp.bounds(p), override))
    active = bounds.active_set(frozen["side"])
    return Solution(nlp, p, frozen["y"], active, frozen["route"], 0, frozen["strict"])


def restart(solver: Solver, first: Solution | None, last: Solution | None) -> None:
    """Make a solver forget all but these two starts. They are rebuilt, so that no cached factorization applies."""
    solver.first, solver.last = rebuilt(first), rebuilt(last)


@contextmanager
def borrowed(solver: Solver, start: Solution | None) -> Iterator[None]:
    """Solve something else from this start, and leave the solver with the starts that it had."""
    before = solver.first, solver.last
    solver.first = solver.last = start
    try:
        yield
    finally:
        solver.first, solver.last = before


def rebuilt(solution: Solution | None) -> Solution | None:
    if solution is None:
        return None
    old = solution.active.bounds
    bounds = old.scaled(replace(old.scaling))
    return replace(solution, active=bounds.active_set(solution.active.side))


class WarmStarts:
    """Those of several problems. `reset` returns to what they were when this was made."""

    def __init__(self, programs: Iterable[Program]) -> None:
        unique = list({id(program): program for program in programs}.values())
        self._solvers = [program.solver for program in unique]
        self._anchors = [solver.last for solver in self._solvers]
        self._patterns = [
            (fit.classifier, dict(fit.classifier.known)) for fit in unique if isinstance(fit, LeastSquares)
        ]
        self.problems = [solver.nlp for solver in self._solvers]

    def reset(self) -> None:
        for solver, anchor in zip(self._solvers, self._anchors, strict=True):
            restart(solver, anchor, anchor)
        for patterns, known in self._patterns:
            patterns.known = dict(known)

    def expect(self, solves: int) -> None:
        for solver in self._solvers:
            solver.expect(solves)

    def state(self) -> list[list[Any]]:
        return [[freeze(solver.first), freeze(solver.last)] for solver in self._solvers]

    def restore(self, state: Iterable[Iterable[Any]]) -> None:
        for solver, starts in zip(self._solvers, state, strict=True):
            restart(solver, *(thaw(solver.nlp, start) for start in starts))
