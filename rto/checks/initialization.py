"""Whether a flowsheet solves from its own initial values, and if not, why."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rto.checks.findings import CAUTION, ERROR, Finding
from rto.problems.program import Program
from solvers.compile.scaling import declared_sizes, scaling_at
from solvers.errors import SolveError, listing
from solvers.newton.active_set import Override
from solvers.solution import Solution


def check_start(program: Program) -> Iterator[Finding]:
    """What is wrong with the initial values, whether or not the solver copes."""
    nlp = program.nlp
    if unset := tuple(map(nlp.item_name, np.flatnonzero(np.isnan(nlp.x)).tolist())):
        problem = "These variables have no initial value, so they start at 1"
        yield Finding("initialization", CAUTION, problem, unset, "Give each a typical value with initialize=.")
    start = np.clip(np.nan_to_num(nlp.x, nan=1.0), *nlp.bounds(nlp.p)[:, : nlp.n])
    undefined = np.flatnonzero(~np.isfinite(nlp.rows.values.vector(start, nlp.p)[:-1]))
    if names := tuple(nlp.item_name(nlp.n + row) for row in undefined.tolist()):
        problem = "These equations cannot be evaluated at the initial values"
        advice = (
            "Start and bound their variables away from a zero divisor, and from a logarithm or root of zero or less."
        )
        yield Finding("initialization", CAUTION, problem, names, advice)


def explain_failure(program: Program, error: SolveError) -> Finding:
    """Say why the simulation found no solution, as far as can be told."""
    nlp = program.nlp
    lower, upper = nlp.bounds(nlp.p)
    bounded = np.flatnonzero((lower != upper) & (np.isfinite(lower) | np.isfinite(upper))).tolist()
    lifted = {entry: side for i in bounded for entry, side in zip(nlp.entries(i), (-np.inf, np.inf), strict=True)}
    try:
        free = program.solver.solve(nlp.p, override=Override.of(lifted)) if lifted else None
    except SolveError:
        free = None
    if free is not None:
        values = np.concatenate([free.x, free.rows[:-1]])
        if beyond := np.flatnonzero((lower != upper) & ((values < lower) | (values > upper))).tolist():
            return Finding(
                "initialization",
                ERROR,
                "The simulation fails. The equations have a solution, but it lies beyond the bounds of",
                tuple(map(nlp.item_name, beyond)),
                f"It has {listing(f'{nlp.item_name(i)} = {values[i]:.6g}' for i in beyond)}. If that can happen, widen "
                "the bound, or declare it under limits=. If not, look at the inputs and the signs in the equations.",
            )
    worst = tuple(error.worst_constraints)
    advice = "Check these equations and their inputs, and start their variables nearer to the answer."
    if risky := _may_be_undefined(program):
        advice += f" IDAES's diagnostics find that the bounds allow an undefined value in {listing(risky)}."
    reason = str(error).partition(". ")[0].removeprefix("No solution: ")
    problem = f"The simulation fails from the initial values: {reason}."
    return Finding("initialization", ERROR, f"{problem} Furthest from being met" if worst else problem, worst, advice)


def check_solution(program: Program, solution: Solution) -> Iterator[Finding]:
    """Whether the steady state is the only one in its neighbourhood, and its inputs agree."""
    if not solution.strict:
        variables, equations = _null_space(program, solution)
        yield Finding(
            "singularity",
            ERROR,
            "The Jacobian is singular at the steady state, which leaves undetermined",
            variables,
            f"Look for an equation that repeats others, or vanishes at zero flow, among {listing(equations, 12)}.",
        )
    for warning in program.broken_closures(solution):
        yield Finding("initialization", ERROR, warning, (), "Correct the values of these inputs.")


def _null_space(program: Program, solution: Solution) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The variables that the equations leave free, and the equations that repeat each other, by inverse iteration."""
    nlp, x, p = program.nlp, solution.x, solution.p
    size = scaling_at(nlp, x, p, declared_sizes(nlp)).items
    jacobian = (
        sparse.diags_array(1 / size[nlp.n :]) @ nlp.rows.jacobian(x, p)[: nlp.m] @ sparse.diags_array(size[: nlp.n])
    )
    jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)
    shifts = [sign * 1e-8 * sparse.eye_array(count) for sign, count in ((1, nlp.n), (-1, nlp.m))]
    factors = splu(sparse.block_array([[shifts[0], jacobian.T], [jacobian, shifts[1]]], format="csc"))
    direction = np.random.default_rng(0).normal(size=nlp.n + nlp.m)
    for _ in range(4):
        direction = factors.solve(direction / np.abs(direction).max())

    def largest(start: int, stop: int) -> tuple[str, ...]:
        part = np.abs(direction[start:stop])
        order = np.argsort(-part, kind="stable")[: np.count_nonzero(part > 1e-3 * part.max(initial=0.0))]
        return tuple(nlp.item_name(start + i) for i in order)

    return largest(0, nlp.n), largest(nlp.n, nlp.n + nlp.m)


def _may_be_undefined(program: Program) -> list[str]:
    """The equations in which IDAES's toolbox sees a risk. It is slow to import, so only its own users get this."""
    if "idaes.core" not in sys.modules:
        return []
    from idaes.core.util import DiagnosticsToolbox

    report = io.StringIO()
    DiagnosticsToolbox(program.flowsheet.block).display_potential_evaluation_errors(report)
    risky = {line.strip().partition(": ")[0] for line in report.getvalue().splitlines()}
    return [program.names.of(c) for c in program.nlp.constraints if c.name in risky]
