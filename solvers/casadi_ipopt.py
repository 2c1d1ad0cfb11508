"""The copy of Ipopt inside CasADi, which runs where cyipopt is not installed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from solvers.errors import InputError
from solvers.scaled_problem import ScaledProblem

# Ipopt's return codes, by the names that CasADi gives them.
_STATUS = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 2,
    "Diverging_Iterates": 4,
    "User_Requested_Stop": 5,
    "Invalid_Option": -12,
    "Feasible_Point_Found": 6,
    "Maximum_Iterations_Exceeded": -1,
    "Maximum_CpuTime_Exceeded": -4,
    "Maximum_WallTime_Exceeded": -5,
    "Not_Enough_Degrees_Of_Freedom": -10,
    "Invalid_Number_Detected": -13,
}


def try_casadi_options(options: Mapping[str, Any]) -> None:
    """Raises `RuntimeError` unless Ipopt takes them."""
    x = ca.SX.sym("x")
    ca.nlpsol("ipopt", "ipopt", {"x": x, "f": x}, {"ipopt": options})


def run_casadi(
    problem: ScaledProblem, bounds: np.ndarray, x: np.ndarray, duals: np.ndarray, options: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, int]:
    """The last x, the multiplier of each item, and the return code."""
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
    status = _STATUS.get(solver.stats()["return_status"], -2)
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
