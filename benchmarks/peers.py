"""What a careful user would write without us: the peers that the speed benchmarks compare against."""

import casadi as ca
import numpy as np

from solvers.compile.repeats import without_repeats
from solvers.ipopt import run_ipopt

# Ipopt's recipe for warm starts. Without these it takes about twice as many iterations.
WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    **{f"warm_start_{name}": 1e-8 for name in ("bound_push", "bound_frac", "mult_bound_push", "slack_bound_push")},
}


class WarmIpopt:
    """A scaled CasADi problem, built once. Each solve starts from the last primal and dual solution."""

    def __init__(self, problem, x0, bounds, tol=1e-8, cse=True):
        def build(options):
            ipopt = {"print_level": 0, "sb": "yes", "tol": tol, **options}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            return ca.nlpsol("peer", "ipopt", problem, {"ipopt": ipopt, "oracle_options": {"cse": cse}, **quiet})

        self._cold, self._warm = build({}), build({**WARM, "max_iter": 100})
        self._x0, self.bounds = x0, {name: ca.DM(value) for name, value in bounds.items()}
        self.problem, self.start = problem, None

    def solve(self, p, start=None):
        """The scaled variables, or NaN if both a warm and a cold start fail."""
        for solver, begin in ((self._warm, start or self.start), (self._cold, {"x0": self._x0})):
            if begin:
                found = solver(p=p, **begin, **self.bounds)
                if solver.stats()["success"]:
                    self.start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
                    return found["x"].full().ravel()
        return np.full(len(self._x0), np.nan)


class SameProblem(WarmIpopt):
    """One of our problems as a CasADi one, with the scaling that we found for it and our solution to start from."""

    def __init__(self, solution, tol=1e-8):
        nlp, bounds = solution.nlp, solution.active.bounds
        n, sizes = nlp.n, bounds.scaling.items
        self.size = sizes[:n]
        x, p = ca.SX.sym("x", n), ca.SX.sym("p", len(nlp.p))
        rows = without_repeats(nlp.rows.symbolic(x * self.size, p))
        has_calls = ca.Function("rows", [x, p], [rows]).get_function()  # Then CasADi's own merging takes too long.
        problem = {"x": x, "p": p, "f": nlp.sign * rows[-1] / bounds.scaling.objective, "g": rows[:-1] / sizes[n:]}
        self._nlp, self._sizes, self._given = nlp, sizes, bounds
        super().__init__(problem, solution.x / self.size, self._sides(bounds.values), tol, cse=not has_calls)
        self._objective_size = bounds.scaling.objective
        self.start = self.start_at(solution)

    def start_at(self, solution):
        n, duals = self._nlp.n, solution.multipliers * self._sizes / self._objective_size
        return {"x0": ca.DM(solution.x / self.size), "lam_x0": ca.DM(duals[:n]), "lam_g0": ca.DM(duals[n:])}

    def solve(self, p, start=None, bounds=None):
        """`bounds` are those of one of our solves, if that overrides any."""
        if bounds is not None and bounds is not self._given:
            self._given, self.bounds = bounds, self._sides(bounds.values)
        elif bounds is None and self._nlp.has_moving_bounds:
            self.bounds = self._sides(self._nlp.bounds(p))
        return super().solve(np.nan_to_num(p), start) * self.size

    def _sides(self, bounds):
        (lower, upper), n = bounds / self._sizes, self._nlp.n
        return {"lbx": ca.DM(lower[:n]), "ubx": ca.DM(upper[:n]), "lbg": ca.DM(lower[n:]), "ubg": ca.DM(upper[n:])}


class IpoptAlone:
    """Warm Ipopt on our compiled derivatives and scaling, for problems too large to build as one CasADi graph."""

    def __init__(self, solution):
        self._nlp, self._bounds = solution.nlp, solution.active.bounds
        self._x, self._multipliers = solution.x, solution.multipliers

    def solve(self, p):
        attempt = run_ipopt(self._nlp, p, self._bounds, self._x, self._multipliers, {"tol": 1e-8})
        self._x, self._multipliers = attempt.x, attempt.multipliers
        return attempt.x


class ReactorByHand(WarmIpopt):
    """The Williams-Otto reactor's optimization, written directly in CasADi. Its parameters are A[1], A[2] and A[3]."""

    size = np.array([38_000, 650, 52_000, 0.09, 0.39, 0.015, 0.29, 0.11, 0.11])

    def __init__(self):
        x, A = ca.SX.sym("x", 9), ca.SX.sym("A", 3)
        F_B, T, F_R, XA, XB, XC, XE, XP, XG = ca.vertsplit(x * self.size)
        F_A = 14_500
        k1, k2, k3 = ca.vertsplit(4640 * A * ca.exp(-ca.DM([12_000, 15_000, 20_000]) / T))
        r1, r2, r3 = k1 * XA * XB, k2 * XB * XC, k3 * XC * XP
        balances = ca.vertcat(
            F_A + F_B - F_R,
            F_A - r1 - F_R * XA,
            F_B - r1 - r2 - F_R * XB,
            2 * r1 - 2 * r2 - r3 - F_R * XC,
            2 * r2 - F_R * XE,
            r2 - r3 / 2 - F_R * XP,
            1.5 * r3 - F_R * XG,
        )
        profit = (0.30 * XP + 0.0068 * XE) * F_R - 0.03 * F_B - 0.02 * F_A
        lower, upper = np.array([[10_000, 580, 0, *[0] * 6], [80_000, 720, np.inf, *[1] * 6]]) / self.size
        bounds = {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}
        super().__init__({"x": x, "p": A, "f": -profit / 1e3, "g": balances / 1e5}, np.ones(9), bounds)

    def solve(self, p, start=None):
        return super().solve(p, start) * self.size


class StockPyomo:
    """A Pyomo model solved the usual way: an NL file and a solver process for every solve."""

    def __init__(self, model):
        import pyomo_pounce  # noqa: F401  Registers the solver.
        from pyomo.environ import SolverFactory

        self.model, self._solver = model, SolverFactory("pounce")

    def solve(self, values, read):
        for name, value in values.items():
            self.model.find_component(name).set_value(value)
        self._solver.solve(self.model)
        return np.array([self.model.find_component(name).value for name in read])
