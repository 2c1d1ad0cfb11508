"""A plant of any size: a train of deisobutanizers, each of which reworks a share of the bottoms of the one before."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.environ import units as u
from pyomo.network import Port
from pyomo.util.calc_var_value import calculate_variable_from_constraint

import rto
from flowsheets import deisobutanizer as column
from flowsheets.units.multicomponent_column import FLOW, liquid_enthalpy
from flowsheets.units.streams import composition, stream

TRAYS = column.MODEL_TRAYS
# Seven a stage and one a tray, the top pressure, and the six of the feed mixer.
EQUATIONS_PER_COLUMN = 7 * (TRAYS + 2) + TRAYS + 1 + 6
REWORKED = 0.2
REFLUX_RATIO = 9.5


def train(equations: int, *, seed: int = 0) -> rto.Case:
    """A case of about this many equations, whose variables hold a converged steady state near the optimum.

    Each column has 3 setpoints, 2 disturbances, 2 parameters, 33 limits and 16 sensors. The plant is the model; the
    scenario "shifted" moves every disturbance and parameter. `seed` draws the columns' fresh feeds.
    """
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel("Train of columns")
    m.column = pyo.Block(range(1, max(1, round(equations / EQUATIONS_PER_COLUMN)) + 1))
    columns = list(m.column.values())
    alone = rto.Simulation(column.model(TRAYS))
    with PauseGC():  # Pyomo makes millions of objects here, and none is garbage.
        for b, upstream in zip(columns, [None, *columns], strict=False):
            column.deisobutanizer(b, TRAYS)
            _fresh_feed(b, flow=rng.uniform(5.0, 6.0), iC4=rng.uniform(0.55, 0.70))
            _mixer(b, [(1.0, b.fresh), *([] if upstream is None else [(REWORKED, upstream.bottoms)])])
            _initialize(b, alone)
    m.cost = pyo.Expression(expr=sum(b.cost for b in columns))

    disturbances = [v for b in columns for v in (b.F_fresh, b.iC4_fresh)]
    parameters = [v for b in columns for v in (b.gamma["iC4"], b.k_P)]
    flowsheet = rto.Flowsheet(
        m,
        setpoints=[v for b in columns for v in (b.P_ov, b.R, b.D)],
        disturbances=disturbances,
        parameters=parameters,
        cost=m.cost,
        limits=[limit for b in columns for limit in column.limits(b)],
    )
    # A column is far more sensitive to its volatility than to its feed.
    spread = [0.02] * len(disturbances) + [0.003, 0.05] * len(columns)
    shifted = {
        v.name: v.value * (1 + rng.uniform(-s, s)) for v, s in zip(disturbances + parameters, spread, strict=True)
    }
    return rto.Case(
        flowsheet,
        sensors=[sensor for b in columns for sensor in _sensors(b)],
        scenarios={"shifted": shifted},
        description=f"Train of {len(columns)} columns",
    )


def _fresh_feed(b: pyo.Block, flow: float, iC4: float) -> None:
    b.F_fresh = pyo.Var(initialize=flow, bounds=(1, 15), units=FLOW)
    b.iC4_fresh = pyo.Var(initialize=iC4, bounds=(0, 0.92))
    b.F_fresh.fix()
    b.iC4_fresh.fix()
    b.T_fresh = pyo.Param(initialize=367.95, mutable=True, units=u.K)
    b.fresh = stream(b.F_fresh, {"C3": 0.04, "iC4": b.iC4_fresh, "nC4": 0.92 - b.iC4_fresh, "iC5": 0.04}, b.T_fresh)


def _mixer(b: pyo.Block, inlets: list[tuple[float, Port]]) -> None:
    """The column's feed is the sum of these shares of streams, and starts at the values that they give it."""
    flows = [(share * port.flow, port) for share, port in inlets]

    def enthalpy(port: Port) -> pyo.Expression:
        return liquid_enthalpy(column.COMPONENTS, composition(port), port.temperature)

    total = sum(flow for flow, _ in flows)
    species = {i: sum(flow * composition(port)[i] for flow, port in flows) for i in b.components}
    b.mixed_flow = pyo.Constraint(expr=total == b.F)
    b.mixed_species = pyo.Constraint(b.components, rule=lambda b, i: species[i] == b.F * b.z[i])
    b.mixed_energy = pyo.Constraint(expr=sum(flow * enthalpy(port) for flow, port in flows) == b.F * enthalpy(b.feed))
    b.F = pyo.value(total)
    b.z.set_values({i: pyo.value(flow) / b.F.value for i, flow in species.items()})
    calculate_variable_from_constraint(b.T_F, b.mixed_energy, diff_mode="reverse_numeric")


def _initialize(b: pyo.Block, alone: rto.Simulation) -> None:
    """Solve the column on its own. Nothing flows upstream, so column after column this solves the train."""
    b.D = b.F.value * (b.z["C3"].value + b.z["iC4"].value)
    b.R = REFLUX_RATIO * b.D.value
    for setpoint in (b.P_ov, b.R, b.D):
        setpoint.fix()
    variables = {v.local_name: v for v in b.component_data_objects(pyo.Var)}
    inputs = ("F", "T_F", "R", "D", *column.ANALYZERS["feed"])
    solved = alone.solve({name: variables[name].value for name in inputs}).values.to_dict()
    for name, variable in variables.items():
        if variable.value is None:
            variable.value = solved[name]


def _sensors(b: pyo.Block) -> list[rto.Sensor]:
    temperatures = [b.T[column.MODEL_TRAY[j]] for j in column.THERMOMETERS]
    return [
        *(rto.Sensor(v, sigma=0.01 * pyo.value(v)) for v in (b.F_fresh, b.D, b.B, b.R, b.F_st)),
        *(rto.Sensor(v, sigma=1.0) for v in (b.P_ov, b.P[TRAYS + 1])),
        *(rto.Sensor(v, sigma=0.2) for v in temperatures),
        *(rto.Sensor(v, sigma=0.02 * pyo.value(v)) for v in (b.iC4_fresh, b.x_D["C3"], b.x_D["nC4"], b.x_B["iC4"])),
    ]
