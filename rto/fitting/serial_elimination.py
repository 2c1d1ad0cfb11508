"""Serial elimination by the modified iterative measurement test (MIMT; Serth and Heenan 1986)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rto.fitting.gross_errors import MeasurementTest, Suspect, critical_value
from rto.fitting.least_squares import LeastSquares
from rto.fitting.linearization import WeightedLinearization
from solvers.solution import Solution

_REFIT_BELOW = 200  # With more sensors, several are eliminated on one linearization.
_MOST_AT_ONCE = 200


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
        solution = fit.fit(readings, solution.p, solution, bounds=bounds)
    return solution, suspects, None


def _may_fail(fit: LeastSquares, solution: Solution, alpha: float) -> bool:
    """No statistic exceeds the root of the chi-square, and no fewer are tested than the redundancy."""
    tested = fit.classification(solution).redundancy - len(fit.prior.means)
    return fit.chi_square(solution) > critical_value(alpha, tested) ** 2
