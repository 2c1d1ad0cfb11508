"""Branch and bound by Bonmin (Bonami and others 2008), which is in CasADi's wheel.

Its bounds come from continuous relaxations, so its answer is certain only if the problem is convex.
"""

from __future__ import annotations

import io
from contextlib import redirect_stdout

import casadi as ca
import numpy as np

from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling

_SECONDS = 600
_OPTIONS = {
    "algorithm": "B-BB",
    "time_limit": _SECONDS,
    "allowable_fraction_gap": 1e-9,
    "cutoff_decr": 1e-9,  # Bonmin's own 1e-5 passes over near ties.
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
}


def best_choice(
    nlp: Nlp,
    p: np.ndarray,
    bounds: np.ndarray,
    x: np.ndarray,
    scaling: Scaling,
    whole: np.ndarray,
    costs: np.ndarray,
    current: np.ndarray,
) -> np.ndarray | None:
    """The x that Bonmin finds best, from this x; or None if it finds none.

    Args:
        whole: the positions in x of the whole-number variables.
        costs, current: for each of them, what a change of one costs, and the value that it would change from.
    """
    sizes = scaling.items.copy()
    sizes[whole] = 1.0
    scaled, changes = ca.SX.sym("x", nlp.n), ca.SX.sym("change", len(whole))
    rows = nlp.rows.symbolic(scaled * sizes[: nlp.n], ca.SX(ca.DM(p)))
    moves = scaled[whole.tolist()] - current
    problem = {
        "x": ca.vertcat(scaled, changes),
        "f": (nlp.sign * rows[-1] + ca.dot(ca.DM(costs), changes)) / scaling.objective,
        "g": ca.densify(ca.vertcat(rows[:-1, :] / sizes[nlp.n :], changes - moves, changes + moves)),
    }
    (lower_x, lower_g), (upper_x, upper_g) = (np.split(side / sizes, [nlp.n]) for side in bounds)
    none, longest = np.zeros(len(whole)), np.abs(bounds[:, whole] - current).max(axis=0)
    discrete = np.isin(np.arange(nlp.n + len(whole)), whole).tolist()
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = ca.nlpsol("bonmin", "bonmin", problem, {"discrete": discrete, "bonmin": _OPTIONS, **quiet})
    try:
        with redirect_stdout(io.StringIO()):  # Its log cannot be switched off entirely.
            found = solver(
                x0=np.append(x / sizes[: nlp.n], none),
                lbx=np.append(lower_x, none),
                ubx=np.append(upper_x, longest),
                lbg=np.concatenate([lower_g, none, none]),
                ubg=np.concatenate([upper_g, none + np.inf, none + np.inf]),
            )
    except RuntimeError:  # Bonmin throws when a relaxation cannot be evaluated.
        return None
    if not abs(float(found["f"])) < 1e40:  # Its objective when it has no solution.
        return None
    return found["x"].full().ravel()[: nlp.n] * sizes[: nlp.n]
