"""A fluid's properties at a given density and temperature.

An equation of state gives the Helmholtz energy f = R T phi(delta, tau), where delta = rho / rho* and tau = T* / T.
Every thermodynamic property follows from phi's derivatives (Wagner and Pruss 2002). The formulas for phi and for the
transport properties are read from the files that IDAES ships, or that a user wrote with IDAES.

Units are those of IDAES's functions: K, kPa, kg, kJ, m, s; uPa s for viscosity, mW/m/K for conductivity, mN/m for
surface tension and 1/MPa for compressibility.
"""

from __future__ import annotations

import json
import math
from functools import cache
from pathlib import Path

import casadi as ca

from solvers.compile.external.helmholtz.nl_file import read_objectives
from solvers.compile.external.taylor import Formula, Polynomial, coefficients, frozen, out_of_line, subroutine
from solvers.compile.types import Function, Symbolic
from solvers.errors import InputError

# The order of the derivatives of phi that each property holds.
THERMODYNAMIC = {**dict.fromkeys(("p", "u", "h", "s", "g"), 1), **dict.fromkeys(("cv", "cp", "w", "itc"), 2), "f": 0}
# The ending of the file that holds each.
TRANSPORT = {"mu": "visc", "lambda": "tcx", "sigma": "st"}
PROPERTIES = (*THERMODYNAMIC, *TRANSPORT, "v")

# Where IDAES's `expr_map` lists each formula.
_IDEAL, _RESIDUAL, _VAPOUR_GUESS, _LIQUID_GUESS = 0, 6, 12, 13
_SUPERCOOLING = 0.98  # Of the triple point's temperature. IDAES starts every stream there, at whatever pressure.


class Fluid:
    """One of the fluids in a folder of IDAES's parameter files.

    Attributes:
        constants: by IDAES's names, such as "Tc" and "P_max".
        temperatures, pressures: the least and greatest that the equation of state is used for.
    """

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self._folder = name, folder
        path = folder / f"{name}_parameters.json"
        if not path.is_file():
            raise InputError(f"There is no Helmholtz fluid {name!r}: {path} is missing.")
        self._index = json.loads(path.read_text("utf-8"))
        self.constants = constants = self._index["param"]
        self.temperatures = min(constants["T_min"], _SUPERCOOLING * constants["Tt"]), constants["T_max"]
        self.pressures = min(constants["P_min"], constants["Pt"] / 2), constants["P_max"]

        state = ca.SX.sym("state", 2)
        delta, tau = ca.vertsplit(state)
        formulas = self._read("", delta, tau)
        ideal, residual, liquid, vapour = (
            formulas[self._index["expr_map"][i]] for i in (_IDEAL, _RESIDUAL, _LIQUID_GUESS, _VAPOUR_GUESS)
        )
        entropy_offset, energy_offset = constants["reference_state_offset"] or (0.0, 0.0)
        ideal += entropy_offset + energy_offset * tau
        if name == "h2o":
            residual += _critical_terms_of_water(delta, tau)
        self.ideal: Function = ca.Function("ideal", [state], [ideal], {"cse": True})
        self.residual: Function = ca.Function("residual", [state], [residual], {"cse": True})
        self.rough_saturation: Function = ca.Function("saturation", [tau], [ca.vertcat(liquid, vapour)])

    def property(self, name: str, delta: Symbolic, tau: Symbolic, order: int = 2) -> Symbolic:
        """One of `PROPERTIES`, with exact derivatives up to this order."""
        state = ca.vertcat(delta, tau)
        if name == "v":
            return 1 / (delta * self.constants["rho_star"])
        if name in TRANSPORT:
            return _transport(self, name)(state)
        # Properties at one state share the dear part, which is phi.
        here = frozen(state)
        partials = _partials(self, THERMODYNAMIC[name] + order)(here)
        packed = frozen(_from_partials(self, name, order)(ca.vertcat(here, partials)))
        return Polynomial.of(packed, 2, order)(state - here)

    def pressure(self, state: Symbolic) -> Symbolic:
        """The pressure at the symbols (delta, tau), written out in full, so that it has derivatives of every order."""
        delta, tau = ca.vertsplit(state)
        ideal = self.constants["rho_star"] * delta * self.constants["R"] * self.temperature(tau)
        return ideal * (1 + delta * ca.jtimes(self.residual(state), delta, ca.SX(1)))

    def transport_formula(self, name: str, delta: Symbolic, tau: Symbolic) -> Symbolic:
        if not self._index.get(f"have_{TRANSPORT[name]}"):
            raise InputError(f"IDAES has no formula for the property {name} of {self.name}.")
        return self._read(f"_{TRANSPORT[name]}", delta, tau)[0]

    def temperature(self, tau: Symbolic) -> Symbolic:
        """T from tau, and also tau from T."""
        return self.constants["T_star"] / tau

    def holds(self, tau: Symbolic, p: Symbolic) -> Symbolic:
        """Whether a state is in range."""
        return ca.logic_and(within(self.temperature(tau), *self.temperatures), within(p, *self.pressures))

    def _read(self, suffix: str, delta: Symbolic, tau: Symbolic) -> list[Symbolic]:
        variables = [(delta, tau)[i] for i in self._index[f"var_map{suffix}"] if i < 2]
        path = self._folder / self._index[f"nl_file{suffix}"]
        return read_objectives(path, variables, lambda name, _, delta, tau, *__: self.property(name, delta, tau))


def within(x: Symbolic, low: float, high: float) -> Symbolic:
    """Whether x is in a positive range, but for round-off."""
    return ca.logic_and(x >= low * (1 - 1e-9), x <= high * (1 + 1e-9))


@cache
def _transport(fluid: Fluid, name: str) -> Formula:
    return out_of_line(TRANSPORT[name], lambda state: fluid.transport_formula(name, state[0], state[1]), 2)


def _orders(most: int) -> list[tuple[int, int]]:
    """How often each partial derivative is taken in delta and in tau."""
    return [(i, j) for i in range(most + 1) for j in range(most + 1 - i)]


@cache
def _partials(fluid: Fluid, most: int) -> Function:
    """The derivatives of phi, up to this order."""

    def formula(state: Symbolic) -> Symbolic:
        found = {(0, 0): fluid.ideal(state) + fluid.residual(state)}
        for i, j in _orders(most)[1:]:
            lower, symbol = (found[i, j - 1], state[1]) if j else (found[i - 1, 0], state[0])
            found[i, j] = ca.cse(ca.jtimes(lower, symbol, ca.SX(1)))
        return ca.vertcat(*found.values())

    return subroutine("phi", formula, 2)


@cache
def _from_partials(fluid: Fluid, name: str, order: int) -> Function:
    """A property's Taylor coefficients, from a state followed by phi's derivatives there."""
    orders = _orders(THERMODYNAMIC[name] + order)

    def formula(x: Symbolic) -> Symbolic:
        step = ca.SX.sym("step", 2)
        phi = sum(
            partial * step[0] ** i * step[1] ** j / (math.factorial(i) * math.factorial(j))
            for (i, j), partial in zip(orders, ca.vertsplit(x[2:]), strict=True)
        )
        value = _properties(fluid, phi, x[:2] + step, step)[name]
        return ca.substitute(coefficients(value, step, order), step, ca.SX.zeros(2))

    return subroutine(name, formula, 2 + len(orders))


def _properties(fluid: Fluid, phi: Symbolic, state: Symbolic, symbols: Symbolic) -> dict[str, Symbolic]:
    """Each thermodynamic property. The state is (delta, tau), and differs from `symbols` by a constant."""
    rho_star = fluid.constants["rho_star"]
    rho, temperature = rho_star * state[0], fluid.temperature(state[1])

    def by_rho(quantity: Symbolic) -> Symbolic:
        return ca.jacobian(quantity, symbols[0]) / rho_star

    def by_temperature(quantity: Symbolic) -> Symbolic:
        return -ca.jacobian(quantity, symbols[1]) * state[1] / temperature

    f = fluid.constants["R"] * temperature * phi
    p, s = rho**2 * by_rho(f), -by_temperature(f)
    u = f + temperature * s
    cv = temperature * by_temperature(s)
    expansion = temperature * (by_temperature(p) / rho) ** 2
    return {
        **{"f": f, "p": p, "s": s, "u": u, "h": u + p / rho, "g": f + p / rho, "cv": cv},
        "cp": cv + expansion / by_rho(p),
        "w": ca.sqrt(1000 * (by_rho(p) + expansion / cv)),
        "itc": 1000 / (rho * by_rho(p)),
    }


def _critical_terms_of_water(delta: Symbolic, tau: Symbolic) -> Symbolic:
    """Terms 55 and 56 of IAPWS-95. IDAES's files leave them out, and they matter within 50 K of the critical point."""
    square = (delta - 1) ** 2 + 1e-20  # Keeps the derivatives finite at the critical density.
    theta = 1 - tau + 0.32 * square ** (1 / 0.6)
    distance = theta**2 + 0.2 * square**3.5
    terms = ((-0.14874640856724, 0.85, 28, 700), (0.31806110878444, 0.95, 32, 800))
    return delta * sum(n * distance**b * ca.exp(-c * square - d * (tau - 1) ** 2) for n, b, c, d in terms)
