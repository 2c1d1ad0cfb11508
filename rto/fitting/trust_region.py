"""Trust-region Gauss-Newton steps on the parameters alone, with the rest of the fit solved at each step.

With the parameters at theta, the best fit of everything else leaves the weighted errors r(theta). Minimizing r'r is
then a small least-squares problem with bounds, as in variable projection (Golub and Pereyra 1973). Its exact Jacobian
takes one back-solve a parameter. SciPy's trust-region reflective method (Branch, Coleman and Li 1999) does the rest.

Unlike a step of an interior-point method, each one keeps the model's equations met and lowers the objective.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse

from rto.fitting.held_fit import HeldFit
from rto.fitting.noise import block_root
from solvers.errors import SolveError
from solvers.sensitivity import Linearization
from solvers.solution import Solution

_SETTLED = 1e-10  # The relative change of the objective, or of the parameters, at which the steps end.
_MOST_FAILURES = 20  # Trial points at which the model has no solution. Each takes far longer than a step.
_WILD = 1e6  # A trial that upsets an equation by this many times its terms is too far to be worth solving.


def descend(held: HeldFit, start: Solution, bounds: np.ndarray, steps: int) -> Solution:
    """The best solution of `held` that at most so many steps reach. It is never worse than `start`.

    Args:
        bounds: the lower and the upper bounds of the parameters, as two rows.
    """
    from scipy.optimize import least_squares  # Slow to import, and an easy fit never gets here.

    errors, origin = _WeightedErrors(held, start), start.x[held.columns]
    sizes = np.where(origin == 0, held.fit.roles.sizes[held.columns], np.abs(origin))
    with suppress(SolveError, ValueError), np.errstate(all="ignore"):  # ValueError: the start has no solution.
        tolerances = {"ftol": _SETTLED, "xtol": _SETTLED, "gtol": None}
        least_squares(errors.at, origin, errors.jacobian, tuple(bounds), x_scale=sizes, max_nfev=steps, **tolerances)
    return errors.best


class _WeightedErrors:
    """r(theta) and its Jacobian. Raises `SolveError` to end the steps where they cannot go on.

    Attributes:
        best: the solution with the least objective so far.
    """

    def __init__(self, held: HeldFit, start: Solution) -> None:
        self._held, self._failures = held, 0
        self.best = self._latest = start
        weights = held.fit.weights
        upper = sparse.csr_array((start.p[weights.entries], weights.pairs))
        self._root = block_root(upper + sparse.triu(upper, 1).T).T

    def at(self, parameters: np.ndarray) -> np.ndarray:
        too_far = np.full(self._root.shape[0], np.inf)  # The trust region shrinks.
        if self._is_wild(parameters):
            return too_far
        try:
            self._latest = self._held.solve(parameters, self.best)
        except SolveError:
            self._failures += 1
            if self._failures > _MOST_FAILURES:
                raise
            return too_far
        if self._latest.objective < self.best.objective:
            self.best = self._latest
        return self._root @ self._held.fit.residuals.errors(self._latest.x, self._latest.p)[0]

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """SciPy asks for it only at the point that it has just tried."""
        solution, nlp = self._latest, self._held.fit.nlp
        linear = Linearization(solution)
        bounds = [[len(nlp.p) + entry for entry in nlp.entries(column)] for column in self._held.columns]
        moves = linear.respond(solution.active, *linear.forcing(linear.unit_changes(bounds)))[0][: nlp.n]
        jacobian = self._root @ (self._held.fit.residuals.errors(solution.x, solution.p)[1] @ moves)
        if not (np.isfinite(jacobian).all() and jacobian.any()):
            raise SolveError("The errors have no slope here.")
        return jacobian

    def _is_wild(self, parameters: np.ndarray) -> bool:
        """Whether these parameters make a term explode, as a rate constant of the wrong sign does."""
        fit, best = self._held.fit, self.best
        rows, x = fit.nlp.rows, best.x.copy()
        x[self._held.columns] = parameters
        terms = abs(rows.jacobian(best.x, best.p)) @ np.maximum.reduce([abs(x), abs(best.x), fit.roles.sizes])
        upset = np.abs(rows.values.vector(x, best.p) - best.rows)
        return bool((np.isinf(upset) | (upset > _WILD * np.where(terms > 0, terms, np.inf)))[:-1].any())
