"""Fit a flowsheet to readings: the problem that reconciliation and estimation share. Arrays in, arrays out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from rto.fitting.classification import Classification, classification_of, is_on_plateau
from rto.fitting.criteria import METHODS
from rto.fitting.formulation import Formulation
from rto.fitting.linearization import WeightedLinearization
from rto.fitting.missing_readings import Classifier, Request
from rto.fitting.noise import Noise
from rto.fitting.parameter_search import ParameterSearch
from rto.fitting.weighted_solve import solve_weighted
from rto.model.names import Component
from solvers.errors import SolveError
from solvers.sensitivity import Linearization
from solvers.solution import Solution

__all__ = ["METHODS", "LeastSquares"]

_LARGE = 5000  # Variables.


class LeastSquares(Formulation):
    """Solves a `Formulation` for any readings, and reads its solutions."""

    @cached_property
    def classifier(self) -> Classifier:
        return Classifier(self)

    def fit(
        self,
        readings: np.ndarray,
        p: np.ndarray | None = None,
        start: Solution | None = None,
        *,
        bounds: Mapping[int, float] | None = None,
        noise: Noise | None = None,
    ) -> Solution:
        """Fit readings in the sensors' order, NaN where missing.

        In the solution, inputs that the readings cannot determine have their given values: see `classification`.

        Args:
            readings: finite, or NaN.
            p, bounds: from `apply`.
            start: the solution to start from, if not the latest.
            noise: the errors, if not those that the sensors state.
        """
        p = (self.nlp.p if p is None else p).copy()
        missing = np.isnan(readings)
        np.copyto(p[: len(readings)], readings, where=~missing)
        near = start or self.solver.last
        request = Request(missing, p, bounds or {}, noise)
        if near is None or is_on_plateau(near):
            return self._first_fit(request)
        found: Solution | SolveError
        try:
            found = self._direct(request, start)
            if found.route == "corrector":
                return found
        except SolveError as error:
            found = error
        return self._checked(request, near, found)

    def _direct(self, request: Request, start: Solution | None) -> Solution:
        classes = self.classifier.known.get(self.classifier.key(request.missing, request.p, request.bounds))
        if classes is None or request.bounds or classes.held.size or classes.pinned.size:
            return self.classifier.solve(request, start)
        return solve_weighted(self, classes, request.p, start, request.noise)

    def _first_fit(self, request: Request) -> Solution:
        """From the model's own values. A large plant is seldom far from them, so it gets a direct solve first."""
        search = ParameterSearch(self.classifier, request)
        if not search.applies:
            return self.classifier.solve(request, None)
        if self.nlp.n < _LARGE:
            return search.solve(None)
        try:
            found = self.classifier.solve(request, None)
        except SolveError as error:
            return search.solve(None, error)
        return found if found.route == "corrector" else search.solve(None, found)

    def _checked(self, request: Request, near: Solution, found: Solution | SolveError) -> Solution:
        """Where Newton's method gave up, Ipopt may have failed, or ended worse than it started."""
        search = ParameterSearch(self.classifier, request)
        if search.applies:
            return search.solve(near, found)
        if isinstance(found, SolveError):
            raise found
        return found

    def classification(self, solution: Solution) -> Classification:
        """What was missing, held and pinned in a solution, and its redundancy."""
        return classification_of(solution)

    def idle_inputs(self, solution: Solution) -> np.ndarray | None:
        """If idle lines are why a solution has pins or holds, the variables among them that have no effect at all.

        None if no line is idle, or if missing readings hide still more.
        """
        classes, (x, p) = self.classification(solution), (solution.x, solution.p)
        if not self.residuals.idle(x, p).size:
            return None
        fixed = np.concatenate([classes.held, classes.pinned])
        linear = self.classifier.linearized(Request(np.zeros_like(classes.missing), p, {}, None), x)
        if len(linear.undetermined) < len(fixed):
            return None
        return fixed[abs(linear.jacobian).sum(axis=0)[fixed] == 0]

    def readings(self, solution: Solution) -> np.ndarray:
        """The readings that a solution fits, NaN where missing."""
        return np.where(self.classification(solution).missing, np.nan, solution.p[: len(self.sensors)])

    def linearize(self, solution: Solution, noise: Noise | None = None) -> WeightedLinearization:
        """The Jacobians and sigmas at a solution, and all that follows from them."""
        latest = self.classifier.latest
        if noise is None and latest and latest[0] is solution:
            return latest[1]
        return self.residuals.linearize(self.consistent(solution), solution.p, self.classification(solution), noise)

    def consistent(self, solution: Solution) -> np.ndarray:
        """The solution's x or, for an equation-error method, a point nearby that meets the equations."""
        return self.residuals.consistent(solution.x, solution.p, self.classification(solution).free)

    def chi_square(self, solution: Solution) -> float:
        """The weighted sum of squared errors. For equation-error methods, the least that explains the residuals."""
        return solution.objective if self.weighs_readings else self.linearize(solution).chi_square

    def gain(self, solution: Solution, of: Sequence[Component]) -> np.ndarray:
        """The exact derivative of these variables or expressions (rows) in the readings (columns), for any method.

        Estimates on a bound stay there, and a missing reading's column is zero. Raises `SensitivityError` if there is
        no derivative.
        """
        linear = Linearization(solution)
        change = linear.unit_changes([[i] for i in range(len(self.sensors))])
        if self.terms.relative:
            change = change + self.weights.slopes(solution.p, change.shape[0])
        return linear.derivative(change, self.quantities(of).jacobians(solution)[0])

    def noise(self, p: np.ndarray) -> Noise:
        """The errors that the sensors and priors state for the readings in p."""
        return self.terms.noise(p)
