"""Check that the equations determine the variables that they are meant to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rto.problems.matching import structural_rank
from rto.problems.program import Program
from solvers.active_set import Override
from solvers.errors import InputError, SolveError, listing
from solvers.sensitivity import Linearization
from solvers.solver import Solver


def require_square(program: Program, independent: Sequence[int] = ()) -> None:
    """Raise unless the equations settle all variables once the `independent` ones are given."""
    nlp = program.nlp
    lower, upper = nlp.bounds(nlp.p)
    equal = lower == upper
    rows, columns = np.flatnonzero(equal[nlp.n :]), np.setdiff1d(np.flatnonzero(~equal[: nlp.n]), independent)
    pattern = nlp.rows.jacobian
    incidence = sparse.csr_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), pattern.shape)
    incidence = incidence[rows][:, columns]
    rank = structural_rank(incidence) if incidence.nnz else 0
    if rank == len(columns) and (rank == len(rows) or _surplus_is_dependent(program, independent)):
        return

    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    equations, variables = dulmage_mendelsohn(sparse.coo_matrix(incidence))
    message = (
        f"Wrong degrees of freedom: with setpoints, disturbances and parameters given, {len(rows)} equations "
        f"are left for {len(columns)} variables."
    )
    if loose := [nlp.item_name(columns[j]) for j in (*variables.unmatched, *variables.underconstrained)]:
        message += (
            f" {len(columns) - rank} too few equations determine {listing(loose, 12)}: add the missing equation, "
            "or fix a variable or declare it a setpoint, disturbance or parameter."
        )
    if tight := [nlp.item_name(nlp.n + rows[i]) for i in (*equations.unmatched, *equations.overconstrained)]:
        message += f" {len(rows) - rank} too many are among {listing(tight, 12)}: remove one, or unfix a variable."
    raise InputError(message)


def _surplus_is_dependent(program: Program, independent: Sequence[int]) -> bool:
    """Whether the surplus equations follow from the others, as an overall balance does from those of the units."""
    nlp, flowsheet = program.nlp, program.flowsheet
    limits = [item for limit in flowsheet._limits if (item := program.item(limit)) is not None]
    bounds = {entry: nlp.x[item] for item in independent for entry in nlp.entries(item)}
    bounds |= {entry: side for item in limits for entry, side in zip(nlp.entries(item), (-np.inf, np.inf), strict=True)}
    try:
        linear = Linearization(Solver(nlp).solve(nlp.p, override=Override.of(bounds)))
        inputs = [*flowsheet._setpoints, *flowsheet._disturbances, *flowsheet._parameters]
        moved = [c for c in inputs if program.item(c) is None or program.item(c) in independent]
        linear.derivative(linear.unit_changes([program.rows(component) for component in moved]))
    except SolveError:
        return False
    return True
