"""Serial elimination by the modified iterative measurement test (MIMT; Serth and Heenan 1986)."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from rto.fitting.gross_errors import MeasurementTest, Suspect, critical_value
from rto.fitting.held_fit import aside
from rto.fitting.least_squares import LeastSquares
from rto.fitting.linearization import WeightedLinearization
from solvers.errors import SolveError
from solvers.solution import Solution

_REFIT_BELOW = 200  # With more sensors, several are eliminated on one linearization.
_MOST_AT_ONCE = 200
_MOST_TRIED = 4


def eliminate(
    fit: LeastSquares, solution: Solution, alpha: float, bounds: Mapping[int, float] | None = None
) -> tuple[Solution, list[Suspect], WeightedLinearization | None]:
    """Drop the worst reading and fit again, until none fails the measurement test.

    Args:
        fit, solution: the fit of all the readings.
        alpha: the chance that sound readings lose one.
        bounds: those that `fit.fit` was given.

    Returns:
        The last solution, the readings dropped in turn, and that solution's linearization if one was needed.
    """
    suspects: list[Suspect] = []
    while _may_fail(fit, solution, alpha):
        linear = fit.linearize(solution)
        test, readings, before = MeasurementTest(linear, alpha), fit.readings(solution), len(suspects)
        for _ in range(1 if len(readings) < _REFIT_BELOW else _MOST_AT_ONCE):
            # A much larger error may have bent the linearization, so look again before going on to small ones.
            if len(suspects) > before and not (test.statistics > suspects[before].statistic / 10).any():
                break
            if (suspect := test.remove_worst()) is None:
                break
            suspects.append(suspect)
            readings[suspect.sensor] = np.nan
        if len(suspects) == before:
            return solution, suspects, linear
        if all(linear.score_variances[suspect.sensor] for suspect in suspects[before:]):
            fit.classifier.expect(solution, np.isnan(readings), bounds or {})
        last, solution = solution, fit.fit(readings, solution.p, solution, bounds=bounds)
        if len(suspects) == before + 1 and _has_disappointed(fit, last, solution, suspects[-1]):
            solution, suspects[-1] = _best_to_drop(fit, last, linear, alpha, bounds, (solution, suspects[-1]))
    return solution, suspects, None


def _has_disappointed(fit: LeastSquares, before: Solution, after: Solution, dropped: Suspect) -> bool:
    """The chi-square should fall by the square of the statistic. It does not if that took a step across a bound."""
    is_bounded = fit.weighs_readings and after.active.inequalities.size > 0
    return is_bounded and before.objective - after.objective < dropped.statistic**2 / 2


def _best_to_drop(
    fit: LeastSquares,
    solution: Solution,
    linear: WeightedLinearization,
    alpha: float,
    bounds: Mapping[int, float] | None,
    best: tuple[Solution, Suspect],
) -> tuple[Solution, Suspect]:
    """Fit without each of the other worst readings, and see which really helps most."""
    others = [suspect for suspect in MeasurementTest(linear, alpha).failures() if suspect.sensor not in best[1].group]
    for suspect in others[:_MOST_TRIED]:
        readings = fit.readings(solution)
        readings[suspect.sensor] = np.nan
        with suppress(SolveError), aside(fit):
            trial = fit.fit(readings, solution.p, solution, bounds=bounds)
            if trial.objective < best[0].objective - 1:  # A smaller gain is no evidence.
                best = trial, suspect
    fit.solver.last = best[0]
    return best


def _may_fail(fit: LeastSquares, solution: Solution, alpha: float) -> bool:
    """No statistic exceeds the root of the chi-square, and no fewer are tested than the redundancy."""
    tested = fit.classification(solution).redundancy - len(fit.prior.means)
    return fit.chi_square(solution) > critical_value(alpha, tested) ** 2
