"""Solve a Pyomo block the way Pyomo's own solvers do: values and duals go back into the model."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Objective, Suffix, SymbolMap, maximize, minimize
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from solvers.compile.nlp import Nlp
from solvers.compile.types import Component
from solvers.errors import InputError, SolveError
from solvers.ipopt import backend
from solvers.margins import margin_notices
from solvers.options import typed_options
from solvers.solution import Solution
from solvers.solver import Solver

_CONDITIONS = {
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "iteration-limit": TerminationCondition.maxIterations,
    "time-limit": TerminationCondition.maxTimeLimit,
}
# Scaling is ours, the linear solver is the one that Ipopt was built with, and there is no AMPL interface.
_IGNORED = re.compile(r"nlp_scaling_method|linear_solver|linear_system_scaling|ma\d\d_.*|halt_on_ampl_error|wantsol")
_TOLERANCE = 1e-9


def solve_in_place(block: Component, options: Mapping[str, Any], load: bool, like_ipopt: bool) -> SolverResults:
    """Pyomo's `SolverResults` for a block. The solution goes into the block if `load`, else into the results.

    A script that was tuned on Ipopt's executable may solve too few equations, and then the scaling alone chooses the
    answer. So `like_ipopt`, such a problem is first tried with the modeller's scaling.
    """
    if not (hasattr(block, "component_data_objects") and block.parent_component().is_constructed()):
        raise InputError(f"The rto solver takes a concrete Pyomo model or block; got {type(block).__name__}.")
    started = time.perf_counter()
    nlp = Nlp.from_block(block)
    results = SolverResults()
    problem, report = results.problem, results.solver
    problem.number_of_variables, problem.number_of_constraints = nlp.n, nlp.m
    problem.sense = minimize if nlp.sign > 0 else maximize
    report.name = f"rto ({backend()})"
    try:
        as_written = like_ipopt and nlp.n > nlp.m and not nlp.has_objective
        solution = Solver(nlp, _for_ipopt(options), as_written).solve(nlp.p)
    except SolveError as error:
        logging.getLogger("pyomo.solvers").warning("%s", error)
        report.status, report.message = SolverStatus.warning, str(error)
        report.termination_condition = _CONDITIONS.get(error.kind, TerminationCondition.solverFailure)
    else:
        report.status, report.termination_condition = SolverStatus.ok, TerminationCondition.optimal
        report.message = "Optimal solution found" + ("" if solution.strict else "; it may not be unique")
        report.message = ". ".join([report.message, *margin_notices(solution)])
        report.iterations = solution.iterations
        setattr(problem, "upper_bound" if nlp.sign > 0 else "lower_bound", solution.objective)
        if load:
            _load(block, solution)
        else:
            _attach(block, solution, results)
    report.time = report.wallclock_time = time.perf_counter() - started
    return results


def _for_ipopt(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options written for Ipopt's executable, without those that have no meaning here."""
    named = {key.removeprefix("OF_"): value for key, value in options.items() if value is not None}
    kept = typed_options({name: value for name, value in named.items() if not _IGNORED.fullmatch(name)})
    # Every answer must pass the certificate, so a looser tolerance could only make it fail.
    if isinstance(kept.get("tol"), float) and kept["tol"] > _TOLERANCE:
        del kept["tol"]
    return kept


def _values(solution: Solution) -> list[float]:
    return np.clip(solution.x, *solution.active.bounds.values[:, : solution.nlp.n]).tolist()


def _duals(solution: Solution) -> dict[str, list[tuple[Component, float]]]:
    """By suffix, the objective's derivative in each bound."""
    nlp, multipliers = solution.nlp, solution.multipliers
    parts = {
        "dual": (nlp.constraints, multipliers[nlp.n :]),
        "ipopt_zL_out": (nlp.variables, np.minimum(multipliers[: nlp.n], 0)),
        "ipopt_zU_out": (nlp.variables, np.maximum(multipliers[: nlp.n], 0)),
        "rc": (nlp.variables, multipliers[: nlp.n]),
    }
    return {
        name: list(zip(components, (-nlp.sign * values + 0.0).tolist(), strict=True))
        for name, (components, values) in parts.items()
    }


def _load(block: Component, solution: Solution) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(solution.nlp.variables, _values(solution), strict=True):
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, duals in _duals(solution).items():
        suffix = getattr(block, name, None)
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            suffix.clear_all_values()
            suffix.update(duals)


def _attach(block: Component, solution: Solution, results: SolverResults) -> None:
    """Put the solution where `model.solutions.load_from(results)` looks for it."""
    nlp, stored, symbols = solution.nlp, results.solution.add(), SymbolMap()
    stored.status = SolutionStatus.optimal

    def label(component: Component) -> str:
        return symbols.getSymbol(component, str)

    for variable, value in zip(nlp.variables, _values(solution), strict=True):
        stored.variable[label(variable)] = {"Value": value}
    for objective in block.component_data_objects(Objective, active=True):
        stored.objective[label(objective)] = {"Value": solution.objective}
    for name, duals in _duals(solution).items():
        for component, dual in duals:
            if name == "dual":
                stored.constraint[label(component)] = {"Dual": dual}
            else:
                stored.variable[label(component)][name] = dual
    results._smap = symbols  # noqa: SLF001  Where Pyomo's `load_from` looks.
