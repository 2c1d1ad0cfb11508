"""One history, stored in several ways, leads to the same findings."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import rto
from benchmarks import compression

estimation = cache(compression.estimation)


@pytest.mark.parametrize("seed", range(4))
def test_compression_and_late_results_change_no_finding(seed):
    random = np.random.default_rng(seed)
    history = compression.simulate(seed, noise=random.uniform(0.3, 1))
    plain = rto.fit_history(estimation("plain"), compression.stored(history, "plain"))
    for form in compression.FORMS:
        deviation = 2.0 if seed < 2 else random.uniform(0.5, 2)
        export = compression.stored(history, form, deviation, heartbeat=random.choice([480, 10**6]))
        figures = compression.compare(history, plain, rto.fit_history(estimation("dead band"), export), deviation)
        assert figures["same hours"] >= 0.9 and figures["mean error"] <= 1, form
        assert not figures["drift"] and not figures["suspect"], form


def test_the_error_of_a_held_value_is_not_blamed_on_its_meter():
    """Each flow rests 1.95 sigma from its last stored value, and all to the same side of the balance."""
    times = pd.date_range("2024-03-14", periods=2000, freq="min", name="Time")
    stored = {"feed": 100 + 1.95 * 1.0, "top": 40 - 1.95 * 0.5, "bottom": 60 - 1.95 * 0.8}
    table = pd.DataFrame(stored, times[[0, -1]])
    data = rto.read_data(table, storage={tag: ("step", 2 * sigma) for tag, sigma in compression.SIGMAS.items()})
    problem = rto.Reconciliation(estimation("plain").flowsheet, compression.sensors("plain")[:3], alpha=0.01)
    assert problem.solve(stored).gross_errors
    found = rto.fit_history(problem, data)
    assert not found.gross_errors
    assert "compression-error" in [warning.kind for warning in found.warnings]


def hourly_means():
    """The load changes every hour, and the laboratory samples every eighth hour and reports four hours later."""
    times = pd.date_range("2024-03-14", periods=48, freq="h", name="Time")
    feed = pd.Series(np.random.default_rng(0).uniform(80, 120, 48), times)
    results = (0.012 * feed[2::8]).shift(4, "h")
    return pd.DataFrame({"feed": feed, "top": 0.4 * feed, "bottom": 0.6 * feed, "x": results}).ffill()


def test_a_held_result_goes_to_the_row_in_which_it_was_sampled():
    found = rto.fit_history(estimation("dead band"), hourly_means(), test=None)
    assert np.flatnonzero(found.readings.x.notna()).tolist() == list(range(2, 44, 8))
    assert found.parameters["k"] == pytest.approx(0.012)
    assert found.trends.latest["k"] == pytest.approx(0.012)
    assert not found.drifting and not found.gross_errors


@pytest.mark.parametrize("biased", [None, "feed", "top"])
def test_a_drift_is_doubted_beside_a_bias_that_cannot_be_placed(biased):
    """One balance joins the three flows, so the data cannot tell which of them is wrong."""
    table = pd.DataFrame({"feed": 100.0, "top": 40.0, "bottom": 60.0, "x": [1.2] * 4 + [1.4] * 4})
    if biased:
        table.loc[4:, biased] += 10
    found = rto.fit_history(estimation("plain"), table, test=None)
    (warning,) = [warning for warning in found.warnings if warning.kind == "drifting"]
    assert ("meter may be the cause" in warning and "feed" in warning) == bool(biased)
