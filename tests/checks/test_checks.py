"""Each seeded fault is caught, by name, and sound cases pass."""

import json

import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pyomo.environ import units as u

import rto
from rto.cli import main

FLOW = u.kg / u.s


def tank(fault=None, *, sensors=("F", "x_in", "x_A", "x_B"), **keywords):
    """A stirred tank. `fault` alters the model, and may return other roles for its variables."""
    m = pyo.ConcreteModel()
    m.F = pyo.Var(initialize=5, bounds=(1, 30), units=FLOW)
    m.x_in, m.k = pyo.Var(initialize=1, bounds=(0, 2)), pyo.Var(initialize=10, bounds=(1, 50), units=FLOW)
    m.x_A, m.x_B = pyo.Var(initialize=0.5, bounds=(0, 2)), pyo.Var(initialize=0.5, bounds=(0, 2))
    m.balance_A = pyo.Constraint(expr=m.F * (m.x_in - m.x_A) == m.k * m.x_A)
    m.balance_B = pyo.Constraint(expr=m.F * m.x_B == m.k * m.x_A)
    m.max_feed = pyo.Constraint(expr=m.F <= 25)
    roles = {"setpoints": [m.F], "disturbances": [m.x_in], "parameters": [m.k], "limits": [m.max_feed]}
    roles["profit"] = m.F * (4 * m.x_B - 1)
    flowsheet = rto.Flowsheet(m, **roles | ((fault and fault(m)) or {}))
    return rto.Case(flowsheet, sensors=[rto.Sensor(name, sigma=0.01) for name in sensors], **keywords)


def missing_equation(m):
    m.balance_B.deactivate()
    m.balance_A.set_value(m.F * (m.x_in - m.x_A) == m.F * m.x_B)


def extra_equation(m):
    m.target = pyo.Constraint(expr=m.x_B == 0.9)


def overall_balance(m):
    m.overall = pyo.Constraint(expr=m.x_A + m.x_B == m.x_in)


def singular_structure(m):
    extra_equation(m)
    m.y, m.z = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.pair = pyo.Constraint(expr=m.y == m.z)


def repeated_equation(m):
    m.y, m.z = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.once, m.twice = pyo.Constraint(expr=m.y + m.z == 3), pyo.Constraint(expr=2 * m.y + 2 * m.z == 6)


def unlike_units(m):
    m.balance_B.set_value(m.F * m.x_B == m.x_A + 3 * FLOW)


def unconverted_units(m):
    m.G = pyo.Var(initialize=5, units=u.lb / u.s)
    m.product = pyo.Constraint(expr=m.G == m.F)


def units_in_an_exponent(m):
    m.y = pyo.Var(initialize=1)
    m.decay = pyo.Constraint(expr=m.y == pyo.exp(-m.F))


def units_in_the_profit(m):
    return {"profit": m.F * 4 * m.x_B - m.F - m.x_A}


def tight_bound(m):
    m.x_B.setub(0.6)


def no_solution(m):
    m.y = pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=m.y**2 == -m.x_A)


def undefined_start(m):
    m.y = pyo.Var(initialize=0)
    m.logarithm = pyo.Constraint(expr=pyo.log(m.y) == m.x_A)


def no_initial_value(m):
    m.x_B.set_value(None)


def no_given_value(m):
    m.k.set_value(None)


def input_out_of_bounds(m):
    m.k.setub(8)


def huge_variable(m):
    m.y = pyo.Var(initialize=1)
    m.energy = pyo.Constraint(expr=m.y == 1e12 * m.x_A)


def tiny_equation(m):
    m.balance_B.set_value(1e-13 * m.F * m.x_B == 1e-13 * m.k * m.x_A)


def wrong_scaling_factor(m):
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.balance_A] = 1e-9


def external_function(m):
    m.f = pyo.ExternalFunction(library="steam.so", function="h")
    m.y = pyo.Var(initialize=1)
    m.steam = pyo.Constraint(expr=m.y == m.f(m.x_A))


def idle_setpoint(m):
    m.valve = pyo.Var(initialize=0.5, bounds=(0, 1))
    return {"setpoints": [m.F, m.valve]}


def impossible_limit(m):
    m.purity = pyo.Constraint(expr=m.x_B >= 0.99)
    return {"limits": [m.purity]}


def bound_as_limit(m):
    m.x_A.setub(0.4)


def parameters_that_multiply(m):
    m.activity = pyo.Var(initialize=1)
    m.balance_A.set_value(m.F * (m.x_in - m.x_A) == m.activity * m.k * m.x_A)
    m.balance_B.set_value(m.F * m.x_B == m.activity * m.k * m.x_A)
    return {"parameters": [m.k, m.activity]}


@pytest.mark.parametrize(
    ("fault", "check", "severity", "names"),
    [
        (missing_equation, "degrees-of-freedom", "error", "x_A x_B"),
        (extra_equation, "degrees-of-freedom", "error", "target balance_A balance_B"),
        (overall_balance, "degrees-of-freedom", "caution", "overall balance_A balance_B"),
        (singular_structure, "singularity", "error", "y z"),
        (repeated_equation, "singularity", "error", "y z"),
        (unlike_units, "units", "error", "balance_B"),
        (unconverted_units, "units", "error", "product"),
        (units_in_an_exponent, "units", "error", "decay"),
        (tight_bound, "initialization", "error", "x_B"),
        (no_solution, "initialization", "error", None),
        (undefined_start, "initialization", "caution", "logarithm"),
        (no_initial_value, "initialization", "caution", "x_B"),
        (no_given_value, "equations", "error", "k"),
        (input_out_of_bounds, "initialization", "error", "k"),
        (huge_variable, "scaling", "caution", "y"),
        (tiny_equation, "scaling", "caution", "balance_B"),
        (wrong_scaling_factor, "scaling", "error", "balance_A"),
        (idle_setpoint, "equations", "error", "valve"),
        (bound_as_limit, "optimization", "caution", "x_A.ub"),
        (parameters_that_multiply, "observability", "error", "k activity"),
        (units_in_the_profit, "units", "error", None),
        (external_function, "equations", "error", None),
        (impossible_limit, "optimization", "error", None),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_seeded_fault(fault, check, severity, names):
    result = rto.check(tank(fault))
    first = result.findings[0]
    assert (first.check, first.severity) == (check, severity)
    assert result.passed == (severity == "caution")
    assert result.status[check] == severity
    assert first.advice
    if names:
        assert set(first.names) == set(names.split())


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (no_solution, "square"),
        (external_function, "Constraint steam calls the external function"),
        (units_in_the_profit, "the profit"),
        (repeated_equation, "once"),
        (singular_structure, "target"),
        (tight_bound, "x_B = 0.666667"),
        (unconverted_units, "lb/s against kg/s"),
        (impossible_limit, "infeasible"),
    ],
)
def test_message_names_the_cause(fault, words):
    assert words in " ".join(rto.check(tank(fault)).warnings)


def test_sound_case_has_no_findings_and_is_left_alone():
    case = tank()
    result = rto.check(case)
    assert result.findings == []
    assert set(result.status) == {"passed"}
    assert result.degrees_of_freedom["freedom"].to_dict() == {
        "simulation": 0,
        "optimization": 1,
        "reconciliation": 2,
        "estimation": 3,
    }
    assert result.degrees_of_freedom["redundancy"].dropna().to_dict() == {"reconciliation": 2, "estimation": 1}
    assert case.model.block.x_A.value == 0.5


def test_checks_that_did_not_run_do_not_pass():
    status = rto.check(tank(missing_equation)).status
    assert all(status[name].startswith("skipped") for name in ("initialization", "scaling", "observability", "loop"))
    assert rto.check(tank().model).status["observability"] == "skipped: no sensors"


def test_unobservable_parameter_comes_with_a_sensor_that_would_do():
    finding = rto.check(tank(sensors=("F", "x_in"))).findings[0]
    assert (finding.severity, finding.names) == ("error", ("k",))
    assert "Measure one of x_A, x_B" in finding.advice


def test_poor_candidate_design_is_only_a_caution():
    (finding,) = rto.check(tank(designs={"cheap": [rto.Sensor("F", sigma=0.1)]})).findings
    assert (finding.severity, finding.where, finding.names) == ("caution", "design 'cheap'", ("k",))


def test_faults_of_the_plant_and_of_a_scenario_say_where():
    assert rto.check(tank(plant=tank(tight_bound).model)).findings[0].where == "plant"
    (finding,) = rto.check(tank(tight_bound, plant=tank(tight_bound).model)).findings
    assert finding.where == "model and plant"
    (finding,) = rto.check(tank(scenarios={"rich": {"x_in": 9}})).findings
    assert (finding.check, finding.where) == ("loop", "scenario 'rich'")


def test_assertion_twin():
    rto.assert_checks_pass(tank(), strict=True)
    rto.assert_checks_pass(tank(huge_variable))
    rto.assert_checks_pass(tank(unconverted_units), ignore=["units"])
    with pytest.raises(AssertionError, match="product"):
        rto.assert_checks_pass(tank(unconverted_units))
    with pytest.raises(AssertionError, match="Badly scaled"):
        rto.assert_checks_pass(tank(huge_variable), strict=True)
    with pytest.raises(rto.InputError, match="Did you mean 'units'"):
        rto.assert_checks_pass(tank(), ignore=["unit"])
    with pytest.raises(rto.InputError, match="load_case"):
        rto.check("splitter")


@pytest.mark.parametrize("name", rto.list_cases())
def test_bundled_case_passes(name):
    case = rto.load_case(name)
    # Compiling every problem of the column would take longer than all the other cases together.
    rto.assert_checks_pass(case.model if name == "deisobutanizer" else case)


def faulty():
    return tank(missing_equation)


def doubtful():
    return tank(huge_variable)


@pytest.mark.parametrize(("arguments", "code"), [("tank", 0), ("faulty", 1), ("doubtful", 0), ("doubtful --strict", 1)])
def test_command(arguments, code):
    function, *options = arguments.split()
    result = CliRunner().invoke(main, ["check", f"{__file__}:{function}", "--json", *options])
    report = json.loads(result.stdout)
    assert result.exit_code == code
    assert report["passed"] == (function != "faulty")
    assert report["degrees_of_freedom"]["simulation"]["freedom"] == (function == "faulty")
    assert bool(report["findings"]) == (function != "tank")


@pytest.mark.parametrize(
    ("line", "check", "words"),
    [
        ("pyo.ConcreteModel().z", "equations", "line 3 (pyo.ConcreteModel().z). AttributeError"),
        ("raise rto.SolveError('No solution.')", "initialization", "line 3"),
        ("raise RuntimeError('No executable found for solver ipopt')", "initialization", "as_ipopt"),
        ("def", "equations", "SyntaxError"),
    ],
)
def test_case_that_cannot_be_built(tmp_path, line, check, words):
    (tmp_path / "plant.py").write_text(f"import pyomo.environ as pyo, rto\ndef case():\n    {line}\n")
    result = CliRunner().invoke(main, ["check", str(tmp_path / "plant.py"), "--json"])
    report = json.loads(result.stdout)
    assert (result.exit_code, report["status"][check]) == (1, "error")
    assert words in report["warnings"][0]
    assert "passed" not in report["status"].values()


def test_balances_alone_are_checked_as_they_will_be_used():
    m = pyo.ConcreteModel()
    m.F = pyo.Var([1, 2, 3, 4], initialize=50)
    m.split, m.pipe = pyo.Constraint(expr=m.F[1] == m.F[2] + m.F[3]), pyo.Constraint(expr=m.F[3] == m.F[4])
    flowsheet = rto.Flowsheet(m)

    def check(*measured):
        return rto.check(rto.Case(flowsheet, sensors=[rto.Sensor(f"F[{i}]", 1) for i in measured]))

    assert not check(1, 2, 4).findings
    assert check(1, 2, 4).degrees_of_freedom.redundancy["reconciliation"] == 1
    assert [(f.severity, f.names) for f in check(3, 4).findings] == [("caution", ("F[1]", "F[2]"))]
    assert [(f.severity, f.check) for f in rto.check(flowsheet).findings] == [("caution", "degrees-of-freedom")]
    assert not rto.check(rto.Flowsheet(m, setpoints=["F[1]"])).passed
