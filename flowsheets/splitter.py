"""The propane-propylene splitter of Koninckx (1988), section 4.2: a short-cut model against a stage-by-stage plant."""

from __future__ import annotations

from collections.abc import Sequence

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.binary_column import binary_column
from flowsheets.units.shortcut_column import eduljee_column
from flowsheets.units.streams import stream

RECTIFYING_STAGES, STRIPPING_STAGES = 52, 44
SIGMAS = {"F": 60_000, "D": 43_450, "B": 16_550, "xF": 0.015, "xD": 0.0025, "xB": 0.0022, "R": 0.172}


def plant(*, saturated_feed: bool = False) -> rto.Flowsheet:
    """The column, stage by stage.

    Args:
        saturated_feed: give both sections the same vapour flow, as a saturated liquid feed would. The thesis adds the
            feed to the vapour below it, and its results follow from that.
    """
    m = _balances()
    m.a = pyo.Param(initialize=1.10, mutable=True, doc="relative volatility above the feed")
    m.a_stripping = pyo.Param(initialize=1.11, mutable=True, doc="relative volatility below the feed")
    m.column = binary_column(
        m.feed,
        m.distillate,
        m.bottoms,
        light="propylene",
        reflux_ratio=m.R,
        stages=RECTIFYING_STAGES + STRIPPING_STAGES,
        feed_stage=RECTIFYING_STAGES,
        volatility=m.a,
        stripping_volatility=m.a_stripping,
        boilup=m.V if saturated_feed else m.V + m.F,
    )
    m.xf = pyo.Expression(expr=m.column.x[RECTIFYING_STAGES], doc="the feed stage's liquid")
    return _flowsheet(m, parameters=())


def model(*, parameters: Sequence[str] = ("N",)) -> rto.Flowsheet:
    """The short-cut model.

    Args:
        parameters: what estimation updates. One steady state determines "N" or "alpha"; both need a range of them.
    """
    m = _balances()
    m.alpha = pyo.Var(initialize=1.105, bounds=(1.05, 1.3), doc="relative volatility")
    m.N = pyo.Var(initialize=94, bounds=(30, 200), doc="ideal stages")
    m.alpha.fix()
    m.N.fix()
    column = eduljee_column(
        m.feed, m.distillate, m.bottoms, light="propylene", reflux_ratio=m.R, stages=m.N, volatility=m.alpha
    )
    m.transfer_attributes_from(column)  # The column is the whole plant, so its names need no prefix.
    return _flowsheet(m, parameters)


def _balances() -> pyo.ConcreteModel:
    """What plant and model share, in lb and days, with cost in $/day. Fractions are of propylene."""
    m = pyo.ConcreteModel("Propane-propylene splitter")
    flow = u.lb / u.day
    m.c1 = pyo.Param(initialize=3e-6, mutable=True, units=1 / u.BTU, doc="price of heating")
    m.c2 = pyo.Param(initialize=0, mutable=True, units=1 / u.BTU, doc="price of cooling")
    m.lam = pyo.Param(initialize=130, mutable=True, units=u.BTU / u.lb, doc="latent heat")
    m.W = pyo.Param(initialize=0.10, mutable=True, units=1 / u.lb, doc="cost of propylene lost in the bottoms")
    m.U = pyo.Param(initialize=-0.08, mutable=True, units=1 / u.lb, doc="cost of propane overhead: it sells as product")

    m.F = pyo.Var(initialize=1.2e6, bounds=(0, None), units=flow, doc="feed")
    m.D = pyo.Var(initialize=0.87e6, bounds=(0, None), units=flow, doc="distillate")
    m.B = pyo.Var(initialize=0.33e6, bounds=(0, None), units=flow, doc="bottoms")
    m.xF = pyo.Var(initialize=0.70, bounds=(0.5, 0.9), doc="propylene in the feed")
    m.xD = pyo.Var(initialize=0.95, bounds=(0.9, 0.995), doc="propylene in the distillate")
    m.xB = pyo.Var(initialize=0.045, bounds=(1e-6, 0.45), doc="propylene in the bottoms")
    m.R = pyo.Var(initialize=17.2, bounds=(10, 40), doc="reflux ratio")
    for given in (m.F, m.xF, m.xD, m.R):
        given.fix()

    m.feed = stream(m.F, {"propylene": m.xF})
    m.distillate = stream(m.D, {"propylene": m.xD})
    m.bottoms = stream(m.B, {"propylene": m.xB})
    m.total = pyo.Constraint(expr=m.F == m.D + m.B)
    m.propylene = pyo.Constraint(expr=m.F * m.xF == m.D * m.xD + m.B * m.xB)
    m.V = pyo.Expression(expr=(m.R + 1) * m.D, doc="vapour flow")

    m.f1 = pyo.Expression(
        expr=(m.c1 + m.c2) * m.lam * m.V + m.W * m.xB * m.B + m.U * (1 - m.xD) * m.D, doc="running cost"
    )
    m.purity = pyo.Constraint(expr=m.xD >= 0.95, doc="least purity of the distillate")
    return m


def _flowsheet(m: pyo.ConcreteModel, parameters: Sequence[str]) -> rto.Flowsheet:
    return rto.Flowsheet(
        m,
        setpoints=[m.R, m.xD],
        disturbances=[m.F, m.xF],
        parameters=parameters,
        cost=m.f1,
        limits=[m.purity],
        objective_units="$/d",
    )


def sensors() -> rto.SensorSet:
    """Three flows, three analyzers and the reflux ratio, whose error of 1 % is assumed."""
    return rto.SensorSet(rto.Sensor(name, sigma=sigma) for name, sigma in SIGMAS.items())


def case() -> rto.Case:
    """Propane-propylene splitter: a short-cut model against 96 stages (Koninckx 1988)."""
    every = sensors()
    omitted = {"full": (), "no-feed-meter": ("F",), "no-feed-analyzer": ("xF",), "no-product-meters": ("D", "B")}
    return rto.Case(
        model(),
        plant=plant(),
        sensors=every,
        designs={name: every.select(tag for tag in every.tags if tag not in out) for name, out in omitted.items()},
        scenarios={
            "lean-feed": {"xF": 0.65},
            "rich-feed": {"xF": 0.75},
            "low-feed": {"F": 1.0e6},
            "high-feed": {"F": 1.4e6},
        },
        description="Propane-propylene splitter",
    )
