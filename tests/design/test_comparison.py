"""Zhong and Marlin's procedure, on a loop whose losses have closed forms."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import rto
from rto.cli import main


@pytest.fixture(scope="module")
def case(line):
    """The loss is the variance of y's sensor and, with implementation error, that of u's too."""
    sigmas = {"fair": (0.1, 0.1), "twin": (0.101, 0.1), "poor control": (0.05, 1.0)}
    designs = {name: [rto.Sensor("y", y), rto.Sensor("u", u)] for name, (y, u) in sigmas.items()}
    return line(0.0, designs=designs, scenarios={"low": {"b": 0.5}, "high": {"b": 2}})


@pytest.fixture(scope="module")
def comparison(case):
    return rto.compare_designs(case, cycles=500)


def test_implementation_error_changes_the_choice(comparison):
    assert (comparison.best_without_error, comparison.best) == ("poor control", "fair")
    assert comparison.table["status"].to_dict() == {"fair": "ok", "twin": "ok", "poor control": "screened out"}
    assert list(comparison.with_error.index) == ["fair", "twin"]


def test_losses_match_their_closed_forms(comparison):
    fair, poor = comparison.table.loc["fair"], comparison.table.loc["poor control"]
    assert abs(fair["without_error"] - 0.01) < 3 * fair["without_error_se"] < 0.003
    assert abs(fair["with_error"] - 0.02) < 3 * fair["with_error_se"] < 0.006
    assert abs(poor["screening"] - 1.0) < 3 * poor["screening_se"] < 0.3


def test_common_noise_separates_near_twins(comparison):
    ideal, twin = comparison.without_error, comparison.table.loc["twin"]
    assert (ideal.loc["twin"] / ideal.loc["fair"]).tolist() == pytest.approx([1.01**2] * 2)
    assert 3 * twin["behind_se"] < twin["behind"] < twin["with_error_se"]


def test_without_a_cutoff_every_design_passes(case):
    assert len(rto.compare_designs(case, cycles=20, samples=10, cutoff=None).with_error) == 3


def test_workers_change_nothing(case):
    alone, shared = (rto.rank_designs(case, cycles=20, workers=n).table for n in (1, 2))
    np.testing.assert_allclose(alone["simulated_loss"], shared["simulated_loss"], rtol=1e-9)


@pytest.mark.parametrize("options", [{"cycles": 0}, {"designs": []}, {"designs": ["fare"]}, {"cutoff": 0.5}])
def test_bad_input_is_refused(case, options):
    with pytest.raises(rto.InputError):
        rto.compare_designs(case, **options)


def test_the_command(tmp_path):
    options = "--design 1 --design 8 --scenario nominal --scenario slow-reaction=2 --cycles 50 --samples 10 --json"
    run = CliRunner().invoke(main, ["compare", "williams-otto-reactor", *options.split(), "--out", str(tmp_path)])
    document = json.loads(run.stdout)
    assert document["best"] == "1"
    assert list(document["without_error"]["8"]) == ["nominal", "slow-reaction"]
    assert "<img" in (tmp_path / "report.html").read_text()
