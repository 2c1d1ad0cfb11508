"""Random problems whose solutions are known, written in awkward units and started far away.

Each is built backwards. A solution, its active set and its multipliers are drawn first. The prices and right-hand sides
that make it meet the optimality conditions follow, and are parameters, so one model has several known solutions.
The core is strictly convex, unless the trait "nonconvex" gives it a product in an equation. Parts are added to it.
"""

from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from scipy.optimize import nnls

import rto

STAGES = 3  # The first solve, and the re-solves.
STARTS = ("near", "far", "zero", "tiny")
PARTS = ("root", "phase", "idle setpoint", "shut line", "shut cooler", "repeated limit", "repeated equation")
FLAT = {"idle setpoint", "shut line"}
NONCONVEX = {"nonconvex", "shut line"}  # Traits that allow other local optima.


@dataclass
class Stage:
    """Values of the parameters, and the solution there, in natural units, of each variable that has only one."""

    overrides: dict = field(default_factory=dict)
    solution: dict = field(default_factory=dict)


class KnownProblem:
    """Attributes:
    units: by name, the size in the model of one natural unit of each variable and constraint, and of the "cost".
    traits: what makes it hard.
    """

    def __init__(self, seed):
        self._rng = rng = np.random.default_rng(seed)
        self._decades, self._start = rng.choice([0, 3, 6, 9]), rng.choice(STARTS, p=[0.3, 0.4, 0.15, 0.15])
        parts = [part for part in PARTS if rng.random() < 0.2]
        others = [trait for trait in ("nonconvex", "weakly active", "fixed cost") if rng.random() < 0.25]
        self.traits = [f"scaled by up to 1e{self._decades}", f"{self._start} start", *parts, *others]
        self.model, self.units, self.stages = pyo.ConcreteModel(), {}, [Stage() for _ in range(STAGES)]
        self._setpoints, self._limits = [], []
        cost = self._core(int(rng.integers(2, 9))) + 1e6 * ("fixed cost" in others)
        for part in parts:
            cost += getattr(self, "_" + part.replace(" ", "_"))()
        self.model.cost = pyo.Objective(expr=cost * self._unit("cost"))

    def flowsheet(self):
        return rto.Flowsheet(self.model, setpoints=self._setpoints, limits=self._limits, cost=self.model.cost.expr)

    def _core(self, n):
        rng, equations = self._rng, int(self._rng.integers(0, n // 2 + 1))
        lower, upper = rng.choice([0.0, 0.5, -np.inf], n, p=[0.5, 0.2, 0.3]), rng.choice([3.0, np.inf], n)
        best, slopes = rng.uniform(1, 2, (STAGES, n)), np.zeros((STAGES, n))  # Of the Lagrangian, without the prices.
        for i in range(equations, n):
            for sign, bound in ((-1, lower[i]), (1, upper[i])):
                held = np.isfinite(bound) & (rng.random(STAGES) < 0.25) & (slopes[:, i] == 0)
                best[held, i], slopes[held, i] = bound, sign * self._multipliers()[held]
        u = np.array([self._variable(f"x{i}", best[:, i], lower[i], upper[i], i >= equations) for i in range(n)])
        self._u, self._best = u, best

        for k in range(equations):
            row = rng.normal(size=n) * (rng.random(n) < 0.6)
            row[k], duals = 3.0, rng.normal(size=STAGES)
            body, value = row @ u, best @ row
            slopes += np.outer(duals, row)
            if "nonconvex" in self.traits:
                body, value = body + 0.2 * u[k] * u[-1], value + 0.2 * best[:, k] * best[:, -1]
                slopes[:, [k, -1]] += 0.2 * duals[:, None] * best[:, [-1, k]]
            self._equation(f"balance{k}", body - self._parameter(f"b{k}", value))
        for k in range(int(rng.integers(0, 4))):
            row, bend, j = rng.normal(size=n), rng.choice([0.0, 0.3]), rng.integers(n)
            held = (rng.random(STAGES) < 0.4) & (self._freedom(best, lower, upper, equations) > k)
            slack, duals = np.where(held, 0.0, rng.uniform(0.1, 1, STAGES)), held * self._multipliers()
            slopes += np.outer(duals, row)
            slopes[:, j] += 2 * bend * duals * best[:, j]
            room = self._parameter(f"d{k}", best @ row + bend * best[:, j] ** 2 + slack)
            self._limit(f"limit{k}", row @ u + bend * u[j] ** 2 - room)

        weights, mixed, quartic = rng.uniform(0.2, 2, n), rng.normal(size=n), rng.choice([0.0, 0.05], n)
        slopes += 2 * weights * best + 2 * np.outer(best @ mixed, mixed) + 4 * quartic * best**3
        prices = np.array([self._parameter(f"c{i}", -slopes[:, i]) for i in range(n)])
        return weights @ u**2 + (mixed @ u) ** 2 + quartic @ u**4 + prices @ u

    def _root(self):
        """An output that only an equation determines, as the positive root of a square."""
        root = self._variable("root", np.sqrt(1 + self._best[:, 0] ** 2), lower=0.0)
        self._equation("square", root**2 - 1 - self._u[0] ** 2)
        return 0.0

    def _phase(self):
        """IDAES's smooth minimum, which leaves a trace of an absent phase."""
        gap, exact = 5 + self._u[0] ** 2, 1e-8 / (4 * (5 + self._best[:, 0] ** 2))
        flow = self._variable("liquid", exact, lower=0.0)
        self._equation("absent", (gap + flow - ((gap - flow) ** 2 + 1e-8) ** 0.5) / 2)
        return 0.0

    def _idle_setpoint(self):
        idle = self._variable("idle", None, 0.0, 3.0, is_setpoint=True)
        self._equation("tie", self._variable("follower", None) - 2 * idle)
        return 0.0

    def _shut_line(self):
        """A line that pays at some prices. While it is shut, its concentration is undetermined."""
        flow, cost = self._line("feed")
        product, share = self._variable("product", None, lower=0.0), self._variable("share", None, 0.0, 1.0)
        self._equation("split", product - 0.5 * flow)
        self._equation("solute", product * share - 0.2 * flow)
        return cost

    def _shut_cooler(self):
        """A line whose outlet temperature is 0 / 0 while it is shut."""
        flow, cost = self._line("water")
        duty, outlet = self._variable("duty", None), self._variable("outlet", None)
        self._equation("transfer", duty - 2 * flow / (1 + flow))
        self._equation("heating", outlet - 1 - duty / flow)
        return cost

    def _repeated_limit(self):
        spare = self._variable("spare", np.ones(STAGES), upper=1.0, is_setpoint=True)
        self._limit("capacity", spare - 1)
        self._limit("same_capacity", spare**3 + spare - 2)
        return (spare - 2) ** 2

    def _repeated_equation(self):
        first, second = (self._variable(name, share * self._best[:, -1]) for name, share in (("a", 0.3), ("b", 0.7)))
        self._equation("first", first - 0.3 * self._u[-1])
        self._equation("second", second - 0.7 * self._u[-1])
        self._equation("overall", first + second - self._u[-1])
        return 0.0

    def _line(self, name):
        wanted = self._rng.uniform(0.5, 2, STAGES) * self._rng.choice([-1, 1], STAGES, p=[0.6, 0.4])
        flow = self._variable(name, np.maximum(wanted, 0), lower=0.0, is_setpoint=True)
        return flow, flow**2 - 2 * self._parameter(f"{name}_price", wanted) * flow

    def _multipliers(self):
        priced = self._rng.random(STAGES) < (0.5 if "weakly active" in self.traits else 1.0)
        return self._rng.uniform(0.2, 2, STAGES) * priced

    @staticmethod
    def _freedom(best, lower, upper, equations):
        return ((best > lower) & (best < upper)).sum(axis=1) - equations

    def _unit(self, name):
        self.units[name] = float(10 ** self._rng.uniform(-self._decades, self._decades))
        return self.units[name]

    def _variable(self, name, solution, lower=-np.inf, upper=np.inf, is_setpoint=False):
        """Adds a variable, and returns it in natural units."""
        rng, unit = self._rng, self._unit(name)
        start = rng.uniform(0.5, 2.5)
        if rng.random() < 0.6:
            start *= {"near": 1, "far": 10 ** rng.uniform(1, 7), "zero": 0, "tiny": 10 ** rng.uniform(-17, -4)}[
                self._start
            ]
        start = float(np.clip(start, lower, upper))
        variable = pyo.Var(initialize=start * unit, bounds=(float(lower * unit), float(upper * unit)))
        self.model.add_component(name, variable)
        self._setpoints += [variable] * is_setpoint
        for stage, value in zip(self.stages, [] if solution is None else solution, strict=False):
            stage.solution[name] = value
        return variable / unit

    def _parameter(self, name, values):
        self.model.add_component(name, pyo.Param(initialize=float(values[0]), mutable=True))
        for stage, value in zip(self.stages, values.tolist(), strict=True):
            stage.overrides[name] = value
        return self.model.component(name)

    def _equation(self, name, residual):
        self.model.add_component(name, pyo.Constraint(expr=residual * self._unit(name) == 0))

    def _limit(self, name, excess):
        self.model.add_component(name, pyo.Constraint(expr=excess * self._unit(name) <= 0))
        self._limits.append(self.model.component(name))


def fault(problem, stage, values, active=(), tolerance=1e-6):
    """What is wrong with these values of the variables, by Pyomo's own evaluation; None if they are a solution.

    Args:
        active: the limits and bounds that are said to bind.
        tolerance: in natural units.
    """
    model, units = problem.model, problem.units
    variables = list(model.component_data_objects(pyo.Var))
    for name, value in stage.overrides.items():
        model.component(name).value = value
    for variable in variables:
        variable.set_value(values[variable.name], skip_validation=True)
    size = np.array([units[variable.name] for variable in variables])

    def slopes(expression, unit):
        return np.array(differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric)) * size / unit

    met = {}  # By name, the outward normal of each limit and bound that is met. An equation has two.
    try:
        for name, excess, normal in _sides(model, variables, units, slopes):
            if not excess < tolerance:
                return f"{name} is broken by {excess:.1e}"
            if excess > -tolerance:
                met[name] = normal
        gradient = slopes(model.cost.expr, units["cost"])
    except (ZeroDivisionError, OverflowError):
        return "the model is undefined"
    if unmet := [name for name in active if name not in met and f"{name}.ub" not in met]:
        return f"{unmet[0]} is called active, but is not met"
    normals = np.array([np.zeros(len(size)), *(normal / (np.abs(normal).max() or 1) for normal in met.values())])
    if (error := nnls(normals.T, -gradient, maxiter=1000)[1]) > 10 * tolerance:
        return f"not stationary, by {error:.1e}"
    if not (NONCONVEX & set(problem.traits) or is_known(problem, stage, values, tolerance)):
        return "it is not the known solution of a convex problem"
    return None


def is_known(problem, stage, values, tolerance=1e-6):
    """Whether this is the solution that the problem was built around."""
    return all(
        abs(values[name] / problem.units[name] - known) < 10 * tolerance for name, known in stage.solution.items()
    )


def _sides(model, variables, units, slopes):
    """The name of each bound and each side of a constraint, how far it is exceeded, and its outward normal."""
    items = [(v, v.value, normal) for v, normal in zip(variables, np.eye(len(variables)), strict=True)]
    items += [(c, c(), slopes(c.body, units[c.name])) for c in model.component_data_objects(pyo.Constraint)]
    for item, value, normal in items:
        for side, sign, bound in (("lb", -1, item.lb), ("ub", 1, item.ub)):
            if bound is not None:
                yield f"{item.name}.{side}", sign * (value - bound) / units[item.name], sign * normal
