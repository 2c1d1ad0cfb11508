"""Ipopt with exact derivatives: through cyipopt if it imports, else the copy inside CasADi."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from solvers.compile.matrix import compile_if_repaid
from solvers.compile.nlp import Nlp
from solvers.errors import InputError, listing
from solvers.newton.active_set import Bounds
from solvers.options import typed_options

# Unless told not to, Ipopt would read an ipopt.opt that happens to lie in the working folder.
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 1e-10, "option_file_name": ""}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "max_iter": 100,
    **{f"warm_start_{name}": 1e-8 for name in ("bound_push", "bound_frac", "mult_bound_push", "slack_bound_push")},
}
# Ipopt has not converged, and may never, if its scaled x stays within this distance for this many iterations.
_STALL_DISTANCE, _STALL_ITERATIONS = 1e-4, 50
_OUTGROWN = 1e6  # It also creeps, if a variable has become this many times the size that it was scaled for.
# Its linear solver keeps global state.
_ONE_AT_A_TIME = threading.RLock()
_USUAL_ITERATIONS = 25

_SOLVED, DIVERGING, _STOPPED, _INVALID_OPTION = {0, 1, 6}, 4, 5, -12
_CASADI_STATUS = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 2,
    "Diverging_Iterates": DIVERGING,
    "User_Requested_Stop": _STOPPED,
    "Invalid_Option": _INVALID_OPTION,
    "Feasible_Point_Found": 6,
    "Maximum_Iterations_Exceeded": -1,
    "Maximum_CpuTime_Exceeded": -4,
    "Maximum_WallTime_Exceeded": -5,
    "Not_Enough_Degrees_Of_Freedom": -10,
    "Invalid_Number_Detected": -13,
}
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
            x = ca.SX.sym("x")
            ca.nlpsol("ipopt", "ipopt", {"x": x, "f": x}, {"ipopt": {**_OPTIONS, name: value}})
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
    problem = _Scaled(nlp, p, bounds, patient)
    size, objective = bounds.scaling.items, bounds.scaling.objective
    settings = {**_OPTIONS, **({} if multipliers is None else _WARM), **options}
    duals = np.zeros(len(size)) if multipliers is None else multipliers * size / objective
    run = _run_cyipopt if backend() == "cyipopt" else _run_casadi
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


class _Scaled:
    """The callbacks of the scaled problem, under the names that cyipopt expects.

    Attributes:
        raised: the exceptions that wait for Ipopt to stop.
    """

    def __init__(self, nlp: Nlp, p: np.ndarray, bounds: Bounds, patient: bool) -> None:
        self.n, self.m, self.iterations = nlp.n, nlp.m, -1
        self.raised: list[BaseException] = []
        self._patient, self._moved_at = patient, 0
        self._latest = self._anchor = np.full(nlp.n, np.nan)
        self._rows, self._p = nlp.rows, p
        self.size = size = bounds.scaling.items[: nlp.n]
        self._factor = np.append(1 / bounds.scaling.items[nlp.n :], nlp.sign / bounds.scaling.objective)
        jacobian, hessian = nlp.rows.jacobian, nlp.rows.hessian
        self._count = np.searchsorted(jacobian.rows, nlp.m)
        self._jacobian_factor = (self._factor[jacobian.rows] * size[jacobian.columns])[: self._count]
        self._hessian_factor = size[hessian.rows] * size[hessian.columns]

    def intermediate(self, *_: object) -> bool:
        """Whether to go on. Called at the start, and after each iteration."""
        self.iterations += 1
        if not (np.abs(self._latest - self._anchor) < _STALL_DISTANCE).all():
            self._anchor, self._moved_at = self._latest, self.iterations
        is_outgrown = self.iterations >= _STALL_ITERATIONS and np.abs(self._latest).max() > _OUTGROWN
        is_stalled = is_outgrown or self.iterations >= self._moved_at + _STALL_ITERATIONS
        return not self.raised and (self._patient or not is_stalled)

    def objective(self, x: np.ndarray) -> float:
        self._latest = x.copy()
        return self._rows.values.vector(x * self.size, self._p)[-1] * self._factor[-1]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        jacobian, gradient = self._rows.jacobian, np.zeros(self.n)
        gradient[jacobian.columns[self._count :]] = jacobian.entries(x * self.size, self._p)[self._count :]
        return gradient * self.size * self._factor[-1]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return (self._rows.values.vector(x * self.size, self._p) * self._factor)[:-1]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        if self.m and not self._count:  # cyipopt refuses constraints that have no entry.
            return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        return self._rows.jacobian.rows[: self._count], self._rows.jacobian.columns[: self._count]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.m and not self._count:
            return np.zeros(1)
        return _finite(self._rows.jacobian.entries(x * self.size, self._p)[: self._count] * self._jacobian_factor)

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        hessian = self._rows.hessian
        return np.maximum(hessian.rows, hessian.columns), np.minimum(hessian.rows, hessian.columns)

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, objective_weight: float) -> np.ndarray:
        weights = np.append(multipliers, objective_weight) * self._factor
        return _finite(self._rows.hessian.entries(x * self.size, self._p, weights) * self._hessian_factor)


def _finite(entries: np.ndarray) -> np.ndarray:
    # Ipopt does not check its matrices, and its linear solver can crash on a NaN. The answer is verified later.
    return np.nan_to_num(entries, nan=0.0, posinf=1e12, neginf=-1e12, copy=False)


def _run_cyipopt(
    problem: _Scaled, bounds: np.ndarray, x: np.ndarray, duals: np.ndarray, options: Mapping[str, Any]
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


def _run_casadi(
    problem: _Scaled, bounds: np.ndarray, x: np.ndarray, duals: np.ndarray, options: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, int]:
    n, m, dense = problem.n, problem.m, ca.Sparsity.dense
    jacobian, in_jacobian = _pattern((m, n), *problem.jacobianstructure())
    hessian, in_hessian = _pattern((n, n), *problem.hessianstructure()[::-1])
    point, one = [dense(n), dense(0)], dense(1)
    callback = partial(_Callback, problem.raised)
    iterate = [dense(n), one, dense(m), dense(n), dense(m), dense(0)]
    callbacks = {
        "iteration_callback": callback(iterate, [one], lambda *_: [not problem.intermediate()]),
        "nlp": callback(point, [one, dense(m)], lambda x, _: (problem.objective(x), problem.constraints(x))),
        "grad_f": callback(point, [one, dense(n)], lambda x, _: (problem.objective(x), problem.gradient(x))),
        "jac_g": callback(
            point, [dense(m), jacobian], lambda x, _: (problem.constraints(x), in_jacobian(problem.jacobian(x)))
        ),
        "hess_lag": callback(
            [*point, one, dense(m)], [hessian], lambda x, _, w, y: [in_hessian(problem.hessian(x, y, w[0]))]
        ),
    }
    symbol, functions = ca.MX.sym("x", n), callbacks.pop("nlp")
    f, g = functions(symbol, ca.MX(0, 1))
    quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    try:
        solver = ca.nlpsol("ipopt", "ipopt", {"x": symbol, "f": f, "g": g}, {"ipopt": options, **callbacks, **quiet})
    except RuntimeError as error:
        raise InputError(f"Ipopt does not accept these options: {str(error).splitlines()[-1]}") from None
    (lbx, ubx), (lbg, ubg) = bounds[:, :n], bounds[:, n:]
    found = solver(x0=x, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, lam_x0=duals[:n], lam_g0=duals[n:])
    status = _CASADI_STATUS.get(solver.stats()["return_status"], -2)
    return found["x"].full().ravel(), ca.vertcat(found["lam_x"], found["lam_g"]).full().ravel(), status


def _pattern(shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> tuple[Any, Callable[..., np.ndarray]]:
    """A CasADi sparsity pattern, and the function that puts entries in its order."""
    keys, target = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
    columns, rows = np.divmod(keys, max(shape[0], 1))
    return ca.Sparsity.triplet(*shape, rows.tolist(), columns.tolist()), lambda entries: np.bincount(target, entries)


class _Callback(ca.Callback):
    """A Python function of arrays, as CasADi wants it. What it raises goes into `raised`."""

    def __init__(
        self, raised: list[BaseException], inputs: list[Any], outputs: list[Any], function: Callable[..., Any]
    ) -> None:
        super().__init__()
        self._raised, self._inputs, self._outputs, self._function = raised, inputs, outputs, function
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> Any:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        arrays = [
            np.frombuffer(argument) if argument else np.zeros(pattern.nnz())
            for argument, pattern in zip(arguments, self._inputs, strict=True)
        ]
        try:
            values = self._function(*arrays)
        except BaseException as error:
            self._raised.append(error)
            values = [np.nan] * len(results)
        for result, value in zip(results, values, strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0
