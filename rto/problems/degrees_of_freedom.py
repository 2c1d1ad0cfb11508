"""Check that the equations determine the variables that they are meant to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from rto.model.flowsheet import view_of
from rto.problems.matching import matched_rows
from rto.problems.program import Program
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import declared_sizes, scaling_at
from solvers.errors import InputError, SolveError, listing
from solvers.newton.active_set import Override
from solvers.sensitivity import Linearization
from solvers.solution import Solution
from solvers.solver import Solver

_REPEATED = 1e-12  # Of an equation's largest term: what may be left of a residual that the other equations explain.


class Incidence:
    """Which of these variables (columns) appears in which of these equations (rows), and the structural `rank`."""

    def __init__(self, nlp: Nlp, rows: np.ndarray, columns: np.ndarray) -> None:
        pattern = nlp.rows.jacobian
        whole = sparse.csr_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), pattern.shape)
        self._nlp, self._rows, self._columns, self._matrix = nlp, rows, columns, whole[rows][:, columns]
        self._matched = matched_rows(self._matrix) if self._matrix.nnz else np.full(len(columns), -1)
        self.rank = int(np.count_nonzero(self._matched >= 0))

    def overdetermined(self) -> np.ndarray:
        """The surplus equations and all those that they rest on, if every variable has its equation."""
        count, entries = len(self._rows), self._matrix.tocoo()
        surplus = np.setdiff1d(np.arange(count), self._matched)
        rests_on = sparse.csr_matrix((entries.data, (entries.row, self._matched[entries.col])), (count, count))
        return self._rows[np.isfinite(dijkstra(rests_on, indices=surplus, min_only=True))]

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
    if rank == len(columns) == len(rows):
        return
    if rank == len(columns) and (
        _repeat_everywhere(program, incidence.overdetermined(), columns)
        or _repeat_at_steady_state(program, independent)
    ):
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


def _repeat_everywhere(program: Program, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the surplus among these equations are sums of the others, as an overall balance is of the units'.

    Then one Newton step can meet them all, from any point and at any inputs. So this needs no steady state.
    """
    nlp, view, rng = program.nlp, view_of(program.flowsheet), np.random.default_rng(0)
    inputs = (nlp.position.get(id(given)) for given in (*view.setpoints, *view.disturbances, *view.parameters))
    moved = np.union1d(np.arange(nlp.n), [place for place in inputs if place is not None]).astype(int)
    point = np.concatenate([np.nan_to_num(nlp.x, nan=1.0), nlp.p])
    point[moved] = np.where(point[moved] == 0, 1.0, point[moved]) * rng.uniform(0.9, 1.0, len(moved))
    x, p = np.split(point, [nlp.n])
    with np.errstate(all="ignore"):
        size = scaling_at(nlp, x, p, declared_sizes(nlp)).items
        values, targets = nlp.rows.values.vector(x, p)[rows], nlp.bounds(p)[0, nlp.n + rows]
        weights = 1 / np.maximum(size[nlp.n + rows], np.maximum(np.abs(values), np.abs(targets)))
        residual = weights * (values - targets)
        slopes = sparse.diags_array(weights) @ nlp.rows.jacobian(x, p)[rows] @ sparse.diags_array(size[: nlp.n])
    slopes = slopes[:, np.intersect1d(columns, nlp.rows.jacobian.columns[np.isin(nlp.rows.jacobian.rows, rows)])]
    if not (slopes.shape[1] and np.isfinite(residual).all() and np.isfinite(slopes.data).all()):
        return False
    # What the least-squares step leaves, from the augmented system. The shift keeps the pattern regular.
    shift = -1e-30 * sparse.eye_array(slopes.shape[1])
    augmented = sparse.block_array([[sparse.eye_array(len(rows)), slopes], [slopes.T, shift]], format="csc")
    try:
        left = splu(augmented).solve(np.pad(residual, (0, slopes.shape[1])))[: len(rows)]
    except RuntimeError:
        return False
    return bool(np.abs(left).max() < _REPEATED)


def _repeat_at_steady_state(program: Program, independent: Sequence[int]) -> bool:
    """Whether the surplus equations follow from the others where those are met, and as the inputs move from there."""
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
