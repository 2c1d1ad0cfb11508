"""Ipopt with exact derivatives: through cyipopt if it imports, else the copy inside CasADi."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from solvers.casadi_ipopt import run_casadi, try_casadi_options
from solvers.compile.matrix import compile_if_repaid
from solvers.compile.nlp import Nlp
from solvers.errors import InputError, listing
from solvers.newton.active_set import Bounds
from solvers.options import typed_options
from solvers.scaled_problem import ScaledProblem

# Unless told not to, Ipopt would read an ipopt.opt that happens to lie in the working folder.
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 1e-10, "option_file_name": ""}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "max_iter": 100,
    **{f"warm_start_{name}": 1e-8 for name in ("bound_push", "bound_frac", "mult_bound_push", "slack_bound_push")},
}
# Its linear solver keeps global state.
_ONE_AT_A_TIME = threading.RLock()
_USUAL_ITERATIONS = 25

# Ipopt's return codes.
_SOLVED, DIVERGING, _STOPPED, _INVALID_OPTION = {0, 1, 6}, 4, 5, -12
_REASONS = {
    2: "the problem appears infeasible",
    4: "the problem appears unbounded",
    -1: "the iteration limit was reached",
    -4: "the time limit was reached",
    -5: "the time limit was reached",
    -10: "there are more equations than variables",
    -13: "an expression is undefined at the starting point",
}
_KINDS = {2: "infeasible", 4: "unbounded", -1: "iteration-limit", -4: "time-limit", -5: "time-limit"}


@cache
def backend() -> str:
    """Which Ipopt runs: "cyipopt" or "casadi"."""
    try:
        import cyipopt  # noqa: F401
    except ImportError:
        return "casadi"
    return "cyipopt"


@dataclass(frozen=True)
class Attempt:
    """Where a run of Ipopt ended."""

    x: np.ndarray
    multipliers: np.ndarray
    status: int
    iterations: int

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED

    @property
    def stopped(self) -> bool:
        """Whether it was stopped for stalling."""
        return self.status == _STOPPED

    @property
    def reason(self) -> str:
        return _REASONS.get(self.status, "the solver stalled")

    @property
    def kind(self) -> str:
        """That of the `SolveError`, if this run is the one to report."""
        return _KINDS.get(self.status, "failed")


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options, if Ipopt knows their names and values. A problem may be solved many times before Ipopt runs."""
    options = typed_options(options)
    for name, value in options.items():
        if not _is_accepted(name, value):
            raise _refusal(name, value)
    return options


def _is_accepted(name: str, value: Any) -> bool:
    with _ONE_AT_A_TIME, suppress(RuntimeError, TypeError, OverflowError):
        if backend() == "cyipopt":
            import cyipopt

            unused = SimpleNamespace(objective=abs, gradient=abs)
            cyipopt.Problem(1, 0, unused).add_option(name, value)
        else:
            try_casadi_options({**_OPTIONS, name: value})
        return True
    return False


def _refusal(name: str, value: Any) -> InputError:
    return InputError(f"Ipopt does not accept the option {name}={value!r}. Check its spelling, and its range.")


def run_ipopt(
    nlp: Nlp,
    p: np.ndarray,
    bounds: Bounds,
    x: np.ndarray,
    multipliers: np.ndarray | None,
    options: Mapping[str, Any],
    patient: bool = True,
) -> Attempt:
    """Run Ipopt from x on the scaled problem: warm if multipliers are given. Unless `patient`, stop it if it stalls."""
    compile_if_repaid(
        [(matrix, _USUAL_ITERATIONS) for matrix in (nlp.rows.values, nlp.rows.jacobian, nlp.rows.hessian)]
    )
    problem = ScaledProblem(nlp, p, bounds, patient)
    size, objective = bounds.scaling.items, bounds.scaling.objective
    settings = {**_OPTIONS, **({} if multipliers is None else _WARM), **options}
    duals = np.zeros(len(size)) if multipliers is None else multipliers * size / objective
    run = _run_cyipopt if backend() == "cyipopt" else run_casadi
    with _ONE_AT_A_TIME, np.errstate(all="ignore"), _postponing(problem.raised):
        scaled, duals, status = run(problem, bounds.values / size, x / problem.size, duals, settings)
    if status == _INVALID_OPTION:
        given = listing(f"{name}={value!r}" for name, value in options.items())
        raise InputError(f"This Ipopt cannot run with the options {given}. It may lack that linear solver.")
    return Attempt(scaled * problem.size, duals * objective / size, status, max(problem.iterations, 0))


@contextmanager
def _postponing(raised: list[BaseException]) -> Iterator[None]:
    """Put what Ctrl-C raises into the list, and raise its first entry at the end.

    An exception cannot pass through Ipopt: CasADi takes it for a failed evaluation, and goes on.
    """
    handler = signal.getsignal(signal.SIGINT)
    ours = callable(handler) and threading.current_thread() is threading.main_thread()

    def postpone(number: int, frame: object) -> None:
        try:
            handler(number, frame)  # type: ignore[misc, operator, arg-type]
        except BaseException as error:
            raised.append(error)

    if ours:
        signal.signal(signal.SIGINT, postpone)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0]


def _run_cyipopt(
    problem: ScaledProblem, bounds: np.ndarray, x: np.ndarray, duals: np.ndarray, options: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, int]:
    import cyipopt

    n = problem.n
    solver = cyipopt.Problem(n, problem.m, problem, *bounds[:, :n], *bounds[:, n:])
    for name, value in options.items():
        try:
            solver.add_option(name, value)
        except (TypeError, OverflowError):
            raise _refusal(name, value) from None
    x, info = solver.solve(x, list(duals[n:]), list(np.maximum(-duals[:n], 0)), list(np.maximum(duals[:n], 0)))
    return x, np.concatenate([info["mult_x_U"] - info["mult_x_L"], info["mult_g"]]), info["status"]
