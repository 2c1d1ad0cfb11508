"""Short-cut binary columns: one relation ties the products' purities to the reflux ratio and the number of stages.

Both take the arguments of `binary_column`, less the feed stage, and leave the overall balances to the flowsheet.
"""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.network import Port

from flowsheets.units.streams import Quantity


def eduljee_column(
    feed: Port,
    distillate: Port,
    bottoms: Port,
    *,
    light: str,
    reflux_ratio: Quantity,
    stages: Quantity,
    volatility: Quantity,
) -> pyo.Block:
    """Eduljee's form of the Gilliland correlation, between minimum reflux `Rm` and Fenske's minimum stages `Nm`.

    `Rm` is Koninckx's (1988) form for close boilers, which has no volatility on its second term.
    """
    b = pyo.Block(concrete=True)
    x_D, x_F, x_B = (port.vars[light] for port in (distillate, feed, bottoms))
    b.Rm = pyo.Expression(expr=(x_D / x_F - (1 - x_D) / (1 - x_F)) / (volatility - 1))
    b.Nm = pyo.Expression(expr=_log_separation(x_D, x_B) / pyo.log(volatility))
    b.excess_reflux = pyo.Var(initialize=0.3, bounds=(1e-6, 1), doc="the correlation holds above minimum reflux only")
    b.abscissa = pyo.Constraint(expr=b.excess_reflux * (reflux_ratio + 1) == reflux_ratio - b.Rm)
    b.gilliland = pyo.Constraint(expr=(stages - b.Nm) / (stages + 1) == 0.75 * (1 - b.excess_reflux**0.5668))
    return b


def smoker_column(
    feed: Port,
    distillate: Port,
    bottoms: Port,
    *,
    light: str,
    reflux_ratio: Quantity,
    stages: Quantity,
    volatility: Quantity,
) -> pyo.Block:
    """The approximate solution of Smoker's equation: Fenske's equation, with the volatility cut for finite reflux."""
    b = pyo.Block(concrete=True)
    x_D, x_F, x_B = (port.vars[light] for port in (distillate, feed, bottoms))
    effective = volatility / pyo.sqrt(1 + 1 / (reflux_ratio * x_F))
    b.separation = pyo.Constraint(expr=_log_separation(x_D, x_B) == stages * pyo.log(effective))
    return b


def _log_separation(x_D: Quantity, x_B: Quantity) -> Quantity:
    return pyo.log(x_D * (1 - x_B) / ((1 - x_D) * x_B))
