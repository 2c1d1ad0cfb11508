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


def fermenter(*, is_plant: bool, more: float) -> rto.Flowsheet:
    """A chemostat with Monod's kinetics. With more physics, the substrate inhibits and the cells need upkeep."""
    m = pyo.ConcreteModel()
    m.D, m.S_in = pyo.Var(initialize=0.15, bounds=(0.05, 0.3)), pyo.Var(initialize=20, bounds=(10, 40))
    m.mu_max = pyo.Var(initialize=0.45 if is_plant else 0.5, bounds=(0.1, 2))
    m.Y = pyo.Var(initialize=0.46 if is_plant else 0.5, bounds=(0.1, 1))
    m.S, m.X = pyo.Var(initialize=0.9, bounds=(0, None)), pyo.Var(initialize=9, bounds=(0, None))
    m.growth = pyo.Constraint(expr=m.D * (2 + m.S + more * m.S**2 / 60) == m.mu_max * m.S * (1 - more * m.X / 80))
    m.substrate = pyo.Constraint(expr=m.D * (m.S_in - m.S) == (m.D / m.Y + more * 0.04) * m.X)
    m.oxygen = pyo.Constraint(expr=m.D * m.X <= 3)
    profit = 100 * m.D * (m.X - 0.25 * m.S_in - 0.002 * m.S_in**2 - 0.3 * m.S)
    return rto.Flowsheet(m, setpoints=[m.D, m.S_in], parameters=[m.mu_max, m.Y], profit=profit, limits=[m.oxygen])


def compressors(*, is_plant: bool, more: float) -> rto.Flowsheet:
    """Three machines share a demand. With more physics, their best flows are not those of the data sheets."""
    m = pyo.ConcreteModel()
    machines, best = [1, 2, 3], {1: 110, 2: 85, 3: 100} if more else {1: 100, 2: 95, 3: 105}
    m.q = pyo.Var(machines, initialize=90, bounds=(55, 130))
    m.demand = pyo.Var(initialize=280 if is_plant else 270)
    m.peak = pyo.Var(machines, initialize={1: 0.82, 2: 0.72, 3: 0.78} if is_plant else 0.8, bounds=(0.4, 1))
    m.power = pyo.Var(machines, initialize=1500, bounds=(0, None))
    m.share = pyo.Constraint(expr=sum(m.q.values()) == m.demand)

    @m.Constraint(machines)
    def work(m: pyo.Block, i: int) -> pyo.Expression:
        off = m.q[i] / best[i] - 1
        return m.power[i] * m.peak[i] * (1 - 0.9 * off**2 - more * 0.5 * off**3) == 13 * m.q[i]

    m.driver = pyo.Constraint(expr=m.power[1] <= 1750)
    return rto.Flowsheet(
        m,
        setpoints=[m.q[1], m.q[2]],
        disturbances=[m.demand],
        parameters=[m.peak],
        cost=0.1 * sum(m.power.values()),
        limits=[m.driver],
    )


def membrane(*, is_plant: bool, more: float) -> rto.Flowsheet:
    """Reverse osmosis. With more physics, salt piles up at the membrane, and the more so at a low cross-flow."""
    m = pyo.ConcreteModel()
    m.P, m.F = pyo.Var(initialize=58, bounds=(45, 75)), pyo.Var(initialize=110, bounds=(60, 180))
    m.A = pyo.Var(initialize=1.8 if is_plant else 2.0, bounds=(0.2, 10))
    m.B = pyo.Var(initialize=0.33 if is_plant else 0.3, bounds=(0.03, 3))
    m.c_F = pyo.Var(initialize=35)
    m.Q, m.c_P, m.c_R = (pyo.Var(initialize=start, bounds=(0, None)) for start in (40, 0.35, 55))
    at_wall = (m.c_F + m.c_R) / 2 * pyo.exp(more * 0.12 * m.Q / 40 * (100 / m.F) ** 0.8)
    m.water = pyo.Constraint(expr=m.A * (m.P - 2e-4 * m.F**2 - 0.76 * at_wall) == m.Q)
    m.leak = pyo.Constraint(expr=m.Q * m.c_P == m.B * at_wall)
    m.salt = pyo.Constraint(expr=m.F * m.c_F == m.Q * m.c_P + (m.F - m.Q) * m.c_R)
    m.quality, m.scaling = pyo.Constraint(expr=m.c_P <= 0.5), pyo.Constraint(expr=m.c_R <= 60)
    energy = m.P * (m.F - 0.8 * (m.F - m.Q)) / 30
    return rto.Flowsheet(
        m,
        setpoints=[m.P, m.F],
        disturbances=[m.c_F],
        parameters=[m.A, m.B],
        profit=0.8 * m.Q - 0.12 * energy - 0.04 * m.F,
        limits=[m.quality, m.scaling],
    )


# Each sensor's sigma, as a share of its reading.
PLANTS: dict[Callable[..., rto.Flowsheet], dict[str, float]] = {
    fermenter: {"D": 0.005, "S_in": 0.01, "S": 0.03, "X": 0.02},
    compressors: {"demand": 0.005, **{f"{name}[{i}]": 0.01 for name in ("q", "power") for i in (1, 2, 3)}},
    membrane: {"P": 0.003, "F": 0.01, "Q": 0.01, "c_F": 0.005, "c_P": 0.02, "c_R": 0.01},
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
