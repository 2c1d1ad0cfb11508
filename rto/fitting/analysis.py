"""The uncertainties and tests of a solved fit, in arrays. A result puts the modeller's names to them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rto.fitting.classification import Classification
from rto.fitting.gross_error_tests import Diagnosis
from rto.fitting.gross_errors import MeasurementTest, Suspect
from rto.fitting.least_squares import LeastSquares
from rto.fitting.linearization import WeightedLinearization
from rto.fitting.noise import Noise
from rto.problems.program import Quantities
from solvers.linalg.blocks import column_blocks
from solvers.solution import Solution

_NO_EFFECT = 1e-6  # As a share of all the terms of an equation.


@dataclass(frozen=True, eq=False)
class FitAnalysis:
    """Everything but the solution is computed when it is first read.

    Attributes:
        fit, solution: the problem and its answer.
        alpha: the false-alarm level of the tests.
        readings: all of them, whether eliminated or not.
        eliminated: the readings that were dropped, or None if none was allowed to be.
        noise: the errors that the solution was weighted by, if not those that the sensors state.
        scaled: whether the sigmas are right only up to a common factor.
        at_hand: the solution's linearization, if it has been made.
    """

    fit: LeastSquares
    solution: Solution
    alpha: float
    readings: np.ndarray
    eliminated: Sequence[Suspect] | None = None
    noise: Noise | None = None
    scaled: bool = False
    at_hand: WeightedLinearization | None = None

    @property
    def classes(self) -> Classification:
        return self.fit.classification(self.solution)

    @cached_property
    def linear(self) -> WeightedLinearization:
        return self.at_hand or self.fit.linearize(self.solution, self.noise)

    @property
    def chi_square(self) -> float:
        return max(0.0, self.solution.objective) if self.fit.weighs_readings else self.linear.chi_square

    @property
    def variance_factor(self) -> float:
        """What every stated variance is multiplied by."""
        if not self.scaled:
            return 1.0
        return self.chi_square / self.linear.redundancy if self.linear.redundancy else math.nan

    @cached_property
    def test(self) -> MeasurementTest:
        return MeasurementTest(self.linear, self.alpha, self.variance_factor)

    @cached_property
    def suspects(self) -> Sequence[Suspect]:
        return self.test.failures() if self.eliminated is None else self.eliminated

    @cached_property
    def statistics(self) -> np.ndarray:
        """By sensor. An eliminated reading keeps the statistic that condemned it."""
        statistics = self.test.statistics.copy()
        for suspect in self.eliminated or ():
            statistics[suspect.sensor] = suspect.statistic
        return statistics

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(self.fit, self.solution, self.readings, self.alpha)

    @property
    def reading_sigmas(self) -> np.ndarray:
        """By sensor, before any robust weight. NaN where a reading is missing."""
        if self.noise:
            weights = 1.0 if self.noise.weights is None else self.noise.weights
            sigmas = (self.noise.sigmas * np.sqrt(weights))[: len(self.readings)]
        else:
            sigmas = self.fit.noise(np.append(self.readings, self.fit.prior.means)).sigmas[: len(self.readings)]
        return np.where(np.isnan(self.readings), np.nan, sigmas * math.sqrt(self.variance_factor))

    @property
    def all_observable(self) -> bool:
        """An optimum that is strict with no pin or bound in the way is unique, and that takes no factorization."""
        solution = self.solution
        if (
            solution.strict
            and self.fit.weighs_readings
            and not (self.classes.pinned.size or solution.active.inequalities.size)
        ):
            return True
        return not self.linear.undetermined.size

    def observable(self, quantities: Quantities) -> np.ndarray:
        return self.linear.observable(self._slopes(quantities))

    def is_inert(self, column: int) -> bool:
        """Whether this variable stands in some equation, and yet doubling it would change none of them."""
        jacobian, sizes = abs(self.linear.jacobian), np.maximum(np.abs(self.solution.x), self.fit.roles.sizes)
        effects = jacobian[:, [column]].toarray()[:, 0] * sizes[column]
        return column in self.fit.residuals.columns and bool((effects <= _NO_EFFECT * (jacobian @ sizes)).all())

    def values(self, quantities: Quantities) -> np.ndarray:
        """NaN where unobservable, like the next two."""
        values = quantities.values(self.solution)
        return values if self.all_observable else np.where(self.observable(quantities), values, np.nan)

    def deviations(self, quantities: Quantities) -> np.ndarray:
        slopes = self._slopes(quantities)
        if self.fit.weighs_readings:
            variances = self.linear.variances(slopes)
        else:
            variances = np.zeros(slopes.shape[0])
            for block in column_blocks(len(variances), len(self.fit.terms)):
                variances[block] = (self._propagated(slopes[block]) ** 2).sum(axis=1)
        return np.where(self.linear.observable(slopes), np.sqrt(variances * self.variance_factor), np.nan)

    def covariance(self, quantities: Quantities) -> np.ndarray:
        slopes = self._slopes(quantities)
        if self.fit.weighs_readings:
            covariance = self.linear.covariance(slopes)
        else:
            effects = self._propagated(slopes)
            covariance = effects @ effects.T
        known = self.linear.observable(slopes)
        return np.where(np.outer(known, known), covariance * self.variance_factor, np.nan)

    def _slopes(self, quantities: Quantities) -> sparse.csr_array:
        return quantities.jacobians(self.solution)[0]

    def _propagated(self, slopes: sparse.csr_array) -> np.ndarray:
        """What each independent source of noise does to these functions, under an equation-error method."""
        return self._estimator.gain(slopes) @ self.linear.noise.root()

    @cached_property
    def _estimator(self) -> WeightedLinearization:
        """The linearization whose gain is that of an equation-error method."""
        return self.fit.residuals.linearize(self.solution.x, self.solution.p, self.classes, equation_error=True)
