"""A newcomer's own plant: what its results show, and what ordinary mistakes say."""

import json
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u

import rto
from rto.data.units import same_units
from rto.report.drawing import _levels


def block():
    m = pyo.ConcreteModel()
    m.F = pyo.Var(initialize=1, bounds=(0.1, 9), units=u.kg / u.s)
    m.V = pyo.Var(initialize=2, units=u.kg / u.s)
    m.k = pyo.Var(initialize=2, bounds=(0.1, 9))
    m.boil = pyo.Constraint(expr=m.k * m.F == m.V)
    m.cost = pyo.Expression(expr=(m.V - 6 * u.kg / u.s) ** 2)
    return m


def flowsheet(**changes):
    return rto.Flowsheet(block(), **{"setpoints": "F", "parameters": "k", "cost": "cost", **changes})


SENSORS = [rto.Sensor("F", 0.01, tag="<b>"), rto.Sensor("V", 0.01)]


def case(**changes):
    return rto.Case(flowsheet(), **{"sensors": SENSORS, **changes})


MISTAKES = {
    "3 is not a variable": lambda: flowsheet(setpoints=3),
    "Use a Constraint": lambda: flowsheet(limits=block().V <= 1),
    "cost= takes one Pyomo expression": lambda: flowsheet(cost=3.0),
    "got list": lambda: flowsheet(cost=["cost"]),
    "Give dynamics= as a dict": lambda: flowsheet(dynamics=["V"]),
    "For 5 %, write 0.05": lambda: rto.Sensor("F", relative=5),
    "range must be (low, high)": lambda: rto.Sensor("F", 1, range=5),
    "Give correlation= as a dict": lambda: rto.SensorSet(SENSORS, 0.5),
    "got 'sensors.csv'": lambda: case(sensors="sensors.csv"),
    "Pass its .sensors": lambda: rto.Reconciliation(flowsheet(), case()),
    "got NoneType": lambda: rto.Estimation(flowsheet(), None),
    "a dict of dicts": lambda: case(scenarios={"k": 3}),
    "Give designs= as a dict": lambda: case(designs=[SENSORS]),
    "Give aliases= as a dict": lambda: case(aliases=["F"]),
    "load_case takes": lambda: rto.load_case(case()),
    "path of a folder": lambda: rto.load_run(None),
    "Expected rto.Instrument": lambda: rto.SensorSearch(case(), None),
    "3 is not an input": lambda: rto.Simulation(flowsheet()).solve().sensitivity(of="V", wrt=3),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(rto.InputError, match=re.escape(message)):
        MISTAKES[message]()


def test_one_or_none_stands_for_a_list():
    assert flowsheet(parameters=None).parameters == []
    assert case(sensors=SENSORS[1]).sensors.tags == ["V"]


def test_a_case_file_names_its_case_and_its_mistakes(tmp_path):
    (path := tmp_path / "mine.py").write_text(
        f"import runpy\nglobals().update(runpy.run_path({__file__!r}))\ndef needy(k): ..."
    )
    assert str(rto.Loop(rto.load_case(path)).run(1)).startswith("Closed loop: mine.py\n")
    assert str(rto.Loop(case()).run(1)).startswith("Closed loop\n")
    for name, message in ((f"{path}:needy", "'k'. Give each a default"), (path.with_suffix(""), "For the file")):
        with pytest.raises(rto.InputError, match=message):
            rto.load_case(name)


def test_data_in_other_units_than_the_model_get_a_warning():
    data = pd.DataFrame({"<b> [t/h]": [3.6], "V [kg/s]": [2.0]})
    expected = "The data give <b> in t/h, but the model has F in kg/s"
    fitted = rto.fit_history(rto.Estimation(flowsheet(), SENSORS), data)
    replayed = rto.Loop(case(), plant=rto.ReplayPlant(data)).run(1)
    for result in (fitted, replayed):
        assert [text.partition(".")[0] for text in result.warnings if "not converted" in text] == [expected]
    told = [rto.Sensor("F", 0.01, tag="<b>", units="t/h"), SENSORS[1]]
    fitted = rto.fit_history(rto.Estimation(flowsheet(), told), data)
    assert fitted.parameters["k"] == pytest.approx(2)
    assert not any("not converted" in text for text in fitted.warnings)


def test_wrong_units_head_the_report(tmp_path):
    sensors = [rto.Sensor("F", 0.01, units="kg/h"), SENSORS[1]]
    data = pd.DataFrame({"F [t/h]": [3600.0], "V": [2.0]})
    page = rto.fit_history(rto.Estimation(flowsheet(), sensors), data).save(tmp_path).read_text(encoding="utf-8")
    assert page.index("not converted") < page.index("<h2")


def test_units_are_compared_by_meaning():
    assert same_units("kJ/s", "kW")
    assert not any(same_units(*pair) for pair in (("°C", "K"), ("kg/h", "kg/s"), ("kW", "kg/s"), ("barg", "bar")))


def test_data_and_periods_have_the_habits_of_results():
    noise = np.random.default_rng(0).normal(0, 0.005, (80, 2))
    table = pd.DataFrame(noise + np.array([1, 2]), pd.date_range("2024-01-31", periods=80, freq="min"), ["<b>", "V"])
    data = rto.read_data(table, sensors=SENSORS)
    periods = rto.steady_periods(data, SENSORS, key_tags="<b>")
    for result in (data, periods):
        assert result.warnings == json.loads(json.dumps(result.to_dict(), allow_nan=False))["warnings"] == []
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
    assert data.to_dict()["table"]["2024-01-31 00:00:00"]["V"] == table["V"].iloc[0]
    assert periods.to_dict()["means"]["2024-01-31 00:00:00"]["V"] == pytest.approx(table["V"].mean())


def test_a_sweep_says_that_it_shows_a_part():
    result = rto.sweep(rto.Simulation(flowsheet()), rto.grid({"F": np.linspace(1, 2, 12)}))
    assert "The first 10 of 12 points." in str(result)
    assert "The first 10 of 12 points." in result._repr_html_()


def test_contours_cover_a_plateau_with_rounding_error():
    values = pd.Series([1 - 1e-14, 8.0, 16 + 1e-14])
    assert _levels(values)[0] <= values.min()
    assert _levels(values)[-1] >= values.max()


def test_a_comparison_says_when_the_first_cycles_decide_it():
    def boiler(power):
        m = block()
        m.boil.set_value(m.k * m.F**power == m.V)
        return rto.Flowsheet(m, setpoints="F", parameters="k", cost=(m.V - 6 * u.kg / u.s) ** 2 + 4 * m.F)

    mismatched = rto.Case(boiler(1), plant=boiler(0.8), sensors=SENSORS)
    runs = {name: rto.Loop(mismatched, adaptation=name).run(24, noise=0) for name in ("two-step", "modifier")}
    comparison = rto.compare_runs(runs)
    assert comparison.table.mean_loss.idxmin() == "two-step"
    assert comparison.warnings[0].startswith("In the later half, modifier loses less than two-step")


def test_the_headline_loss_includes_the_back_off(tmp_path):
    m = block()
    m.cap = pyo.Constraint(expr=4 * u.kg / u.s >= m.V)
    limited = rto.Flowsheet(m, setpoints="F", parameters="k", cost="cost", limits="cap")
    ranking = rto.rank_designs(rto.Case(limited, sensors=SENSORS))
    assert re.search(rf"lost profit +{ranking.table.total_loss.iloc[0]:.3g}", str(ranking))
    assert ranking.save(tmp_path) == tmp_path / "report.html"
