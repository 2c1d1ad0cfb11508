"""Reports as a plant engineer reads them, on a plant whose figures follow by hand."""

import io
import math
import pickle
import re
from html import unescape

import matplotlib.pyplot as plt
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pyomo.environ import units as u

import rto
from rto.cli import main
from rto.model.labels import Labels
from rto.report import charts
from rto.report.drawing import png
from rto.report.text import text, with_error, yearly

FLOW = u.kg / u.hour
FORMULA = "=1+1 <b>feed</b>"


def flowsheet(least_purity=0.0, slope=0.01):
    """The profit is price F - F^2, so the optimum is at price / 2 = 10 kg/h, and earns 100. It starts at 7."""
    m = pyo.ConcreteModel()
    m.F = pyo.Var(initialize=7, bounds=(1, 30), units=FLOW, doc=FORMULA)
    m.out = pyo.Var(initialize=7, units=FLOW, doc="product")
    m.k = pyo.Var(initialize=1, bounds=(0.1, 5), doc="yield")
    m.price = pyo.Param(initialize=20, mutable=True, doc="price of the product")
    m.balance = pyo.Constraint(expr=m.out == m.k * m.F)
    m.purity = pyo.Constraint(expr=1 - slope * m.F / FLOW >= least_purity, doc="least purity")
    m.profit = pyo.Expression(expr=m.price * m.out / FLOW - (m.F / FLOW) ** 2)
    return rto.Flowsheet(
        m, setpoints=[m.F], parameters=[m.k], profit=m.profit, limits=[m.purity], objective_units="EUR/h"
    )


def case(**plant):
    sensors = [rto.Sensor("F", 0, tag="FC-1"), rto.Sensor("out", 0.0001, tag="FI-2", units="t/h")]
    return rto.Case(flowsheet(0.91 if plant else 0), plant=flowsheet(0.91 if plant else 0, **plant), sensors=sensors)


def page(result, folder):
    return unescape(re.sub(r'src="[^"]*"', "", result.save(folder).read_text(encoding="utf-8")))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def run():
    return rto.Loop(case()).run(10, noise=0)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (text(38_001.2345), "38,001"),
        (text(-0.0), "0"),
        (with_error(3.08123, 0.0312, "EUR/h"), "3.081 ± 0.031 EUR/h"),
        (with_error(397.76, 160.0), "400 ± 160"),
        (with_error(2.5, math.nan), "2.5"),
        (yearly(9, "EUR/h"), "79,000 EUR a year"),
        (yearly(2, "$ per day"), "730 $ a year"),
        (yearly(1000, "EUR/h"), "8.8 million EUR a year"),
        (yearly(2, "EUR/t"), ""),
    ],
)
def test_only_the_digits_that_mean_something(written, expected):
    assert written == expected


def test_a_run_opens_with_its_gain_over_never_moving(run, tmp_path):
    # At 7 kg/h the plant earns 91, and at the optimum 100.
    answer = "the loop gained 9 EUR/h, or 79,000 EUR a year. That is 9 % of the profit."
    assert answer in " ".join(repr(run).split())
    shown = page(run, tmp_path)
    assert shown.index(answer) < shown.index("<h2>")
    assert "kg/h" in shown
    assert FORMULA in shown
    assert "<b>feed" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_profit_made_off_specification_is_not_the_headline():
    # The model allows 9 kg/h and the plant only 7.5, so every cycle earns more than it may.
    off = rto.Loop(case(slope=0.012)).run(10, noise=0)
    lines = repr(off).splitlines()
    assert lines[1].startswith("The plant was off specification in 10 of 10 cycles (100 %)")
    assert "gained nothing" in " ".join(lines)
    assert "exceed" not in repr(off).lower()


def test_a_purity_below_its_minimum_is_broken():
    result = rto.Simulation(flowsheet(0.95)).solve()
    assert result.warnings == ["Limits broken: purity by 0.02."]
    assert "91 EUR/h" in repr(result)


def test_a_stored_run_keeps_its_units(tmp_path):
    rto.Loop(case()).run(3, out=tmp_path)
    assert "EUR/h" in repr(rto.load_run(tmp_path))
    assert "kg/h" in repr(pickle.loads(pickle.dumps(rto.load_run(tmp_path))))


def test_a_workbook_has_a_sheet_a_table_and_keeps_text_as_text(run, tmp_path):
    book = openpyxl.load_workbook(run.to_excel(tmp_path / "run.xlsx"))
    assert book.sheetnames == ["summary", "cycles", "readings"]
    cycles = pd.read_excel(tmp_path / "run.xlsx", "cycles", engine="openpyxl")
    assert cycles["F (kg/h)"].tolist() == pytest.approx([10] * 10)
    assert "FI-2 (t/h)" in pd.read_excel(tmp_path / "run.xlsx", "readings", engine="openpyxl")

    cost = rto.assess_feasibility(case(), ranges={"price": (18, 22)})
    book = openpyxl.load_workbook(cost.to_excel(tmp_path / "feasibility.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if FORMULA in str(cell.value)} == {"s"}
    assert not [cell for cell in cells if cell.data_type == "f"]


def test_a_workbook_needs_its_suffix(run, tmp_path):
    with pytest.raises(rto.InputError, match=r"\.xlsx"):
        run.to_excel(tmp_path / "run.csv")
    assert not list(tmp_path.iterdir())


def test_a_sweep_maps_its_active_limits_with_no_legend_over_the_data(tmp_path):
    points = rto.grid({"price": [10, 16, 20, 24, 28], "k": [0.8, 0.9, 1, 1.1]})
    swept = rto.sweep(rto.Optimization(flowsheet(0.9)), points)
    figure = swept.plot("active")
    figure.canvas.draw()
    [axes] = figure.axes
    assert [entry.get_text() for entry in axes.get_legend().get_texts()] == ["none active", "purity"]
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
    assert axes.get_xlabel() == "price, price of the product"
    assert "the profit runs from 16 to 208 EUR/h" in page(swept, tmp_path)


def test_reconciliation_leads_with_the_faulty_meter():
    m = pyo.ConcreteModel()
    m.F = pyo.Var(range(5), initialize=10, units=FLOW)
    m.same = pyo.Constraint(range(4), rule=lambda m, i: m.F[i] == m.F[i + 1])
    sensors = [rto.Sensor(f"F[{i}]", 0.1, tag=f"FI-{i}") for i in range(5)]
    readings = pd.DataFrame([[10, 10, 10, 12, 10]], columns=[sensor.tag for sensor in sensors], dtype=float)
    history = rto.fit_history(rto.Reconciliation(rto.Flowsheet(m), sensors), readings)
    assert "Check FI-3: it reads 2 kg/h too high" in repr(history)
    assert re.findall(r"^FI-\d", repr(history.latest), re.MULTILINE)[0] == "FI-3"


def test_every_result_with_a_report_plots_and_writes_a_workbook(run, tmp_path):
    own = case()
    spare = rto.Instrument("second meter", [rto.Sensor("out", 0.01, tag="FI-3")], price=5)
    results = [
        run,
        rto.compare_runs({"one": run, "other": run}),
        rto.ssdc(own),
        rto.rank_designs(own),
        rto.compare_designs(own, cycles=20, warmup=1, samples=20),
        rto.SensorSearch(own, [spare]).solve(horizon=8760),
        rto.select_parameters(own),
        rto.assess_feasibility(own, ranges={"price": (18, 22)}),
        rto.sweep(rto.Ssdc(own), rto.grid({"price": [18, 22]})),
    ]
    for number, result in enumerate(results):
        assert result.plot().axes
        assert "EUR" in repr(result)
        book = openpyxl.load_workbook(result.to_excel(tmp_path / f"{number}.xlsx"))
        headings = {cell.value for sheet in book.worksheets[1:] for cell in sheet[1]}
        assert headings
        assert not [heading for heading in headings if heading and re.search(r"[a-z]_[a-z]|mog", heading)]


def test_commands_write_the_workbook(tmp_path):
    arguments = ["ssdc", "williams-otto-reactor", "--cycles", "0", "--excel", "--out", str(tmp_path)]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert pd.read_excel(tmp_path / "results.xlsx", "ranking", engine="openpyxl")["lost profit ($/h)"][
        0
    ] == pytest.approx(3.12, abs=0.01)


def test_a_search_gives_units_and_does_not_take_its_prices_for_the_models():
    noisy = rto.Case(flowsheet(), sensors=[rto.Sensor("F", 0), rto.Sensor("out", 1)])
    found = rto.SensorSearch(noisy, [rto.Instrument("scale", rto.Sensor("out", 0.1, tag="WI-3"), 100)]).solve(
        horizon=8000
    )
    assert found.plot().axes[0].get_xlabel() == "price of the instruments"
    assert re.search(r"\(EUR\) +\(EUR/h\) +\(EUR/h\) +\(h\) +\(EUR\)", str(found))


def test_a_legend_of_several_rows_stays_on_a_short_chart():
    bars = [charts.Bars([1.0], label=f"a long entry in the legend, number {i}") for i in range(4)]
    chart = charts.bar_chart("", charts.Panel(bars, charts.LOST_PROFIT, charts.categories(["one"])))
    image = plt.imread(io.BytesIO(png(chart, Labels())))
    assert (image[-2:] == 1).all()  # Nothing is cut by the lower edge.


def test_one_design_is_not_ranked_against_itself():
    ranking = rto.rank_designs(case(slope=0.01))
    assert ranking.warnings == ranking.designs[ranking.best].warnings
    assert "best design" not in str(ranking)
