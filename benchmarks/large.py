"""Time first solves with a dense Hessian, or thousands of active bounds, against Ipopt's executable on the path.

Both go through `SolverFactory`, so both times include reading the Pyomo model. Ipopt has its default options.
"""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

import rto  # noqa: F401  Registers the solver.
from benchmarks.timing import agreement, arguments, duration, print_table, timed


def _model(n, bounds, start=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=bounds, initialize=start)
    return m, list(m.x.values()), np.random.default_rng(0)


def covariance(n):
    """A product of every pair of variables."""
    m, x, rng = _model(n, (0, None), 1 / n)
    factors = rng.normal(size=(n, 20))
    risk, gain = (factors @ factors.T / 20 + np.eye(n)).tolist(), rng.uniform(0, 0.1, n).tolist()
    m.whole = pyo.Constraint(expr=sum(x) == 1)
    pairs = sum(risk[i][j] * x[i] * x[j] for i in range(n) for j in range(n))
    m.cost = pyo.Objective(expr=1 + pairs - sum(g * v for g, v in zip(gain, x, strict=True)))
    return m


def squared_sum(n):
    """A short formula whose Hessian is dense, and whose optimum has most variables on a bound."""
    m, x, rng = _model(n, (0, None))
    wanted = rng.normal(size=n).tolist()
    m.cost = pyo.Objective(expr=sum(x) ** 2 / 100 + sum((v - w) ** 2 for v, w in zip(x, wanted, strict=True)))
    return m


def least_squares(n):
    """Twice as many dense residuals as variables, which may not be negative."""
    m, x, rng = _model(n, (0, None))
    rows, readings = rng.normal(size=(2 * n, n)).tolist(), rng.normal(size=2 * n).tolist()
    residuals = (sum(a * v for a, v in zip(row, x, strict=True)) - y for row, y in zip(rows, readings, strict=True))
    m.cost = pyo.Objective(expr=sum(residual**2 for residual in residuals))
    return m


def mixing(n):
    """A dense Hessian in a constraint, and no active bound."""
    m, x, rng = _model(n, (-10, 10))
    m.cap = pyo.Constraint(expr=pyo.log(sum(pyo.exp(v) for v in x)) <= np.log(n))
    m.cost = pyo.Objective(expr=sum((v - w) ** 2 for v, w in zip(x, rng.normal(size=n).tolist(), strict=True)))
    return m


def dispatch(n):
    """Units that share one demand. Most end up shut or flat out."""
    m, x, rng = _model(n, (0, 1), 0.5)
    m.met = pyo.Constraint(expr=sum(x) >= 0.4 * n)
    m.cost = pyo.Objective(expr=sum(c * v + 0.1 * v**2 for c, v in zip(rng.uniform(1, 3, n).tolist(), x, strict=True)))
    return m


def obstacle(n):
    """A string pressed against a floor. Where it lifts off, the bounds are barely active."""
    m, x, _ = _model(n, (0, None))
    ends = [1.0, *x, 1.0]
    m.cost = pyo.Objective(expr=n * sum((b - a) ** 2 for a, b in pairwise(ends)) + 100 / n * sum(x))
    return m


def transport(n):
    """A linear program. Its supplies and demands repeat each other."""
    side = int(n**0.5)
    m, x, rng = _model(side**2, (0, None))
    amounts, grid = rng.integers(1, 9, side).tolist(), np.reshape(x, (side, side))
    m.supply = pyo.Constraint(range(side), rule=lambda _, i: sum(grid[i]) <= amounts[i])
    m.demand = pyo.Constraint(range(side), rule=lambda _, j: sum(grid[:, j]) >= amounts[-1 - j])
    m.cost = pyo.Objective(expr=sum(c * v for c, v in zip(rng.uniform(1, 9, len(x)).tolist(), x, strict=True)))
    return m


def storage(n):
    """A tank that is filled when power is cheap: a chain of equations, with its pump mostly on a bound."""
    m, pump, rng = _model(n // 2, (0, 2))
    m.level = pyo.Var(range(n // 2), bounds=(0, 10), initialize=5)
    m.balance = pyo.Constraint(
        range(n // 2), rule=lambda m, t: m.level[t] == (m.level[t - 1] if t else 5) + pump[t] - 1
    )
    prices = rng.uniform(1, 3, n // 2).tolist()
    m.cost = pyo.Objective(expr=sum(price * (v + 0.01 * v**3) for price, v in zip(prices, pump, strict=True)))
    return m


SIZES = {
    covariance: (200, 1000),
    squared_sum: (1000, 5000),
    least_squares: (100, 400),
    mixing: (500, 2000),
    dispatch: (5000,),
    obstacle: (5000,),
    transport: (4900,),
    storage: (5000,),
}


def solved(model, solver):
    if not pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(model)):
        raise SystemExit(f"{solver} found no optimum.")
    return model.cost()


def row(build, n):
    model = build(n)
    ours, our_time = timed(solved, model, "rto")
    theirs, their_time = timed(solved, build(n), "asl:ipopt")
    active = sum(v.value in v.bounds for v in model.component_data_objects(pyo.Var))
    times = duration(our_time), duration(their_time), f"{our_time / their_time:.1f}"
    return build.__name__.replace("_", " "), n, active, *times, agreement(ours, theirs, 1e-4)


if __name__ == "__main__":
    parts, quick = arguments(__doc__, [build.__name__ for build in SIZES])
    for solver in ("rto", "asl:ipopt"):
        solved(dispatch(10), solver)  # Neither is charged for its imports.
    chosen = [(build, sizes[:1] if quick else sizes) for build, sizes in SIZES.items() if build.__name__ in parts]
    print_table(
        ["Problem", "Variables", "Active bounds", "Ours", "Ipopt", "Ratio", "Objectives differ by"],
        (row(build, n) for build, sizes in chosen for n in sizes),
    )
