"""The sensor search against brute force, and its one linearization against one for each set."""

import json
import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import rto
from flowsheets import williams_otto_mismatch
from rto.cli import main


def random_instruments(seed, count=9, variables=("F_A", "F_R", *(f"X[{i}]" for i in "ABCEPG"))):
    """Sensors and two-reading analyzers of any precision, some of them free."""
    rng, instruments = np.random.default_rng(seed), []
    for k in range(count):
        reads = rng.choice(variables, rng.choice([1, 1, 2]), replace=False)
        sensors = [rto.Sensor(str(name), relative=rng.uniform(0.01, 0.1), tag=f"{name} {k}") for name in reads]
        correlation = {(sensors[0].tag, sensors[1].tag): rng.uniform(-0.7, 0.7)} if len(reads) > 1 else {}
        instruments.append(rto.Instrument(f"I{k}", rto.SensorSet(sensors, correlation), 100.0 * rng.integers(12)))
    return instruments


def brute_force(search):
    items = search.instruments
    sets = (chosen for size in range(len(items) + 1) for chosen in combinations(items, size))
    return np.array([(sum(i.price for i in chosen), search.loss(i.name for i in chosen)) for chosen in sets]).T


def bare(case, tags=("F_B", "T_R")):
    return case.with_design(case.sensors.select(tags))


@pytest.fixture(scope="module")
def optional(reactor):
    return [rto.Instrument(t, reactor.sensors[t], p) for t, p in (("F_A", 2000), ("F_R", 2000), ("X[G]", 20_000))]


@pytest.mark.parametrize("method", ["evm", "least-squares", "weighted-least-squares"])
def test_one_linearization_prices_the_eight_systems(reactor, optional, method):
    options = {"method": method, "implementation_error": True, "noise": 0.5, "scenarios": ["nominal", "more-waste"]}
    search = rto.SensorSearch(reactor.with_design("8"), optional, **options)
    for name, result in rto.rank_designs(reactor, designs=["2", "4", "8"], **options).designs.items():
        added = [item.name for item in optional if item.name in reactor.designs[name].sensors.tags]
        assert search.loss(added) == pytest.approx(result.total_loss, rel=1e-6)


def test_failures_match_designs_without_that_sensor(reactor, optional):
    result = rto.SensorSearch(reactor.with_design("8"), optional).solve(horizon=16_000)
    assert result.instruments == ["F_A", "X[G]"]
    cost, sensors = rto.Ssdc(reactor), result.design.sensors
    for tag in ("X[C]", "F_B", "T_R"):
        rest = sensors.select(other for other in sensors.tags if other != tag)
        assert result.failures.loc[tag, "loss"] == pytest.approx(cost.solve(design=rest).total_loss)
    assert result.failures.loc["T_R", "loss"] == math.inf
    assert result.next_best.loc["X[G]", "payback"] == pytest.approx(20_000 / ((16.78 - 7.23) / 2), rel=1e-3)


def constrained(correct):
    case = williams_otto_mismatch.constrained_case()
    inputs = case.sensors.select(["F_A", "F_B", "T_R"])
    return rto.Case(case.model, plant=None if correct else case.plant, sensors=inputs)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [*(("evm", s) for s in range(4)), ("least-squares", 0), ("back-off", 0), ("exact", 0), ("mismatch", 0)],
)
def test_the_search_equals_brute_force(reactor, kind, seed):
    if kind in ("back-off", "mismatch"):
        fractions = [f"X[{i}]" for i in "ABEPG"]
        search = rto.SensorSearch(constrained(kind == "back-off"), random_instruments(seed, 8, fractions))
    elif kind == "least-squares":
        each = [rto.Instrument(s.tag, s, 100 * i) for i, s in enumerate(reactor.sensors) if s.tag not in ("F_B", "T_R")]
        search = rto.SensorSearch(bare(reactor), each, method=kind)
    else:
        exact = [rto.Instrument("exact", rto.Sensor("X[G]", 0), 900)] * (kind == "exact")
        search = rto.SensorSearch(bare(reactor), [*random_instruments(seed, 11 - 3 * len(exact)), *exact])
    prices, losses = brute_force(search)
    for horizon, budget in [(300, None), (30_000, None), (3000, 1500), (1e6, 700)]:
        result = search.solve(horizon=horizon, budget=budget)
        assert result.proof == ("enumeration" if kind in ("least-squares", "mismatch") else "branch and bound")
        totals = (losses + prices / horizon)[prices <= (budget or math.inf)]
        assert result.loss + result.price / horizon == pytest.approx(totals.min(), rel=1e-8)

    front = search.solve(horizon=1000).front
    levels = np.unique(prices)
    least = np.array([losses[prices <= level].min() for level in levels])
    gains = least * (1 + 1e-9 * np.sign(least)) < np.append(math.inf, least[:-1])
    assert front["price"].tolist() == levels[gains].tolist()
    assert front["loss"].tolist() == pytest.approx(least[gains].tolist())
    assert front["proved"].all()


def test_back_off_is_priced_as_for_one_design():
    search = rto.SensorSearch(constrained(True), random_instruments(1, 6, [f"X[{i}]" for i in "ABEPG"]))
    result = search.solve(horizon=100)
    assert result.ssdc.back_off_loss > result.ssdc.expected_loss
    assert result.loss == pytest.approx(result.ssdc.total_loss)


def test_mismatch_moves_the_bias_of_each_set(line):
    # The model takes two readings of y for b alone. A second sensor lowers the noise, and leaves the echo and the bias.
    search = rto.SensorSearch(line(0.5), [rto.Instrument("second", rto.Sensor("y", 0.1, tag="y2"), 1)])
    assert (search.loss(), search.loss("second")) == pytest.approx((1 + 0.01 / 0.75, 1 + 0.005 / 0.75))
    case = williams_otto_mismatch.case()
    instruments = [rto.Instrument(tag, case.sensors[tag], 1) for tag in ("X[B]", "X[E]", "X[P]")]
    search = rto.SensorSearch(case.with_design("AG"), instruments)
    assert search.loss() == pytest.approx(rto.ssdc(case, design="AG").total_loss, rel=0.02)


def test_an_unproved_answer_says_so(reactor):
    result = rto.SensorSearch(bare(reactor), random_instruments(0, 14)).solve(horizon=3000, effort=20)
    assert (result.proved, result.proof) == (False, "heuristic")
    assert "not proved" in result.warnings[0]
    assert not result.front["proved"].any()


def test_a_budget_that_buys_nothing_usable_says_so(reactor, tmp_path):
    instruments = [rto.Instrument(tag, reactor.sensors[tag], 100) for tag in reactor.sensors.tags[4:]]
    result = rto.SensorSearch(bare(reactor), instruments).solve(horizon=1000, budget=150)
    assert (result.instruments, result.loss, result.proved) == ([], math.inf, True)
    result.save(tmp_path)
    assert "No affordable set" in (tmp_path / "report.html").read_text()


def test_bad_candidates_are_explained(reactor, optional):
    few = reactor.with_design("8")
    for case, instruments, message in [
        (reactor, optional, "already has F_A"),
        (few, [], "from 1 to"),
        (few, optional[:1] * 2, "More than one instrument"),
        (few, [reactor.sensors["F_A"]], "Expected rto.Instrument"),
        (few, [rto.Instrument("x", rto.Sensor("F_Z", 1), 1)], "Did you mean"),
    ]:
        with pytest.raises(rto.InputError, match=message):
            rto.SensorSearch(case, instruments)
    with pytest.raises(rto.InputError, match="price"):
        rto.Instrument("x", rto.Sensor("F_A", 1), -1)
    with pytest.raises(rto.SolveError, match="Even with every candidate"):
        rto.SensorSearch(bare(reactor), optional)


@pytest.mark.parametrize(
    ("prices", "message"),
    [([None, None], "has no price"), ([1, 2], "Row 3: GC has two prices"), (["much", None], "Row 2: price must be")],
)
def test_bad_price_tables_are_explained(prices, message):
    table = pd.DataFrame({"instrument": "GC", "variable": ["X[A]", "X[B]"], "sigma": 0.01, "price": prices})
    with pytest.raises(rto.InputError, match=message):
        rto.read_instruments(table)


def test_the_command(tmp_path):
    table = tmp_path / "candidates.csv"
    table.write_text("Instrument;variable;tag;sigma;Price\n;F_A;;241,7;2000\n\nGC;X[G];;0,01;20000\nGC;X[C];C2;0,01;\n")
    options = ["--design", "8", "--horizon", "16000", "--budget", "21000", "--json", "--out", str(tmp_path)]
    run = CliRunner().invoke(main, ["search", "williams-otto-reactor", str(table), *options])
    document = json.loads(run.stdout)
    assert (document["instruments"], document["price"], document["proved"]) == (["GC"], 20_000, True)
    assert "GC (whole)" in document["failures"]
    assert (tmp_path / "report.html").read_text().count("<img") == 3
