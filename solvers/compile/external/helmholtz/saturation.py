"""Where liquid and vapour coexist: at one temperature, they have equal pressures and equal Gibbs energies.

A point of the curve is y = log(delta of the liquid, delta of the vapour, tau). Above the critical point, every
saturation property keeps its critical value. IDAES's models rely on that, since each stream has a boiling point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

import casadi as ca
import numpy as np

from solvers.compile.external.helmholtz.fluid import Fluid
from solvers.compile.external.helmholtz.search import newton, table_weights
from solvers.compile.external.taylor import (
    Formula,
    Polynomial,
    called,
    coefficients,
    failed_unless,
    out_of_line,
    subroutine,
)
from solvers.compile.types import Symbolic

Given = Literal["tau", "p"]

# The curve is tabulated against tau / tau_c - 1. Nearer to the critical point, round-off hides the two phases.
_NEAREST, _FIRST = 1e-8, 0.05
_STEPS = 2


@dataclass(frozen=True, eq=False)
class Curve:
    """The saturation curve as a table, from the critical point down to the least temperature.

    Attributes:
        points: a column y for each knot.
        critical: y at the equation's own critical point, which may differ a little from the measured one.
    """

    points: np.ndarray
    pressures: np.ndarray
    critical: np.ndarray

    def knots(self, given: Given) -> np.ndarray:
        """The logarithm of what is given, at each point."""
        return self.points[2] if given == "tau" else np.log(self.pressures)

    def is_subcritical(self, given: Given, x: Symbolic) -> Symbolic:
        return x > np.exp(self.points[2, 0]) if given == "tau" else x < self.pressures[0]


def saturation(fluid: Fluid, given: Given, x: Symbolic) -> list[Symbolic]:
    """The liquid's delta, the vapour's delta and tau, at a given tau or p."""
    return ca.vertsplit(_saturation(fluid, given)(x))


def nearest_point(fluid: Fluid, given: Given, x: Symbolic) -> tuple[Symbolic, Symbolic]:
    """The point of the table's range that is nearest to x: y, frozen; and a tiny step that has its derivatives."""
    knots = curve_of(fluid).knots(given)
    logarithm = ca.fmin(ca.fmax(ca.log(x), knots.min()), knots.max())
    point = _search(fluid, given)(logarithm)
    conditions = Polynomial.about(partial(_conditions, fluid, given, 2), point)
    return point, conditions.step_to(ca.vertcat(0.0, 0.0, logarithm))


@cache
def _saturation(fluid: Fluid, given: Given) -> Formula:
    curve = curve_of(fluid)

    def formula(x: Symbolic) -> Symbolic:
        point, step = nearest_point(fluid, given, x)
        found = ca.exp(ca.if_else(curve.is_subcritical(given, x), point + step, curve.critical))
        if given == "tau":
            in_range = ca.logic_and(x > 0, ca.log(x) <= curve.knots("tau")[-1] + 1e-9)
        else:
            in_range = x >= curve.pressures[-1] * (1 - 1e-9)
        return failed_unless(in_range, found)

    return out_of_line("saturation", formula, 1)


@cache
def _search(fluid: Fluid, given: Given) -> Formula:
    curve = curve_of(fluid)
    order = np.argsort(curve.knots(given))

    def formula(logarithm: Symbolic) -> Symbolic:
        start = ca.DM(curve.points[:, order]) @ table_weights(logarithm, curve.knots(given)[order])
        return newton(partial(_conditions, fluid, given, 1), ca.vertcat(0.0, 0.0, logarithm), start, _STEPS)

    return called(subroutine("saturation_search", formula, 1))


def _conditions(fluid: Fluid, given: Given, order: int, y: Symbolic) -> Symbolic:
    """The two differences that vanish at saturation, and the logarithm of what is given."""
    liquid, vapour, tau = ca.vertsplit(ca.exp(y))
    pressure = fluid.property("p", vapour, tau, order)
    return ca.vertcat(
        fluid.property("p", liquid, tau, order) - pressure,
        fluid.property("g", liquid, tau, order) - fluid.property("g", vapour, tau, order),
        y[2] if given == "tau" else ca.log(pressure),
    )


@cache
def curve_of(fluid: Fluid) -> Curve:
    """Follow the curve both ways, from a point at which the fluid's rough formulas are sure to be near enough."""
    y = ca.SX.sym("y", 3)
    solved = newton(partial(_conditions, fluid, "tau", 1), ca.vertcat(0.0, 0.0, y[2]), y, 6)
    solve = ca.Function("solve", [y], [solved, fluid.property("p", ca.exp(solved[1]), ca.exp(y[2]), 0)])
    critical = _critical_point(fluid)
    farthest = np.log(fluid.temperature(fluid.temperatures[0])) - critical[2]
    inwards, outwards = np.geomspace(_FIRST, _NEAREST, 30), np.linspace(_FIRST**0.5, farthest**0.5, 20) ** 2

    first_tau = np.exp(critical[2] + _FIRST)
    first = np.log([*fluid.rough_saturation(first_tau).nonzeros(), first_tau])
    found = {}
    for distances in (inwards, outwards):
        behind = [(0.0, critical)]
        for distance in distances:
            start = _extrapolated(behind, distance, distances is inwards) if len(behind) > 1 else first
            point, pressure = solve([*start[:2], critical[2] + distance])
            behind.append((distance, point.full().ravel()))
            found[round(distance, 14)] = [*behind[-1][1], float(pressure)]
    table = np.array([found[distance] for distance in sorted(found)]).T
    return Curve(table[:3], table[3], critical)


def _extrapolated(known: list[tuple[float, np.ndarray]], distance: float, inwards: bool) -> np.ndarray:
    """The next point. The densities part about as the square root of the distance from the critical point."""
    (a, first), (b, second) = (known[0] if inwards else known[-2]), known[-1]
    return first + (second - first) * (distance**0.5 - a**0.5) / (b**0.5 - a**0.5)


def _critical_point(fluid: Fluid) -> np.ndarray:
    """Where an isotherm has neither slope nor curvature."""
    state = ca.SX.sym("state", 2)
    constants = fluid.constants
    flatness = coefficients(fluid.pressure(state) / constants["Pc"], state[0])[1:]
    evaluate = ca.Function("flatness", [state], [flatness, ca.jacobian(flatness, state)])
    point = np.array([constants["rhoc"] / constants["rho_star"], fluid.temperature(constants["Tc"])])
    for _ in range(20):
        residual, jacobian = (array.full() for array in evaluate(point))
        if np.abs(residual).max() < 1e-9:
            break
        point -= np.linalg.solve(jacobian, residual.ravel())
    return np.log(point[[0, 0, 1]])
