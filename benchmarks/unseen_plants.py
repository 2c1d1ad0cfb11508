"""The test of `benchmarks.earnings`, on three plants that were written after the method of "auto" was fixed.

python -m benchmarks.unseen_plants [WORD ...] [--seeds N] [--cycles N]

All their data are assumed. A *right* model has the plant's equations, but not its parameters. A *wrong* one also lacks
some of its physics, which the plant has if `more` is one. Each run starts at plausible setpoints.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import pyomo.environ as pyo

import rto
from benchmarks.earnings import Row, main


def flotation(*, is_plant: bool, more: float) -> rto.Flowsheet:
    """A mill and a bank of cells for copper ore. With more physics, coarse grains stay locked in rock and sink."""
    m = pyo.ConcreteModel()
    m.ore = pyo.Var(initialize=380, bounds=(300, 600))  # t/h
    m.collector = pyo.Var(initialize=22, bounds=(10, 70))  # g/t
    m.head = pyo.Var(initialize=0.8)  # % copper in the ore
    m.work_index = pyo.Var(initialize=14.5 if is_plant else 13, bounds=(5, 30))  # kWh/t
    m.k = pyo.Var(initialize=0.85 if is_plant else 1.0, bounds=(0.1, 5))  # 1/min
    m.carry = pyo.Var(initialize=0.018 if is_plant else 0.015, bounds=(0.002, 0.1))  # t of rock floated per t of ore
    m.size, m.recovery, m.froth, m.grade, m.tails = (
        pyo.Var(initialize=start, bounds=(0, None)) for start in (120, 0.85, 15, 18, 0.1)
    )
    m.bond = pyo.Constraint(expr=10 * m.work_index * (m.size**-0.5 - 0.01) * m.ore == 4800)
    rate = m.k * m.collector / (15 + m.collector) / (1 + more * (m.size / 220) ** 3)
    m.kinetics = pyo.Constraint(expr=m.recovery == 0.95 * (1 - (1 + rate * 1000 / m.ore) ** -3))
    m.solids = pyo.Constraint(expr=m.froth == m.ore * (m.recovery * m.head / 34.6 + m.carry * (0.4 + m.collector / 50)))
    m.floated = pyo.Constraint(expr=m.froth * m.grade == m.ore * m.head * m.recovery)
    m.copper = pyo.Constraint(expr=m.ore * m.head == m.froth * m.grade + (m.ore - m.froth) * m.tails)
    m.smelter = pyo.Constraint(expr=m.grade >= 18)
    return rto.Flowsheet(
        m,
        setpoints=[m.ore, m.collector],
        disturbances=[m.head],
        parameters=[m.work_index, m.k, m.carry],
        profit=m.froth * (70 * m.grade - 150) - m.ore * (24 + 0.004 * m.collector),
        limits=[m.smelter],
    )


def electrolyser(*, is_plant: bool, more: float) -> rto.Flowsheet:
    """Alkaline cells that age faster when hot. With more physics, bubbles cover them unless lye sweeps them off."""
    m = pyo.ConcreteModel()
    m.j = pyo.Var(initialize=3, bounds=(2, 10))  # kA/m2
    m.T = pyo.Var(initialize=68, bounds=(55, 90))  # degrees Celsius
    m.lye = pyo.Var(initialize=70, bounds=(30, 160))  # m3/h
    m.r = pyo.Var(initialize=0.058 if is_plant else 0.05, bounds=(0.01, 0.2))  # V m2/kA
    m.shunt = pyo.Var(initialize=0.24 if is_plant else 0.2, bounds=(0.02, 1))  # kA/m2
    m.V, m.hydrogen, m.rise = (pyo.Var(initialize=start, bounds=(0, None)) for start in (1.85, 70, 9))
    resistance = m.r * pyo.exp(-0.015 * (m.T - 70)) * (1 + more * 5 * m.j / m.lye)
    m.cell = pyo.Constraint(expr=1.23 - 0.0025 * (m.T - 25) + 0.06 * pyo.log(m.j / 0.001) + resistance * m.j == m.V)
    m.faraday = pyo.Constraint(expr=m.hydrogen == 18.8 * (m.j - m.shunt * m.V / 1.8))  # kg/h, from 500 m2
    m.heat = pyo.Constraint(expr=1.1 * m.lye * m.rise == 500 * m.j * (m.V - 1.48))
    m.rectifier = pyo.Constraint(expr=m.V <= 2.15)
    ageing, pumping = 8 * pyo.exp((m.T + m.rise / 2 - 75) / 14), 2 * (m.lye / 80) ** 3
    return rto.Flowsheet(
        m,
        setpoints=[m.j, m.T, m.lye],
        parameters=[m.r, m.shunt],
        profit=3.9 * m.hydrogen - 0.065 * 500 * m.j * m.V - ageing - pumping,
        limits=[m.rectifier],
    )


def cracker(*, is_plant: bool, more: float) -> rto.Flowsheet:
    """A furnace cracks ethane. With more physics, the products slow the cracking, and the hotter flue wastes fuel."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(initialize=26, bounds=(20, 45))  # t/h
    m.T = pyo.Var(initialize=835, bounds=(810, 875))  # degrees Celsius
    m.steam = pyo.Var(initialize=0.45, bounds=(0.2, 0.7))  # t per t of feed
    m.k = pyo.Var(initialize=3.4 if is_plant else 3.0, bounds=(0.5, 10))  # 1/s
    m.tar = pyo.Var(initialize=0.48 if is_plant else 0.4, bounds=(0.05, 1))
    m.efficiency = pyo.Var(initialize=0.82 if is_plant else 0.92, bounds=(0.5, 1))
    m.conversion = pyo.Var(initialize=0.55, bounds=(0, 0.99))
    m.ethylene, m.fuel = (pyo.Var(initialize=start, bounds=(0, None)) for start in (12, 40))  # t/h, MW
    dilution = 1 + 30 / 18 * m.steam
    rate = m.k * pyo.exp(30_000 * (1 / 1113 - 1 / (m.T + 273))) * (1 - more * 0.8 * m.conversion**2 / dilution)
    m.kinetics = pyo.Constraint(expr=-pyo.log(1 - m.conversion) == rate * 14 / (m.feed * dilution))
    m.selectivity = pyo.Constraint(
        expr=m.ethylene == m.feed * m.conversion * (0.9 - m.tar * m.conversion**2 / dilution)
    )
    duty = m.feed * (1.3 * m.conversion + (0.9 + 0.6 * m.steam) * (m.T - 150) / 1000)
    m.firebox = pyo.Constraint(expr=m.fuel * m.efficiency * (1 - more * 0.004 * (m.T - 825)) == duty)
    m.burners = pyo.Constraint(expr=m.fuel <= 60)
    cracked = m.feed * m.conversion  # The rest is recycled, at a cost.
    products = 700 * m.ethylene + 150 * (cracked - m.ethylene)
    return rto.Flowsheet(
        m,
        setpoints=[m.feed, m.T, m.steam],
        parameters=[m.k, m.tar, m.efficiency],
        profit=products - 300 * cracked - 45 * (m.feed - cracked) - 20 * m.fuel - 10 * m.steam * m.feed,
        limits=[m.burners],
    )


# Each sensor's sigma, as a share of its reading.
PLANTS: dict[Callable[..., rto.Flowsheet], dict[str, float]] = {
    flotation: {
        "ore": 0.005,
        "collector": 0.01,
        "head": 0.02,
        "size": 0.03,
        "froth": 0.02,
        "grade": 0.015,
        "tails": 0.03,
    },
    electrolyser: {"j": 0.003, "T": 0.005, "lye": 0.015, "V": 0.003, "hydrogen": 0.01, "rise": 0.03},
    cracker: {"feed": 0.007, "T": 0.003, "steam": 0.02, "conversion": 0.015, "ethylene": 0.01, "fuel": 0.01},
}


def case(flowsheet: Callable[..., rto.Flowsheet], *, is_wrong: bool) -> rto.Case:
    return rto.Case(
        flowsheet(is_plant=False, more=0.0),
        plant=flowsheet(is_plant=True, more=float(is_wrong)),
        sensors=[rto.Sensor(name, relative=share) for name, share in PLANTS[flowsheet].items()],
    )


if __name__ == "__main__":
    main(
        Row(f"{flowsheet.__name__}, {word} model", partial(case, flowsheet, is_wrong=word == "wrong"))
        for flowsheet in PLANTS
        for word in ("right", "wrong")
    )
