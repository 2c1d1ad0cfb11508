"""The functions of IDAES's Helmholtz library, by name.

A name gives a property, perhaps a phase, and what the arguments are: `cp_vap_hp` is the vapour's heat capacity from
enthalpy and pressure. A property of both phases together is their mean by mass.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import casadi as ca

from solvers.compile.external.helmholtz.density import Phase, density
from solvers.compile.external.helmholtz.flash import flash
from solvers.compile.external.helmholtz.fluid import PROPERTIES, Fluid
from solvers.compile.external.helmholtz.saturation import saturation
from solvers.compile.external.taylor import Formula, out_of_line
from solvers.compile.types import Symbolic

_CONSTANTS = {
    **{"mw": "MW", "sgc": "R", "t_star": "T_star", "rho_star": "rho_star", "pc": "Pc", "tc": "Tc", "rhoc": "rhoc"},
    **{"pt": "Pt", "tt": "Tt", "rhot_l": "rhot_l", "rhot_v": "rhot_v"},
    **{"pmin": "P_min", "pmax": "P_max", "tmin": "T_min", "tmax": "T_max"},
}
# The library's irregular names, in the pattern of the others. "ptau" is pressure and tau.
_ALIASES = {
    **{f"{name}{phase[0]}pt": f"{name}_{phase}_ptau" for name in "hsu" for phase in ("liq", "vap")},
    **{"delta_liq": "delta_liq_ptau", "delta_vap": "delta_vap_ptau"},
    **{"delta_sat_l": "delta_liq_sat_tau", "delta_sat_v": "delta_vap_sat_tau"},
    **{"p_sat": "p_vap_sat_tau", "p_sat_t": "p_vap_sat_t", "tau_sat": "tau_vap_sat_p", "T_sat": "T_vap_sat_p"},
}
_QUANTITY = "|".join([*PROPERTIES, "T", "tau", "delta"])


def helmholtz_function(name: str) -> Callable[..., Symbolic] | None:
    """The function of this name, if there is one. It takes a `Fluid`, and then the library's numeric arguments."""
    name = _ALIASES.get(name, name)
    if name in _CONSTANTS:
        return lambda fluid: ca.SX(fluid.constants[_CONSTANTS[name]])
    if name in PROPERTIES:
        return partial(_quantity, name)
    forms: dict[str, Any] = {
        r"phi([0r])_?(d*t*)": _helmholtz_energy,
        rf"({_QUANTITY}|vf)_([hsu])p": _of_mixture,
        rf"({_QUANTITY})_(liq|vap)_([hsu]p|tp|ptau)": _of_phase,
        rf"({_QUANTITY})_(liq|vap)_sat_(t|tau|p)": _at_saturation,
    }
    for pattern, function in forms.items():
        if match := re.fullmatch(pattern, name):
            return partial(function, *match.groups())
    return None


def fluid_named(name: str, folder: str | None = None) -> Fluid:
    """A fluid from this folder of parameter files, or else from IDAES's own."""
    return _fluid(name.lower(), Path(folder) if folder else _shipped_folder())


_fluid = cache(Fluid)


def _shipped_folder() -> Path:
    idaes: Any = find_spec("idaes")
    return Path(idaes.origin).parent / "models" / "properties" / "general_helmholtz" / "components" / "parameters"


def _quantity(name: str, fluid: Fluid, delta: Symbolic, tau: Symbolic) -> Symbolic:
    if name in PROPERTIES:
        return fluid.property(name, delta, tau)
    return {"delta": delta, "tau": tau, "T": fluid.temperature(tau)}[name]


def _of_mixture(name: str, kind: str, fluid: Fluid, amount: Symbolic, p: Symbolic) -> Symbolic:
    state = flash(fluid, kind, amount, p)
    if name == "vf":
        return state.vapour_fraction
    liquid, vapour = (_quantity(name, fluid, delta, state.tau) for delta in (state.liquid, state.vapour))
    return liquid if name in ("T", "tau") else liquid + state.vapour_fraction * (vapour - liquid)


def _of_phase(name: str, phase: Phase, given: str, fluid: Fluid, first: Symbolic, second: Symbolic) -> Symbolic:
    if given == "ptau":
        p, tau = first, second
    elif given == "tp":
        p, tau = second, fluid.temperature(first)
    else:
        p, tau = second, flash(fluid, given[0], first, second).tau
    return _quantity(name, fluid, density(fluid, phase, p, tau), tau)


def _at_saturation(name: str, phase: Phase, given: str, fluid: Fluid, x: Symbolic) -> Symbolic:
    if given == "p":
        liquid, vapour, tau = saturation(fluid, "p", x)
    else:
        liquid, vapour, tau = saturation(fluid, "tau", fluid.temperature(x) if given == "t" else x)
    return _quantity(name, fluid, liquid if phase == "liq" else vapour, tau)


def _helmholtz_energy(part: str, derivatives: str, fluid: Fluid, delta: Symbolic, tau: Symbolic) -> Symbolic:
    return _part_of_phi(fluid, part, derivatives)(ca.vertcat(delta, tau))


@cache
def _part_of_phi(fluid: Fluid, part: str, derivatives: str) -> Formula:
    """The ideal or the residual part, differentiated in delta for each "d" and in tau for each "t"."""

    def formula(state: Symbolic) -> Symbolic:
        phi = fluid.ideal(state) if part == "0" else fluid.residual(state)
        for letter in derivatives:
            phi = ca.jacobian(phi, state["dt".index(letter)])
        return phi

    return out_of_line("phi", formula, 2)
