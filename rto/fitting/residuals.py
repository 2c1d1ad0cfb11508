"""A fit's terms and equations as plain functions of the model's variables, whatever its method."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rto.fitting.classification import Classification
from rto.fitting.linearization import Tangent, WeightedLinearization
from rto.fitting.noise import Noise
from rto.fitting.roles import Roles
from rto.fitting.terms import Terms
from solvers.compile.expressions import Expressions
from solvers.compile.nlp import Nlp
from solvers.linalg.symmetric_inverse import Inverse

_NEWTON_STEPS = 12
_SHUT = 1e-6  # Of its size: a variable that reads zero, and is fitted below this, is zero.
_ROUND_OFF = 1e-9  # So then is any unmeasured one below this.
_HINT_ABOVE = 1000  # Rows and columns.


class Residuals:
    """The terms, then the equations.

    Args:
        equations: how many of the problem's constraints, from the first, are the model's equations.
        adjusts: whether the method adjusts the readings.

    Attributes:
        rows, columns: of the Jacobian's entries.
    """

    def __init__(self, nlp: Nlp, terms: Terms, equations: int, roles: Roles, *, adjusts: bool) -> None:
        self._nlp, self._stated, self._equations, self._roles, self._adjusts = nlp, terms, equations, roles, adjusts
        tags = terms.all.tags
        self._terms = Expressions(nlp.read(terms.read, lambda i: f"Sensor {tags[i]!r}"), nlp.position, nlp.n)
        self._pins = np.zeros(0, dtype=int)  # Those of the latest large linearization, for the next to try first.
        self._count, model = len(tags), nlp.rows.jacobian
        self._kept = np.flatnonzero(model.rows < equations)
        self.rows = np.concatenate([self._terms.jacobian.rows, len(tags) + model.rows[self._kept]])
        self.columns = np.concatenate([self._terms.jacobian.columns, model.columns[self._kept]])

    def linearize(
        self,
        x: np.ndarray,
        p: np.ndarray,
        classes: Classification,
        noise: Noise | None = None,
        *,
        equation_error: bool = False,
    ) -> WeightedLinearization:
        """At the stated errors, unless `noise` is given. For `equation_error`, see `WeightedLinearization`."""
        slopes, misfit = self.at(x, p)
        if (idle := self.idle(x, p)).size:  # A flow that is only round-off would seem to reveal what it multiplies.
            roles = self._roles
            zero = np.abs(x) < _ROUND_OFF * roles.sizes
            zero[roles.measured] = zero[roles.parameters] = False
            zero[idle] = True
            x = np.where(zero, 0.0, x)
            slopes = self.at(x, p)[0]
        sensors = len(self._stated.sensors)
        tangent = Tangent(x, self.rows, self.columns, slopes, misfit, self._roles, sensors, self._adjusts)
        used, free = classes.used, classes.free
        if equation_error:
            used, free = classes.fitted, free.copy()
            free[classes.pinned] = False
        noise = noise or self._stated.noise(p)
        linear = WeightedLinearization(tangent, noise, used, free, self._pins, equation_error=equation_error)
        if len(used) + len(free) > _HINT_ABOVE:
            self._pins = linear.pins
        return linear

    def at(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian's entries, and each row's misfit: the reading less the model's value, or minus the residual."""
        roles, count, model = self._roles, self._count, self._nlp.rows
        misfit = np.zeros(count + self._equations)
        if roles.auxiliary.size:  # Otherwise the equations are met.
            x = x.copy()
            x[roles.auxiliary] = 0.0
            misfit[count:] = -model.values.vector(x, p)[: self._equations]
        misfit[:count] = p[:count] - self._terms.values.vector(x, p)
        slopes = np.concatenate([self._terms.jacobian.entries(x, p), model.jacobian.entries(x, p)[self._kept]])
        if not np.isfinite(slopes).all():
            slopes = np.nan_to_num(slopes, posinf=1e30, neginf=-1e30)
        return slopes, misfit

    def idle(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The variables that are as good as zero, both as they are read and in x."""
        roles, terms = self._roles, self._stated
        read = roles.measured[terms.is_idle(p[: self._count])[roles.meters]]
        return read[np.abs(x[read]) < _SHUT * roles.sizes[read]]

    def errors(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The errors whose weighted squares the method minimizes, and their Jacobian."""
        if (auxiliary := self._roles.auxiliary).size:
            return x[auxiliary], sparse.eye_array(len(x), format="csr")[auxiliary]
        return self._terms.values.vector(x, p) - p[: self._count], self._terms.jacobian(x, p)

    def consistent(self, x: np.ndarray, p: np.ndarray, free: np.ndarray) -> np.ndarray:
        """A point near an equation-error solution that meets the equations, or x if none is found.

        Rank must be judged there: a residual would seem to determine, say, the scale of flows that are all unmeasured.
        """
        roles, count, height = self._roles, self._count, self._equations
        if not roles.auxiliary.size:
            return x
        entries = self.rows >= count
        rows, columns = self.rows[entries] - count, self.columns[entries]
        size = np.maximum(np.abs(x), 1e-2 * roles.sizes) * free
        # The estimates and the exact readings should stay where they are.
        size[np.concatenate([roles.parameters, roles.measured[self._stated.exact[roles.meters]]])] *= 1e-4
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
