"""The density of one phase at a given pressure and temperature.

Above the critical pressure or temperature there is one fluid, whichever phase is asked for. Below both, a phase goes
on a little way past saturation, as a metastable one, so that its derivatives are right on the curve itself. Farther
on it cannot exist. It then keeps the last pressure at which it could, because IDAES's models multiply an absent
phase's properties by its zero share, and need them to be finite.
"""

from __future__ import annotations

from functools import cache
from typing import Literal

import casadi as ca

from solvers.compile.external.helmholtz.fluid import Fluid
from solvers.compile.external.helmholtz.saturation import curve_of, saturation
from solvers.compile.external.helmholtz.search import CONVERGED
from solvers.compile.external.taylor import (
    Formula,
    Polynomial,
    called,
    coefficients,
    failed_unless,
    frozen,
    out_of_line,
    subroutine,
)
from solvers.compile.types import Symbolic

Phase = Literal["liq", "vap"]

_STEPS = 24
_DENSEST = 20.0  # A delta that no state in range comes near.


def density(fluid: Fluid, phase: Phase, p: Symbolic, tau: Symbolic) -> Symbolic:
    """The phase's delta."""
    liquid, vapour, boiling_tau = saturation(fluid, "tau", tau)
    boiling = fluid.property("p", vapour, boiling_tau)
    return _density(fluid, phase)(ca.vertcat(p, tau, boiling, liquid, vapour))


@cache
def _density(fluid: Fluid, phase: Phase) -> Formula:
    curve = curve_of(fluid)

    def formula(x: Symbolic) -> Symbolic:
        p, tau, boiling, liquid, vapour = ca.vertsplit(x)
        cold = curve.is_subcritical("tau", tau)
        two_phases = ca.logic_and(cold, curve.is_subcritical("p", p))
        # The spinodals close in on saturation as this power of the distance from the critical point.
        leeway = ca.if_else(cold, 1 - ca.exp(curve.critical[2]) / tau, 1.0) ** 1.5
        if phase == "liq":
            is_liquid, possible = cold, ca.fmax(p, boiling * (1 - leeway))
        else:
            is_liquid, possible = ca.logic_and(cold, ca.logic_not(two_phases)), ca.fmin(p, boiling * (1 + leeway))
        pressure = ca.if_else(two_phases, possible, p)

        root = _search(fluid)(ca.vertcat(pressure, tau, is_liquid, cold, liquid, vapour))
        state = ca.vertcat(root, frozen(tau))
        isotherm = Polynomial.about(lambda y: ca.vertcat(fluid.property("p", y[0], y[1]), y[1]), state)
        step = isotherm.step_to(ca.vertcat(pressure, tau))[0]
        return failed_unless(ca.logic_and(fluid.holds(tau, p), ca.fabs(step) < CONVERGED * root), root + step)

    return out_of_line("density", formula, 5)


@cache
def _search(fluid: Fluid) -> Formula:
    """Newton's method in delta, which halves a bracket whenever a step would leave it."""
    isotherm = subroutine("isotherm", lambda state: coefficients(fluid.pressure(state), state[0], order=1), 2)

    def formula(x: Symbolic) -> Symbolic:
        p, tau, is_liquid, cold, liquid, vapour = ca.vertsplit(x)
        ideal = p / (fluid.constants["rho_star"] * fluid.constants["R"] * fluid.temperature(tau))
        low = ca.if_else(is_liquid, liquid - 0.1 * (liquid - vapour), 0.0)
        high = ca.if_else(ca.logic_and(cold, ca.logic_not(is_liquid)), vapour + 0.1 * (liquid - vapour), _DENSEST)
        delta = ca.if_else(is_liquid, liquid, ca.fmin(ideal, ca.if_else(cold, vapour, 2.0)))
        for _ in range(_STEPS):
            reached, slope = ca.vertsplit(isotherm(ca.vertcat(delta, tau)))
            low, high = ca.if_else(reached < p, delta, low), ca.if_else(reached < p, high, delta)
            proposed = ca.fmin(delta + (p - reached) / slope, 1.4 * delta)
            delta = ca.if_else(ca.logic_and(low <= proposed, proposed <= high), proposed, (low + high) / 2)
        return delta

    return called(subroutine("density_search", formula, 6))
