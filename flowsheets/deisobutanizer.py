"""The deisobutanizer of Zhong and Marlin, "Optimal sensor selection for successful real-time optimization"."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.hydrocarbons import BUTANE, ISOBUTANE, ISOPENTANE, PROPANE
from flowsheets.units.multicomponent_column import initialize_column, multicomponent_column

COMPONENTS = {"C3": PROPANE, "iC4": ISOBUTANE, "nC4": BUTANE, "iC5": ISOPENTANE}
FEEDS = {
    "base": (0.0383, 0.6376, 0.2822, 0.0419),
    "case-1": (0.0506, 0.5800, 0.1407, 0.2287),
    "case-2": (0.0383, 0.4122, 0.5076, 0.0419),
    "case-3": (0.1003, 0.5956, 0.2622, 0.0419),
    "case-4": (0.0903, 0.5956, 0.2322, 0.0819),  # Printed with 4.19 % of iC5, and a sum of 96 %.
}
EXPECTED_RECOVERY = {"C3": 1 - 1e-8, "iC4": 0.95, "nC4": 0.05, "iC5": 1e-8}

PLANT_TRAYS, MODEL_TRAYS, MAX_TRAYS = 32, 29, 400
# The plant's feed tray and thermometers, and where the paper puts each in its model.
FEED_TRAY = 14
THERMOMETERS = (2, 5, 18, 25, 31)
MODEL_TRAY = {2: 2, 5: 4, 14: 13, 18: 16, 25: 23, 31: 28}

# The readings at the plant's optimum on the base feed, of which the sensors' errors are a percentage.
FLOWS = {"F": 6.424, "D": 4.3615, "B": 2.06249, "R": 41.620, "F_st": 376.64}
ANALYZERS = {
    "top": {"x_D[C3]": 0.056412, "x_D[nC4]": 0.018714},
    "bottom": {"x_B[iC4]": 0.030107, "x_B[iC5]": 0.130505},
    "feed": {f"z[{i}]": z for i, z in zip(COMPONENTS, FEEDS["base"], strict=True)},
}
# The analyzers of each candidate design. An end without one is controlled by a temperature.
CANDIDATES = {
    "1": ("top", "bottom", "feed"),
    "2": ("top", "bottom"),
    "3": ("top", "feed"),
    "4": ("top",),
    "5": ("bottom", "feed"),
    "6": ("bottom",),
    "7": ("feed",),
    "8": (),
}


def deisobutanizer(b: pyo.Block, trays: int, feed_tray: int | None = None) -> None:
    """Fill a block with the column, its cost in $/d and its operating limits, at the base feed."""
    if not (isinstance(trays, int) and 1 <= trays <= MAX_TRAYS):
        raise rto.InputError(f"The number of trays must be a whole number from 1 to {MAX_TRAYS}; got {trays!r}.")
    multicomponent_column(b, COMPONENTS, trays, _tray(FEED_TRAY, trays) if feed_tray is None else feed_tray)
    b.F_st = pyo.Expression(expr=b.Q_B / (2.1 * u.GJ / u.tonne), doc="steam")

    b.heating_price = pyo.Param(initialize=2.40, mutable=True, units=1 / u.GJ, doc="price of heat in $")
    b.cooling_price = pyo.Param(initialize=0.40, mutable=True, units=1 / u.GJ, doc="price of cooling in $")
    b.loss_price = pyo.Param(
        initialize=15_000, mutable=True, units=1 / u.Mmol, doc="cost in $ of butane in the wrong product"
    )
    misplaced = b.x_D["nC4"] * b.D + b.x_B["iC4"] * b.B
    b.cost = pyo.Expression(expr=b.heating_price * b.Q_B + b.cooling_price * b.Q_D + b.loss_price * misplaced)

    b.min_pressure = pyo.Constraint(expr=b.P_ov >= 500 * u.kPa, doc="least pressure")
    b.max_pressure = pyo.Constraint(expr=b.P_ov <= 700 * u.kPa, doc="greatest pressure")
    b.max_flood = pyo.Constraint(b.trays, rule=lambda b, j: b.flood[j] <= 0.85, doc="nearest approach to flooding")
    b.top_impurity = pyo.Constraint(expr=b.x_D["nC4"] <= 0.10, doc="most n-butane overhead")
    b.bottom_impurity = pyo.Constraint(expr=b.x_B["iC4"] <= 0.10, doc="most isobutane in the bottoms")

    b.F, b.T_F, b.P_ov, b.R, b.D = 6.424, 367.95, 500, 40, 4.36
    b.z.set_values(dict(zip(COMPONENTS, FEEDS["base"], strict=True)))


def limits(b: pyo.Block) -> list[pyo.Constraint]:
    """The operating limits of a block that `deisobutanizer` filled."""
    return [b.min_pressure, b.max_pressure, b.max_flood, b.top_impurity, b.bottom_impurity]


def model(trays: int = MODEL_TRAYS, feed_tray: int | None = None) -> rto.Flowsheet:
    """The optimizer's column, in Mmol, d, K, kPa and GJ. By default the feed enters as far down as in the plant."""
    m = pyo.ConcreteModel("Deisobutanizer")
    deisobutanizer(m, trays, feed_tray)
    m.feed_sum = pyo.Constraint(expr=sum(m.z.values()) == 1)
    for given in (m.F, m.T_F, m.z, m.P_ov, m.R, m.D):
        given.fix()
    initialize_column(m, COMPONENTS, EXPECTED_RECOVERY)
    return rto.Flowsheet(
        m,
        setpoints=[m.P_ov, m.R, m.D],
        disturbances=[m.F, m.z],
        parameters=[m.T_F],
        cost=m.cost,
        limits=limits(m),
        objective_units="$/d",
    )


def plant(trays: int = PLANT_TRAYS, feed_tray: int | None = None) -> rto.Flowsheet:
    """The true column. Whatever its controllers ask for, it has no steady state beyond flooding."""
    flowsheet = model(trays, feed_tray)
    m = flowsheet.block
    m.not_flooded = pyo.Constraint(m.trays, rule=lambda m, j: m.flood[j] <= 1)
    return flowsheet


def sensors(trays: int = MODEL_TRAYS) -> rto.SensorSet:
    """Every sensor, on a column of this many trays. A thermometer is tagged by its tray in the plant, as "T25"."""
    return rto.SensorSet(
        [
            *(rto.Sensor(name, sigma=0.03 * base) for name, base in FLOWS.items()),
            rto.Sensor("P_ov", sigma=0.005 * 500),
            *(rto.Sensor(_temperature(j, trays), sigma=0.5, tag=f"T{j}") for j in THERMOMETERS),
            *(rto.Sensor(name, sigma=0.05 * base) for reads in ANALYZERS.values() for name, base in reads.items()),
        ]
    )


def design(analyzers: tuple[str, ...], trays: int = MODEL_TRAYS) -> rto.Design:
    """The design with these of the "top", "bottom" and "feed" analyzers."""
    if not set(analyzers) <= set(ANALYZERS):
        raise rto.InputError(f"The analyzers are {', '.join(ANALYZERS)}; got {analyzers!r}.")
    every = sensors(trays)
    absent = {tag for name, tags in ANALYZERS.items() if name not in analyzers for tag in tags}
    top = "x_D[nC4]" if "top" in analyzers else _temperature(5, trays)
    bottom = "x_B[iC4]" if "bottom" in analyzers else _temperature(25, trays)
    # Temperatures also settle at a far lower reflux. The windows keep the plant on the optimizer's branch.
    return rto.Design(
        every.select(tag for tag in every.tags if tag not in absent),
        setpoints=["P_ov", top, bottom],
        windows={"D": 0.10, "R": 0.50},
    )


def case(plant_trays: int = PLANT_TRAYS, model_trays: int = MODEL_TRAYS) -> rto.Case:
    """Deisobutanizer of 32 trays against a model of 29, with eight designs and five feeds (Zhong and Marlin)."""
    ours, true = model(model_trays), plant(plant_trays)
    aliases = {_temperature(j, model_trays): _temperature(j, plant_trays) for j in THERMOMETERS}
    if len(aliases) < len(THERMOMETERS):
        raise rto.InputError(f"On a model of {model_trays} trays, two thermometers share a tray. Use 10 or more.")
    designs = {name: design(analyzers, model_trays) for name, analyzers in CANDIDATES.items()}
    return rto.Case(
        ours,
        plant=true,
        sensors=designs["1"],
        aliases=aliases,
        designs=designs,
        scenarios={name: dict(zip(ANALYZERS["feed"], z, strict=True)) for name, z in FEEDS.items()},
        description="Deisobutanizer",
    )


def _tray(plant_tray: int, trays: int) -> int:
    """Where one of the plant's trays falls in a column of another height."""
    return MODEL_TRAY[plant_tray] if trays == MODEL_TRAYS else max(1, round(plant_tray * trays / PLANT_TRAYS))


def _temperature(plant_tray: int, trays: int) -> str:
    return f"T[{_tray(plant_tray, trays)}]"
