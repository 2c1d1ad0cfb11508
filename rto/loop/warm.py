"""A solver's warm start as plain arrays, so that a run can begin afresh or resume from a file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from solvers.active_set import Bounds, Override
from solvers.nlp import Nlp
from solvers.scaling import Scaling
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
    bounds = Bounds(nlp.n, frozen["bounds"], Scaling(frozen["sizes"], frozen["objective size"]), override)
    active = bounds.active_set(frozen["side"])
    return Solution(nlp, frozen["p"], frozen["y"], active, frozen["route"], 0, frozen["strict"])


def restart(solver: Solver, first: Solution | None, last: Solution | None) -> None:
    """Make a solver forget all but these two starts. They are rebuilt, so that no cached factorization applies."""
    solver._first = thaw(solver.nlp, freeze(first))
    solver.last = thaw(solver.nlp, freeze(last))
