"""A binary distillation column, stage by stage, with constant relative volatility and constant molar overflow."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.network import Port

import rto
from flowsheets.units.streams import Quantity


def binary_column(
    feed: Port,
    distillate: Port,
    bottoms: Port,
    *,
    light: str,
    reflux_ratio: Quantity,
    stages: int,
    feed_stage: int,
    volatility: Quantity,
    stripping_volatility: Quantity = None,
    boilup: Quantity = None,
) -> pyo.Block:
    """The `light` species' liquid and vapour fractions `x` and `y` on each ideal stage, from the top to the reboiler.

    The stages tie the two products' purities to the reflux ratio; the overall balances are the flowsheet's.

    Args:
        stripping_volatility: below the feed stage, if it differs there.
        boilup: the vapour flow below the feed stage. By default it is the same as above: the feed is saturated liquid.
    """
    if not 1 <= feed_stage < stages:
        raise rto.InputError(f"The feed stage must lie between 1 and {stages - 1}; got {feed_stage}.")
    b = pyo.Block(concrete=True)
    D, B = distillate.flow, bottoms.flow
    x_D, x_F, x_B = (port.vars[light] for port in (distillate, feed, bottoms))
    V = (reflux_ratio + 1) * D
    boilup = V if boilup is None else boilup
    stripping_volatility = volatility if stripping_volatility is None else stripping_volatility
    b.stages = pyo.RangeSet(stages)

    # Start from a profile that is geometric in each section.
    ends = np.log([pyo.value(x) for x in (x_D, x_F, x_B)])
    start = {j: float(np.exp(np.interp(j, [0, feed_stage, stages], ends))) for j in b.stages}
    b.x = pyo.Var(b.stages, initialize=start, bounds=(0, 1))

    @b.Expression(b.stages)
    def y(b: pyo.Block, j: int) -> pyo.Expression:
        alpha = volatility if j <= feed_stage else stripping_volatility
        return alpha * b.x[j] / (1 + (alpha - 1) * b.x[j])

    @b.Constraint(range(1, stages))
    def operating_line(b: pyo.Block, j: int) -> pyo.Expression:
        if j < feed_stage:
            return V * b.y[j + 1] == reflux_ratio * D * b.x[j] + D * x_D
        return boilup * b.y[j + 1] == (boilup + B) * b.x[j] - B * x_B

    b.top = pyo.Constraint(expr=b.y[1] == x_D)
    b.bottom = pyo.Constraint(expr=b.x[stages] == x_B)
    return b
