"""The measurement test for a model that never fits: each meter against its own recent residuals.

Under mismatch a sound meter's residual, its reading less the fitted value, is large but changes slowly. Take the recent
residuals off the readings, and what is left fits the model again, unless a meter has just failed. The residuals do
change when the plant moves, so a statistic must exceed

    2 z + 3 * (the largest relative change in a fitted value) * sqrt(the recent chi-square)

where z is the critical value of the plain test. Of meters that cannot be told apart, leaving out a sound one makes the
fault look like a move of the plant. So the change is the least that leaving out any of them gives.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from rto.fitting.gross_errors import Suspect, critical_value
from rto.fitting.held_fit import aside
from rto.fitting.least_squares import LeastSquares
from rto.fitting.serial_elimination import eliminate
from rto.loop.lifecycle import Part
from rto.loop.problems import Problems, applicable
from rto.model.sensors import noise_of
from solvers.errors import SolveError
from solvers.solution import Solution

_MOST_TIES = 10


class UsualResiduals(Part):
    """Attributes:
    sound: the last readings that passed.
    blamed: by sensor, the statistic with which it failed; else zero.
    """

    def __init__(self, problems: Problems, fit: LeastSquares, alpha: float) -> None:
        self._problems, self._fit, self._alpha = problems, fit, alpha
        self.sound: np.ndarray | None = None
        self.blamed = np.zeros(len(problems.tags))

    def accept(self, readings: np.ndarray) -> None:
        """Take these as sound, unless they lack a meter: that would have no residual to be judged by on its return."""
        self.blamed = np.zeros(len(readings))
        if self.sound is None or not (np.isnan(readings) & ~np.isnan(self.sound)).any():
            self.sound = readings

    def failures(self, readings: np.ndarray) -> list[Suspect]:
        """The meters that have failed since the sound readings, worst first."""
        if self.sound is None:
            return []
        fit, alpha = self._fit, self._alpha
        inputs, bounds = inputs_of(self._problems, fit)
        measured = fit.quantities(fit.measured)
        reference = fit.fit(self.sound, inputs, bounds=bounds)
        before = measured.values(reference)
        corrected = readings - (self.sound - before)
        solution, suspects, _ = eliminate(fit, fit.fit(corrected, inputs, bounds=bounds), alpha, bounds)

        sizes = np.maximum(np.abs(before), 20 * noise_of(self._problems.sensors).sigmas(before))
        moves = [measured.values(one) - before for one in (solution, *self._rivals(solution, corrected, suspects))]
        change = (np.abs(moves) / np.where(sizes > 0, sizes, np.inf)).max(axis=1).min()
        allowed = 2 * critical_value(alpha, len(readings)) + 3 * min(change, 1.0) * np.sqrt(fit.chi_square(reference))
        # Leaving a meter out moves the plant, which must not be what clears its name.
        limits = np.where(self.blamed > 0, np.minimum(self.blamed / 2, allowed), allowed)
        failed = [suspect for suspect in suspects if suspect.statistic > limits[suspect.sensor]]
        blamed = np.zeros(len(readings))
        for suspect in failed:
            blamed[suspect.sensor] = self.blamed[suspect.sensor] or suspect.statistic
        self.blamed = blamed
        return failed

    def _rivals(self, solution: Solution, readings: np.ndarray, suspects: list[Suspect]) -> list[Solution]:
        """The fits that leave out one of the worst meter's ties in its place."""
        if not suspects:
            return []
        fit, worst, rivals = self._fit, suspects[0], []
        bounds = inputs_of(self._problems, fit)[1]
        for tie in [sensor for sensor in worst.group if sensor != worst.sensor][:_MOST_TIES]:
            kept = fit.readings(solution)
            kept[worst.sensor], kept[tie] = readings[worst.sensor], np.nan
            with suppress(SolveError), aside(fit):
                rivals.append(fit.fit(kept, solution.p, solution, bounds=bounds))
        return rivals


def inputs_of(problems: Problems, fit: LeastSquares) -> tuple[np.ndarray, Mapping[int, float]]:
    """The inputs and bounds that the run's overrides give a fit: the loop's own, or another."""
    if fit is problems.fit:
        return problems.fit_inputs, problems.fit_bounds
    blind = {name: given for name, given in problems.overrides.items() if name in problems.blind}
    return fit.apply(applicable(fit, problems.overrides) | blind | problems.unread)
