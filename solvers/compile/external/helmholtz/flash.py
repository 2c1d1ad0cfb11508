"""The state at a given pressure and a given enthalpy, entropy or internal energy, here called the amount.

An amount between those of the saturated liquid and vapour gives their mixture, by the lever rule. Any other gives one
phase, which Newton's method finds in density and temperature together: unlike a search along either alone, that stays
well conditioned through the critical point. Above the critical pressure the vapour fraction is zero, as in IDAES.

Derivatives jump at saturation, which is just where a condenser's or a drum's equations put its outlet. Round-off must
not choose the side there, so each single phase reaches a hair's breadth into the mixture.
"""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from solvers.compile.external.helmholtz.density import density
from solvers.compile.external.helmholtz.fluid import Fluid
from solvers.compile.external.helmholtz.saturation import curve_of, nearest_point
from solvers.compile.external.helmholtz.search import CONVERGED, newton, table_weights
from solvers.compile.external.taylor import Formula, Polynomial, called, failed_unless, out_of_line, subroutine
from solvers.compile.types import Symbolic

_STEPS = 4
_HAIR = 1e-8  # In vapour fraction.
# The table's isobars, over the critical pressure. They crowd where the saturated phases change fastest.
_ISOBARS = (*np.geomspace(1e-12, 1e-2, 8), 0.04, 0.13, 0.3, 0.55, 0.78, 0.92, 0.985, 1.0, *np.geomspace(1.4, 270, 11))
_KNOTS = 10  # On each side of saturation.
_SAMPLES = 24  # Likewise, the temperatures that the table is made from.


class State(NamedTuple):
    """With one phase, `liquid` and `vapour` are both its delta."""

    liquid: Symbolic
    vapour: Symbolic
    tau: Symbolic
    vapour_fraction: Symbolic


def flash(fluid: Fluid, kind: str, amount: Symbolic, p: Symbolic) -> State:
    """The state in which the property `kind`, which is "h", "s" or "u", has this amount."""
    return State(*ca.vertsplit(_flash(fluid, kind)(ca.vertcat(amount, p))))


@cache
def _flash(fluid: Fluid, kind: str) -> Formula:
    curve = curve_of(fluid)

    def formula(x: Symbolic) -> Symbolic:
        amount, p = ca.vertsplit(x)
        boiling, shift = nearest_point(fluid, "p", p)
        ends = Polynomial.about(partial(_saturated_amounts, fluid, kind), boiling)
        in_liquid, in_vapour = ca.vertsplit(ends(shift))
        fraction = (amount - in_liquid) / (in_vapour - in_liquid)
        subcritical = curve.is_subcritical("p", p)
        mixed = subcritical * (p >= curve.pressures[-1]) * (fraction > _HAIR) * (fraction < 1 - _HAIR)

        # One phase is solved for in any case. In a mixture, let that be the saturated vapour.
        target = ca.vertcat(ca.if_else(mixed, in_vapour, amount), p)
        is_vapour = fraction > _HAIR
        edge = ca.if_else(is_vapour, ca.vertcat(in_vapour, boiling[1:]), ca.vertcat(in_liquid, boiling[[0, 2]]))
        root = _search(fluid, kind)(ca.vertcat(target, edge))
        step = Polynomial.about(partial(_specified, fluid, kind, 2), root).step_to(target)

        single = ca.vertcat(ca.exp(root + step)[[0, 0, 1]], subcritical * is_vapour)
        state = ca.if_else(mixed, ca.vertcat(ca.exp(boiling + shift), fraction), single)
        # Inside the dome an equation of state has roots that mean nothing.
        outside = ca.sign(0.5 - fraction) * (root[1] - boiling[2]) > -CONVERGED
        found = (ca.norm_inf(step) < CONVERGED) * ca.logic_or(outside, ca.logic_not(subcritical))
        return failed_unless(found * fluid.holds(state[2], p), state)

    return out_of_line("flash", formula, 2)


def _saturated_amounts(fluid: Fluid, kind: str, y: Symbolic) -> Symbolic:
    liquid, vapour, tau = ca.vertsplit(ca.exp(y))
    return ca.vertcat(fluid.property(kind, liquid, tau), fluid.property(kind, vapour, tau))


def _specified(fluid: Fluid, kind: str, order: int, y: Symbolic) -> Symbolic:
    """The amount and the pressure at y = log(delta, tau)."""
    delta, tau = ca.vertsplit(ca.exp(y))
    return ca.vertcat(fluid.property(kind, delta, tau, order), fluid.property("p", delta, tau, order))


@cache
def _search(fluid: Fluid, kind: str) -> Formula:
    """From an amount and a pressure, followed by the amount and y of the nearer saturated phase, to y."""
    pressures, excesses, table = _start_table(fluid, kind)

    def formula(x: Symbolic) -> Symbolic:
        target, saturated_amount, saturated = x[:2], x[2], x[3:]
        by_pressure = table_weights(ca.log(target[1]), np.log(pressures))
        by_excess = table_weights(target[0] - saturated_amount, excesses)
        offsets = ca.vertcat(*(ca.bilin(ca.DM(part), by_pressure, by_excess) for part in table))
        return newton(partial(_specified, fluid, kind, 1), target, saturated + offsets, _STEPS)

    return called(subroutine("flash_search", formula, 5))


def _start_table(fluid: Fluid, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far y lies from the saturated phase's, by pressure and by the amount's excess over that phase's.

    Measured from saturation, the table is smooth across the phase boundary, and a start never falls on its wrong side.
    """
    y = ca.SX.sym("y", 2)
    amounts = ca.Function("amount", [y], [_specified(fluid, kind, 0, y)[0]])
    pressures, isobars = _isobars(fluid)
    samples = []
    for sides in isobars:
        excess = np.hstack([amounts(states).full().ravel() - float(amounts(edge)) for edge, states in sides])
        offsets = np.hstack([states - edge[:, None] for edge, states in sides])
        excess, first = np.unique(excess, return_index=True)
        samples.append((excess, offsets[:, first]))
    spread = np.linspace(0.0, 1.0, _KNOTS + 1)[1:] ** 1.5
    lowest, highest = min(excess[0] for excess, _ in samples), max(excess[-1] for excess, _ in samples)
    knots = np.concatenate([lowest * spread[::-1], [0.0], highest * spread])
    rows = [_interpolated(knots, excess, offsets) for excess, offsets in samples]
    return pressures, knots, np.stack(rows, axis=1)


def _interpolated(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Linearly, for each row of `known_y`, and on past the ends."""
    right = np.clip(np.searchsorted(known_x, x), 1, len(known_x) - 1)
    share = (x - known_x[right - 1]) / (known_x[right] - known_x[right - 1])
    return (1 - share) * known_y[:, right - 1] + share * known_y[:, right]


@cache
def _isobars(fluid: Fluid) -> tuple[np.ndarray, list[list[tuple[np.ndarray, np.ndarray]]]]:
    """The table's pressures; and for each side of each isobar, the saturated phase's y and a column y a sample."""
    curve, (least, most) = curve_of(fluid), fluid.pressures
    wanted = [least, curve.pressures[-1], *curve.pressures[0] * np.array(_ISOBARS)]
    pressures = np.unique(np.clip(wanted, least, most))
    p, tau = ca.SX.sym("p"), ca.SX.sym("tau")
    boiling_point = ca.Function("boiling", [p], [nearest_point(fluid, "p", p)[0]])
    densities = [ca.Function("density", [p, tau], [density(fluid, phase, p, tau)]) for phase in ("liq", "vap")]

    isobars = []
    for pressure in pressures:
        boiling = boiling_point(pressure).full().ravel()
        sides = []
        for side, end in enumerate(np.log(fluid.temperature(np.array(fluid.temperatures)))):
            if abs(end - boiling[2]) > 1e-6:
                taus = np.exp(boiling[2] + (end - boiling[2]) * np.linspace(0.01, 1.0, _SAMPLES) ** 2)
                states = np.log([densities[side](pressure, taus[None]).full().ravel(), taus])
                sides.append((boiling[[side, 2]], states[:, np.isfinite(states[0])]))
        isobars.append(sides)
    return pressures, isobars
