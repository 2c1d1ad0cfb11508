"""A fit's terms and equations as plain functions of the model's variables, whatever its method."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from solvers.compile.expressions import Expressions
from solvers.linalg.symmetric_inverse import Inverse

if TYPE_CHECKING:
    from rto.fitting.least_squares import LeastSquares

_NEWTON_STEPS = 12


class Rows:
    """The terms, then the equations.

    Attributes:
        rows, columns: of the Jacobian's entries.
        pins: those that the latest large linearization found, for the next to try first.
    """

    def __init__(self, fit: LeastSquares) -> None:
        self._fit, nlp, tags = fit, fit.nlp, fit.terms.tags
        self._terms = Expressions(nlp.read(fit.read, lambda i: f"Sensor {tags[i]!r}"), nlp.position, nlp.n)
        self.pins = np.zeros(0, dtype=int)
        self._count, model = len(tags), nlp.rows.jacobian
        self._kept = np.flatnonzero(model.rows < len(fit.equations))
        self.rows = np.concatenate([self._terms.jacobian.rows, len(tags) + model.rows[self._kept]])
        self.columns = np.concatenate([self._terms.jacobian.columns, model.columns[self._kept]])

    def at(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian's entries, and each row's misfit: the reading less the model's value, or minus the residual."""
        fit, count, model = self._fit, self._count, self._fit.nlp.rows
        misfit = np.zeros(count + len(fit.equations))
        if fit.auxiliary.size:  # Otherwise the equations are met.
            x = x.copy()
            x[fit.auxiliary] = 0.0
            misfit[count:] = -model.values.vector(x, p)[: len(fit.equations)]
        misfit[:count] = p[:count] - self._terms.values.vector(x, p)
        slopes = np.concatenate([self._terms.jacobian.entries(x, p), model.jacobian.entries(x, p)[self._kept]])
        if not np.isfinite(slopes).all():
            slopes = np.nan_to_num(slopes, posinf=1e30, neginf=-1e30)
        return slopes, misfit

    def consistent(self, x: np.ndarray, p: np.ndarray, free: np.ndarray) -> np.ndarray:
        """A point near an equation-error solution that meets the equations, or x if none is found.

        Rank must be judged there: a residual would seem to determine, say, the scale of flows that are all unmeasured.
        """
        fit, count, height = self._fit, self._count, len(self._fit.equations)
        if not fit.auxiliary.size:
            return x
        entries = self.rows >= count
        rows, columns = self.rows[entries] - count, self.columns[entries]
        size = np.maximum(np.abs(x), 1e-2 * fit.sizes) * free
        # The estimates and the exact readings should stay where they are.
        size[np.concatenate([fit.inputs[1], fit.direct[1][fit.exact[fit.direct[0]]]])] *= 1e-4
        diagonal, point = np.repeat([-1e-14, 1.0], [height, len(x)]), x.copy()
        for _ in range(_NEWTON_STEPS):
            slopes, misfit = self.at(point, p)
            slopes = slopes[entries] * size[columns]
            norms = np.sqrt(np.bincount(rows, slopes**2, height))
            norms[norms == 0] = np.inf
            right = np.concatenate([misfit[count:] / norms, np.zeros(len(x))])
            if not (error := np.abs(right).max()) < 1e6:
                break
            if error < 1e-11:
                return point
            point += size * Inverse((rows, height + columns, slopes / norms[rows]), diagonal).solve(right)[height:]
        return x
