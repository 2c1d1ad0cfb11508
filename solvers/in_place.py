"""Solve a Pyomo block the way Pyomo's own solvers do: values and duals go back into the model."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Suffix
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from solvers.errors import InputError, SolveError
from solvers.ipopt import backend
from solvers.nlp import Nlp
from solvers.solution import Solution
from solvers.solver import Solver

_CONDITIONS = {
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "iteration limit": TerminationCondition.maxIterations,
}
# Scaling is ours, and the linear solver is the one that Ipopt was built with.
_IGNORED = {"nlp_scaling_method", "linear_solver", "ma57_automatic_scaling", "halt_on_ampl_error"}


def solve_in_place(block: Any, options: Mapping[str, Any], load: bool) -> Any:
    if not load:
        raise InputError("The rto solver always loads its solution. Solve a clone to keep the model as it is.")
    nlp = Nlp.from_block(block)
    results = SolverResults()
    results.problem.number_of_variables, results.problem.number_of_constraints = nlp.n, nlp.m
    report = results.solver
    report.name = f"rto ({backend()})"
    try:
        solution = Solver(nlp, {name: value for name, value in options.items() if name not in _IGNORED}).solve(nlp.p)
    except SolveError as error:
        logging.getLogger("pyomo.solvers").warning("%s", error)
        report.status, report.message = SolverStatus.warning, str(error)
        found = (condition for words, condition in _CONDITIONS.items() if words in str(error))
        report.termination_condition = next(found, TerminationCondition.solverFailure)
        return results
    _load(block, solution)
    report.status, report.termination_condition = SolverStatus.ok, TerminationCondition.optimal
    report.message = "Optimal solution found" if solution.strict else "Optimal solution found; it may not be unique"
    report.iterations = solution.iterations
    return results


def _load(block: Any, solution: Solution) -> None:
    nlp, bounds = solution.nlp, solution.active.bounds
    for variable, value in zip(nlp.variables, np.clip(solution.x, *bounds.values[:, : nlp.n]).tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    multipliers = solution.multipliers
    # Pyomo's duals are the objective's derivatives in the bounds.
    duals = {
        "dual": (nlp.constraints, multipliers[nlp.n :]),
        "ipopt_zL_out": (nlp.variables, np.minimum(multipliers[: nlp.n], 0)),
        "ipopt_zU_out": (nlp.variables, np.maximum(multipliers[: nlp.n], 0)),
    }
    for name, (components, values) in duals.items():
        suffix = getattr(block, name, None)
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            suffix.update(zip(components, (-nlp.sign * values).tolist(), strict=True))
