"""Whether the equations match the unknowns, judged by which variable appears in which equation.

A largest matching pairs equations with variables. What can be reached by alternating paths from an unmatched variable
is underdetermined, and from an unmatched equation overdetermined (Dulmage and Mendelsohn 1958).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from rto.checks.findings import CAUTION, ERROR, Finding, counted
from rto.model.flowsheet import view_of
from rto.problems.degrees_of_freedom import Incidence, require_square
from rto.problems.program import Program
from solvers.errors import InputError


def counts(program: Program) -> dict[str, dict[str, int]]:
    """The size of each of the four problems, from that of the simulation."""
    view = view_of(program.flowsheet)
    rows, columns = _square_part(program)
    setpoints = len(view.setpoints)
    reconciled = setpoints + len(view.disturbances)
    # An equation among the inputs alone binds once those inputs are solved for.
    disturbances = set(map(id, view.disturbances))
    closures = sum(any(id(v) in disturbances for v in identify_variables(c.expr)) for c in program.closures)
    added = {
        "simulation": (0, 0),
        "optimization": (setpoints, 0),
        "reconciliation": (reconciled, closures),
        "estimation": (reconciled + len(view.parameters), len(program.closures)),
    }
    sizes = {problem: (len(columns) + more, len(rows) + extra) for problem, (more, extra) in added.items()}
    return {problem: {"variables": n, "equations": m, "freedom": n - m} for problem, (n, m) in sizes.items()}


def is_balances_only(program: Program, *, is_measured: bool) -> bool:
    """Whether it is meant for reconciliation alone, where readings take the place of the equations that it lacks."""
    view = view_of(program.flowsheet)
    if view.setpoints or view.objective is not None or (not is_measured and (view.disturbances or view.parameters)):
        return False
    rows, columns = _square_part(program)
    return Incidence(program.nlp, rows, columns).rank == len(rows) < len(columns)


def check_unmeasured_balances(program: Program) -> Finding:
    rows, columns = _square_part(program)
    loose, _ = Incidence(program.nlp, rows, columns).unmatched()
    problem = f"These variables are {counted(len(columns) - len(rows), 'equation')} short"
    advice = "That suits reconciliation: check an rto.Case with the sensors. To simulate, add an equation or fix one."
    return Finding("degrees-of-freedom", CAUTION, problem, loose, advice)


def check_structure(program: Program) -> Iterator[Finding]:
    """The under- and overdetermined parts of a simulation."""
    rows, columns = _square_part(program)
    incidence = Incidence(program.nlp, rows, columns)
    rank = incidence.rank
    if rank == len(rows) == len(columns):
        return

    loose, tight = incidence.unmatched()
    check = "singularity" if len(rows) == len(columns) else "degrees-of-freedom"
    start = "The counts match, but the structure is singular. " if check == "singularity" else ""
    if loose:
        yield Finding(
            check,
            ERROR,
            f"{start}These variables are {counted(len(columns) - rank, 'equation')} short",
            loose,
            "Add the missing equation, or fix one of them, or declare it a setpoint, disturbance or parameter.",
        )
    if tight and not loose and _is_accepted(program):
        problem = f"These have {counted(len(rows) - rank, 'equation')} too many, though they agree"
        yield Finding(check, CAUTION, problem, tight, "Remove the one that follows from the others.")
    elif tight:
        problem = f"{start}These have {counted(len(rows) - rank, 'equation')} too many for their unknowns"
        yield Finding(check, ERROR, problem, tight, "Remove one, or unfix a variable that they should determine.")


def check_inputs(program: Program) -> Iterator[Finding]:
    """Inputs that lack a value, lie outside their bounds or act on nothing."""
    nlp, view, name = program.nlp, view_of(program.flowsheet), program.names.of
    if missing := tuple(name(nlp.parameters[i]) for i in np.flatnonzero(nlp.required & ~np.isfinite(nlp.p))):
        yield Finding("equations", ERROR, "These are given, but have no value", missing, "Write fix(value).")

    for warning in view.warnings():
        problem, _, advice = warning.rpartition(". ")
        yield Finding("equations", CAUTION, f"{problem}.", (), advice)

    economics = [limit.expr for limit in view.limits] + [view.objective]
    used = {id(nlp.parameters[i]) for i in np.flatnonzero(nlp.required)}
    for expression in (e for e in [*economics, *program.closure_sides] if hasattr(e, "is_expression_type")):
        used.update(map(id, [*identify_variables(expression), *identify_mutable_parameters(expression)]))
    others = [*view.disturbances, *view.parameters]
    for severity, role, inputs in ((ERROR, "setpoints", view.setpoints), (CAUTION, "inputs", others)):
        if idle := tuple(name(c) for c in inputs if id(c) not in used):
            problem = f"These {role} appear in no equation, limit or objective"
            yield Finding("equations", severity, problem, idle, "Use them in the model, or take them off the list.")

    declared = [v for v in (*view.setpoints, *others) if v.is_variable_type() and v.value is not None]
    outside = [v for v in declared if (v.has_lb() and v.value < v.lb) or (v.has_ub() and v.value > v.ub)]
    if outside:
        names = tuple(map(name, outside))
        advice = "Correct the value or the bound: a fit could never return the given value."
        yield Finding("initialization", ERROR, "These inputs lie outside their own bounds", names, advice)


def _square_part(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """The equations, and the variables that their bounds do not already settle."""
    nlp = program.nlp
    lower, upper = nlp.bounds(nlp.p)
    return np.flatnonzero((lower == upper)[nlp.n :]), np.flatnonzero((lower != upper)[: nlp.n])


def _is_accepted(program: Program) -> bool:
    try:
        require_square(program)
    except InputError:
        return False
    return True
