"""Each unit on its own, against a closed form."""

import math

import pyomo.environ as pyo
import pytest

import rto
from flowsheets.units.binary_column import binary_column
from flowsheets.units.decanter import decanter
from flowsheets.units.exchanger import exchanger
from flowsheets.units.shortcut_column import eduljee_column, smoker_column
from flowsheets.units.stirred_reactor import Reaction, stirred_reactor
from flowsheets.units.streams import composition, species_flow, stream


def unknowns(**starts):
    m = pyo.ConcreteModel()
    for name, start in starts.items():
        m.add_component(name, pyo.Var(initialize=start, bounds=(0, None)))
    return m


def solve(m):
    return rto.Simulation(rto.Flowsheet(m)).solve()


def test_a_stream_carries_only_its_own_species():
    m = unknowns(F=10)
    m.feed = stream(m.F, {"A": 0.3, "B": 0.7}, temperature=300)
    assert list(composition(m.feed)) == ["A", "B"]
    assert [pyo.value(species_flow(m.feed, i)) for i in "ABC"] == pytest.approx([3, 7, 0])


def test_first_order_reactor_with_cooling():
    m = unknowns(F=1, A=0.5, B=0.5, T=300)
    m.feed, m.outlet = stream(2, {"A": 1}, 300), stream(m.F, {"A": m.A, "B": m.B}, m.T)
    m.reactor = stirred_reactor(
        [m.feed],
        m.outlet,
        holdup=6,
        reactions={1: Reaction("A", {"A": -1, "B": 1}, heat=100)},
        frequency_factors={1: 1},
        activation_temperatures={1: 0},
        heat_capacity=4,
        cooling=70,
    )
    state = solve(m)
    assert [state["A"], state["B"], state["T"]] == pytest.approx([1 / (1 + 3), 0.75, 300 + (150 - 70) / 8])


def test_exchanger_agrees_with_its_effectiveness():
    m = unknowns(Q=100, hot=350, cold=320)
    m.hot_in, m.hot_out = stream(2, temperature=400), stream(2, temperature=m.hot)
    m.cold_in, m.cold_out = stream(5, temperature=300), stream(5, temperature=m.cold)
    m.exchanger = exchanger(
        hot=(m.hot_in, m.hot_out),
        cold=(m.cold_in, m.cold_out),
        duty=m.Q,
        coefficient=0.5,
        area=6,
        hot_heat_capacity=1,
        cold_heat_capacity=1,
    )
    decay = math.exp(-3 / 2 * (1 - 2 / 5))
    assert solve(m)["Q"] == pytest.approx(2 * 100 * (1 - decay) / (1 - 2 / 5 * decay))


def test_decanter():
    m = unknowns(waste=1, rest=1)
    m.feed = stream(10, {"oil": 0.2, "water": 0.6, "salt": 0.2})
    m.decanter = decanter(m.feed, removes="oil", waste_flow=m.waste, outlet_flow=m.rest)
    m.salt = pyo.Expression(expr=m.decanter.outlet.salt)
    state = solve(m)
    assert [state["waste"], state["rest"], state["salt"]] == pytest.approx([2, 8, 0.25])


def column(unit, **options):
    m = unknowns(x_B=0.1)
    m.feed, m.top, m.bottoms = stream(2, {"A": 0.5}), stream(1, {"A": 0.9}), stream(1, {"A": m.x_B})
    m.column = unit(m.feed, m.top, m.bottoms, light="A", reflux_ratio=1e7, stages=6, volatility=2, **options)
    return m


@pytest.mark.parametrize(
    ("unit", "options"), [(binary_column, {"feed_stage": 3}), (smoker_column, {}), (eduljee_column, {})]
)
def test_columns_at_total_reflux_obey_fenske(unit, options):
    x_B = solve(column(unit, **options))["x_B"]
    assert 9 * (1 - x_B) / x_B == pytest.approx(2**6, rel=1e-4)


def test_a_feed_stage_outside_the_column_is_refused():
    with pytest.raises(rto.InputError, match="between 1 and 5"):
        column(binary_column, feed_stage=6)
