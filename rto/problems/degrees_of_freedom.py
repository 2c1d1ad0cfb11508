"""Check that the equations determine the variables that they are meant to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rto.model.flowsheet import view_of
from rto.problems.matching import structural_rank
from rto.problems.program import Program
from solvers.compile.nlp import Nlp
from solvers.errors import InputError, SolveError, listing
from solvers.newton.active_set import Override
from solvers.sensitivity import Linearization
from solvers.solution import Solution
from solvers.solver import Solver


class Incidence:
    """Which of these variables (columns) appears in which of these equations (rows), and the structural `rank`."""

    def __init__(self, nlp: Nlp, rows: np.ndarray, columns: np.ndarray) -> None:
        pattern = nlp.rows.jacobian
        whole = sparse.csr_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), pattern.shape)
        self._nlp, self._rows, self._columns, self._matrix = nlp, rows, columns, whole[rows][:, columns]
        self.rank = structural_rank(self._matrix) if self._matrix.nnz else 0

    def unmatched(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The underdetermined variables and the overdetermined equations, by Dulmage and Mendelsohn's partition."""
        from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

        nlp, (equations, variables) = self._nlp, dulmage_mendelsohn(sparse.coo_matrix(self._matrix))
        return (
            tuple(nlp.item_name(self._columns[j]) for j in (*variables.unmatched, *variables.underconstrained)),
            tuple(nlp.item_name(nlp.n + self._rows[i]) for i in (*equations.unmatched, *equations.overconstrained)),
        )


def require_square(program: Program, independent: Sequence[int] = ()) -> None:
    """Raise unless the equations settle all variables once the `independent` ones are given."""
    nlp = program.nlp
    lower, upper = nlp.bounds(nlp.p)
    equal = lower == upper
    rows, columns = np.flatnonzero(equal[nlp.n :]), np.setdiff1d(np.flatnonzero(~equal[: nlp.n]), independent)
    incidence = Incidence(nlp, rows, columns)
    rank = incidence.rank
    if rank == len(columns) and (rank == len(rows) or _surplus_is_dependent(program, independent)):
        return

    loose, tight = incidence.unmatched()
    message = (
        f"Wrong degrees of freedom: with setpoints, disturbances and parameters given, {len(rows)} equations "
        f"are left for {len(columns)} variables."
    )
    if loose:
        message += (
            f" {len(columns) - rank} too few equations determine {listing(loose, 12)}: add the missing equation, "
            "or fix a variable or declare it a setpoint, disturbance or parameter."
        )
    if tight:
        message += f" {len(rows) - rank} too many are among {listing(tight, 12)}: remove one, or unfix a variable."
    if tight and not loose:
        message += " If they only repeat the others, give initial values from which a steady state can be found."
    raise InputError(message)


def _surplus_is_dependent(program: Program, independent: Sequence[int]) -> bool:
    """Whether the surplus equations follow from the others, as an overall balance does from those of the units."""
    nlp, view = program.nlp, view_of(program.flowsheet)
    limits = [item for limit in view.limits if (item := program.item(limit)) is not None]
    lifted = {entry: side for item in limits for entry, side in zip(nlp.entries(item), (-np.inf, np.inf), strict=True)}
    solver = Solver(nlp)

    def held_at(x: np.ndarray) -> Solution:
        held = {entry: x[item] for item in independent for entry in nlp.entries(item)}
        return solver.solve(nlp.p, override=Override.of(held | lifted))

    try:
        try:
            linear = Linearization(held_at(nlp.x))
        except SolveError:  # The initial values may be far from any steady state.
            linear = Linearization(held_at(solver.solve(nlp.p).x))
        inputs = [*view.setpoints, *view.disturbances, *view.parameters]
        moved = [c for c in inputs if program.item(c) is None or program.item(c) in independent]
        linear.derivative(linear.unit_changes([program.rows(component) for component in moved]))
    except SolveError:
        return False
    return True
