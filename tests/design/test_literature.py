"""Quick versions of the papers' tables, and of the benchmarks of the design cost."""

import numpy as np
import pytest

import rto
from benchmarks import ssdc, ssdc_search
from benchmarks.literature import fraleigh, zhong_marlin
from benchmarks.literature.table import Row
from rto.design.linear.loop import criteria


def test_fraleigh():
    differing = ["weighted SSDC, system 4", "unweighted SSDC x 1e4, system 4"]
    differing += [f"{kind} SSDC of her matrices, system 2" for kind in ("unweighted", "weighted")]
    rows = [row for table in fraleigh.tables(quick=True) for row in table.rows]
    assert len(rows) == 71
    assert [row.quantity for row in rows if row.tolerance is not None and not row.agrees] == differing


def test_her_table_4_6_takes_system_1s_bias_for_system_2():
    covariance, *published = fraleigh.TABLE_4_6["2"]
    bias = np.subtract(fraleigh.TABLE_4_4["all"], fraleigh.TABLE_4_4["1"])
    found = criteria(bias, fraleigh._matrix(covariance), fraleigh._matrix(fraleigh.HESSIAN))
    assert [found["unweighted"], found["weighted"]] == pytest.approx(published, rel=1e-4)


def test_zhong_and_marlin():
    cost, ideal, screened, real = (table.rows[0].ours for table in zhong_marlin.tables(quick=True))
    # An independent implementation finds these for the base feed and candidate 4.
    assert cost == pytest.approx(4392.27, rel=1e-3)
    assert ideal == pytest.approx(45, abs=6)
    assert min(screened, real) > ideal


def test_thirty_candidates_on_the_deisobutanizer_are_proved():
    case, instruments = ssdc_search.column()
    result = rto.SensorSearch(case, instruments).solve(horizon=3650)
    assert (len(instruments), result.proof) == (30, "branch and bound")
    assert result.evaluations < 1e-3 * 2**30


def test_many_sensors_agree_with_the_estimators_own_covariance():
    case = ssdc.tubular_reactor(100, 60)
    best = rto.Optimization(case.model).solve()
    covariance = rto.Estimation(case.model, case.sensors).solve(best.values[case.sensors.tags]).covariance
    slopes = best.sensitivity(case.model.setpoints, case.model.parameters)
    np.testing.assert_allclose(rto.ssdc(case).covariance, slopes @ covariance @ slopes.T, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        (Row("x", 100, 100.5, 0.01), "agrees within 1 %"),
        (Row("x", 100, 104, 0.01, error=2), "agrees within sampling error"),
        (Row("x", 100, 104, 0.01), "**differs**"),
        (Row("x", 100, float("nan"), 0.01, "why"), "differs: why"),
        (Row("x", 100, 100, None, "why"), "not reproducible: why"),
    ],
)
def test_verdicts(row, verdict):
    assert row.verdict == verdict
