"""Small problems that the audit and the tests of the solver share."""

import numpy as np
import pyomo.environ as pyo

from solvers.compile.nlp import Nlp


def sipopt_example():
    """The parametric example of Pirnay, Lopez-Negrete and Biegler (2012)."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param([1, 2], initialize={1: 5, 2: 1}, mutable=True)
    m.x = x = pyo.Var([1, 2, 3], bounds=(0, None), initialize=0.15)
    m.first = pyo.Constraint(expr=6 * x[1] + 3 * x[2] + 2 * x[3] == m.p[1])
    m.second = pyo.Constraint(expr=m.p[2] * x[1] + x[2] - x[3] == 1)
    nlp = Nlp([m.first, m.second], sum(v**2 for v in x.values()), free=x.values(), fixed=m.p.values())
    nlp.keep = m
    return nlp


def random_problem(seed, n=6, scales=False):
    """A nonconvex problem with parameters in its objective, its constraints and its bounds; feasible at p = 0."""
    rng = np.random.default_rng(seed)
    size = 10.0 ** rng.uniform(-4, 15, n) if scales else np.ones(n)
    m = pyo.ConcreteModel()
    m.p = p = pyo.Param(range(4), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(n), initialize=dict(enumerate(size)))
    for i, variable in m.x.items():
        variable.bounds = (size[i] * (0.7 + 0.5 * p[0]), size[i] * (1.4 + 0.5 * p[1]))
    x = [m.x[i] / size[i] for i in range(n)]

    def curve(i):
        a, b, c = rng.normal(size=3)
        first, second, third = (x[(i + k) % n] for k in range(3))
        return (2 + abs(a)) * (first - 1) + b * (first * second - 1) / 2 + c * pyo.sin(third - 1)

    m.equal = pyo.Constraint(range(0, n, 3), rule=lambda m, i: curve(i) == p[2] * x[(i + 1) % n])
    m.ranged = pyo.Constraint(range(1, n, 3), rule=lambda m, i: (-0.4, curve(i), 0.3 + p[3]))
    wanted, twist = 1 + 0.5 * rng.normal(size=n), 0.5 * rng.normal(size=n)
    cost = sum(
        (x[i] - wanted[i] - p[i % 4]) ** 2 + twist[i] * pyo.cos(2 * x[i] * x[i - 1] + p[2]) / 4 for i in range(n)
    )
    nlp = Nlp([*m.equal.values(), *m.ranged.values()], cost, free=m.x.values(), fixed=p.values())
    nlp.keep = m  # Components hold their model only weakly.
    return nlp
