"""A flowsheet of six IDAES units with a recycle, through the four problems, the loop and the checks."""

import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u
from pytest import approx

import rto
from tests.idaes_flowsheets import plants

DUTY, FEED, VAPOUR = "heater.heat_duty[0]", "mixer.feed.flow_mol[0]", "flash.vap_outlet.flow_mol[0]"
RATE, TRANSFER = "reactions.reaction_R.arrhenius_const", "preheater.overall_heat_transfer_coefficient[0]"
PURITY, PURGE = "flash.vap_outlet.mole_frac_comp[0,benzene]", "splitter.purge.flow_mol[0]"
TEMPERATURES = [f"{port}.temperature[0]" for port in ("mixer.outlet", "preheater.cold_side_outlet", "heater.outlet")]
SENSORS = [
    *(rto.Sensor(name, relative=0.01) for name in (DUTY, FEED, VAPOUR, PURITY, PURGE)),
    *(rto.Sensor(name, sigma=0.2) for name in TEMPERATURES),
]


@pytest.fixture(scope="module")
def flowsheet():
    m = plants.recycle()
    plants.initialize_recycle(m, plants.classic)
    product, duty = m.fs.flash.vap_outlet, m.fs.heater.heat_duty[0]
    duty.bounds = (8_000, 40_000)
    profit = product.flow_mol[0] * product.mole_frac_comp[0, "benzene"] - 1.2e-5 * u.mol / u.J * duty
    return rto.Flowsheet(m.fs, setpoints=[DUTY], disturbances=[FEED], parameters=[RATE, TRANSFER], profit=profit)


@pytest.fixture(scope="module")
def simulation(flowsheet):
    return rto.Simulation(flowsheet)


@pytest.fixture(scope="module")
def optimization(flowsheet):
    return rto.Optimization(flowsheet)


def readings(state):
    return {sensor.tag: state[sensor.variable] for sensor in SENSORS}


def test_initializers_reach_the_same_state(simulation):
    m = plants.recycle()
    plants.initialize_recycle(m, plants.by_initializer)
    assert pyo.value(m.fs.flash.vap_outlet.flow_mol[0]) == approx(simulation.solve()[VAPOUR])


def test_simulation_closes_the_overall_balances(simulation):
    state = simulation.solve({FEED: 1.1, DUTY: 20_000})
    assert state[VAPOUR] + state[PURGE] == approx(1.1)
    made = 0.002 * plants.RATE_CONSTANT * state["reactor.outlet.mole_frac_comp[0,toluene]"]
    leaving = state[VAPOUR] * state[PURITY] + state[PURGE] * state["splitter.purge.mole_frac_comp[0,benzene]"]
    assert leaving == approx(0.2 * 1.1 + made, rel=1e-5)


def test_optimum_beats_its_neighbours_and_has_derivatives(simulation, optimization):
    optimum = optimization.solve()
    assert optimum.active == []
    for step in (-100, 100):
        assert simulation.solve({DUTY: optimum[DUTY] + step}).objective < optimum.objective
    slope = (optimization.solve({FEED: 1.001})[DUTY] - optimization.solve({FEED: 0.999})[DUTY]) / 0.002
    assert optimum.sensitivity([DUTY], [FEED]).iloc[0, 0] == approx(slope, rel=1e-4)


def test_reconciliation_finds_a_bad_meter(flowsheet, simulation):
    true = readings(simulation.solve({FEED: 1.05}))
    result = rto.Reconciliation(flowsheet, SENSORS).solve(true | {PURGE: 1.2 * true[PURGE]})
    assert result.gross_errors == [PURGE]
    assert [result[PURGE], result[FEED]] == approx([true[PURGE], 1.05])


def test_estimation_recovers_the_parameters(flowsheet, simulation):
    result = rto.Estimation(flowsheet, SENSORS).solve(readings(simulation.solve({RATE: 170, TRANSFER: 120})))
    assert list(result.parameters) == approx([170, 120], rel=1e-6)


def test_loop_finds_the_optimum_of_a_changed_plant(flowsheet, optimization):
    loop = rto.Loop(rto.Case(flowsheet, sensors=SENSORS))
    table = loop.run(cycles=3, noise=0, scenario={RATE: 170}).table
    assert table[flowsheet.setpoints[0]].iloc[-1] == approx(optimization.solve({RATE: 170})[DUTY], rel=1e-6)
    assert set(loop.run(cycles=30, seed=0).table["status"]) == {"implemented"}


def test_checks_pass(flowsheet):
    rto.assert_checks_pass(flowsheet)


def test_check_of_a_failing_unit_brings_in_the_diagnostics_of_idaes():
    m = plants.empty()
    plants.exchanger(m.fs)
    plants.classic(m.fs.unit)
    m.fs.unit.area.unfix()
    m.fs.unit.hot_side_outlet.temperature.fix(360)  # Colder than the cold inlet.
    finding = rto.check(rto.Flowsheet(m.fs)).findings[0]
    assert (finding.check, finding.severity) == ("initialization", "error")
    assert "IDAES's diagnostics" in finding.advice


@pytest.mark.parametrize("name", ["heater.outlet.temprature[0]", "heater.control_volume.properties_out[0].colour"])
def test_unknown_name(simulation, name):
    with pytest.raises(rto.InputError, match="Unknown quantity"):
        simulation.solve()[name]
