"""A fit, linearized: the source of every uncertainty, rank and test statistic. It works on arrays alone.

Let A be the Jacobian of the readings and equations, R the covariance of their errors, which is zero for an equation,
and r their misfit. The best step dx, and the weighted errors s, solve one symmetric system:

    [ R   A ] [ s  ]   [ r ]                              [ P   G' ]
    [ A'  0 ] [ dx ] = [ 0 ]        whose inverse is      [ G  -C  ].

C is the covariance of the variables, G their gain from the readings, and P the covariance of s, on which every test
for gross errors rests. The system is as sparse as the model, and only the entries that are asked for are computed.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rto.fitting.noise import Noise
from rto.fitting.observability import Rank, probes
from rto.fitting.roles import Roles

_UNCHECKED = 1e-11  # A reading with a smaller share of its variance in the adjustment is not redundant.
_TINY = 1e-4
_STRETCH = 1e4  # Scaling enlarges a column by at most this, twice, so that round-off never passes for a derivative.


class Tangent(NamedTuple):
    """A fit's terms and equations at the point x.

    Attributes:
        rows, columns, slopes: the entries of their Jacobian.
        misfit: by row, the reading less the model's value, or minus the equation's residual.
        sensors: how many of the terms are sensors.
        adjusted: whether the fit adjusts readings, so that a term's misfit is its adjustment.
    """

    x: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray
    misfit: np.ndarray
    roles: Roles
    sensors: int
    adjusted: bool


class WeightedLinearization:
    """The problem `jacobian @ dx + error = misfit` at a point, by weighted least squares. Bounds play no part.

    The rows are the fit's terms (its sensors, then its priors) and then its equations, which have no error. The columns
    are the fit's variables. Rows and columns that are not in use keep their places.

    A test for another kind of gross error needs only its signature f, a sparse row over these rows: a unit at a
    sensor is a bias, and one at an equation a leak. `signature_test` gives GLR's d and c for it. For a nodal test, take
    the equations' rows of `jacobian` with `noise`.

    Args:
        tangent: the fit at the point.
        noise: the errors, in the sensors' units.
        used: whether each row is in use: a reading is not if it is missing.
        free: whether each column is.
        hint: the `pins` of a similar linearization.
        equation_error: describe an equation-error estimator, which takes readings as exact and equations as equally
            uncertain, in place of the best one.

    Attributes:
        sensors, adjusted, misfit: as in `Tangent`.
    """

    def __init__(
        self,
        tangent: Tangent,
        noise: Noise,
        used: np.ndarray,
        free: np.ndarray,
        hint: np.ndarray,
        *,
        equation_error: bool = False,
    ) -> None:
        x, self._rows, self._columns, self._slopes, self.misfit, roles, self.sensors, self.adjusted = tangent
        self.noise, self.used, self.free, self._roles, self._hint = noise, used, free, roles, hint
        self._terms, self._height = len(self.noise.sigmas), len(self.used)
        self._sigmas = np.zeros(self._height)
        self._sigmas[: self._terms] = self.noise.sigmas
        if equation_error:
            self._sigmas[: self._terms], self._sigmas[self._terms :] = 0.0, 1.0
        self._noisy = self.used & (self._sigmas > 0)

        sizes = np.where(np.abs(x) > 1e-9 * roles.sizes, np.abs(x), roles.sizes)
        best = self._factored(sizes)
        if best[0].pins.size:
            # A tiny value may be a difference of large ones, as the flow of an absent phase is. On its own scale it
            # would seem undetermined.
            tiny = (sizes < _TINY) & self.free
            tiny[np.concatenate([*roles.inputs, roles.measured])] = False
            if tiny.any():
                best = min(best, self._factored(np.where(tiny, 1e-2, sizes)), key=lambda found: len(found[0].pins))
        self._rank, self._row_scale, self._column_scale = best
        self._inverse = self._rank.inverse
        self.pins = self._rank.pins

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The derivative of each row in each variable, in the model's and the sensors' units."""
        return sparse.csr_array((self._slopes, (self._rows, self._columns)), (self._height, len(self.free)))

    @property
    def scaled_jacobian(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The same, well scaled and zero where not in use; and what each row was multiplied by."""
        slopes = self._slopes * self._row_scale[self._rows] * self._column_scale[self._columns]
        return sparse.csr_array((slopes, (self._rows, self._columns)), self.jacobian.shape), self._row_scale

    @property
    def undetermined(self) -> np.ndarray:
        """Variables which, if given, would make all the others observable. Inputs are chosen first."""
        return self._rank.pins[self._rank.pins >= self._height] - self._height

    @property
    def redundancy(self) -> int:
        """How many more independent rows there are than the variables need."""
        dependent = len(self._rank.pins) - len(self.undetermined)
        return int(self.used.sum() - dependent - (self.free.sum() - len(self.undetermined)))

    @property
    def chi_square(self) -> float:
        """The least weighted sum of squared errors that explains the misfit."""
        return max(0.0, float(self._row_scale * self.misfit @ self._response[: self._height]))

    @property
    def errors(self) -> np.ndarray:
        """By term, the reading less its best estimate."""
        step = self._column_scale * self._response[self._height :]
        return (self.misfit - self.jacobian @ step)[: self._terms]

    @cached_property
    def scores(self) -> np.ndarray:
        """By term, its error in sigmas, weighted by the inverse correlation. Their covariance is called P."""
        return self._response[: self._terms]

    @cached_property
    def score_variances(self) -> np.ndarray:
        """The diagonal of P, with zero where a term is missing, exact or not redundant."""
        terms, variances = self._terms, self._inverse.diagonal(self._terms)
        redundant = self._noisy[:terms] & (variances > _UNCHECKED) & (np.abs(self.signatures).max(axis=1) > 1e-9)
        return variances * redundant

    @cached_property
    def signatures(self) -> np.ndarray:
        """P times a few random columns. Terms whose rows are proportional cannot be told apart."""
        return self.score_covariance(probes(self._terms))

    def score_covariance(self, columns: np.ndarray) -> np.ndarray:
        """P times these columns."""
        right = np.zeros((self._inverse.size, columns.shape[1]))
        right[: self._terms] = columns * self._noisy[: self._terms, None]
        return self._inverse.solve(right)[: self._terms]

    def signature_test(self, signatures: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """For each row f, d = f' P misfit and c = f' P f, in unscaled terms: an error's size is d / c +- c^-1/2."""
        scaled = self._scaled_signatures(signatures)
        return scaled @ self._response, self._inverse.forms(scaled)

    def signature_covariance(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """The covariance of the d of these signatures with the d of those."""
        return self._inverse.between(self._scaled_signatures(left), self._scaled_signatures(right))

    def detects(self, signatures: sparse.csr_array, information: np.ndarray) -> np.ndarray:
        """Whether each signature, whose c is given, leaves a trace in the readings and contradicts no exact row."""
        scaled, loads = self._scaled_signatures(signatures), np.zeros((self._inverse.size, 3))
        loads[: self._terms] = probes(self._terms) * self._noisy[: self._terms, None]
        squares, traces = (scaled * scaled).sum(axis=1), np.abs(scaled @ self._inverse.solve(loads)).max(axis=1)
        return (information > _UNCHECKED * squares) & (traces > 1e-9 * squares**0.5) & self._rank.determines(scaled)

    def observable(self, of: sparse.csr_array) -> np.ndarray:
        """Whether the data determine each of these linear functions of the variables."""
        return self._rank.determines(self._scaled(of))

    def variances(self, of: sparse.csr_array) -> np.ndarray:
        """Their variances, which mean nothing unless they are observable."""
        return np.maximum(-self._inverse.forms(self._scaled(of)), 0.0)

    def covariance(self, of: sparse.csr_array) -> np.ndarray:
        """Their covariance."""
        scaled = self._scaled(of)
        covariance = self._inverse.between(scaled, scaled)
        return -(covariance + covariance.T) / 2

    def gain(self, of: sparse.csr_array, terms: slice = slice(None)) -> np.ndarray:
        """Their Gauss-Newton derivatives in the readings of these terms."""
        readings = sparse.diags_array(self._row_scale[: self._terms], shape=(self._terms, self._inverse.size))
        return self._inverse.between(self._scaled(of), sparse.csr_array(readings)[terms])

    def blind_directions(self, columns: np.ndarray) -> list[np.ndarray]:
        """Independent moves of these inputs that the data cannot see."""
        pinned = np.intersect1d(self.undetermined, columns)
        units = sparse.eye_array(self._inverse.size, format="csr")
        moves = -self._inverse.between(units[self._height + pinned], units[self._height + columns])
        return list(np.where(np.abs(moves) > 1e-6, moves, 0.0) * self._column_scale[columns])

    @cached_property
    def _response(self) -> np.ndarray:
        right = np.zeros(self._inverse.size)
        right[: self._height] = self._row_scale * self.misfit
        return self._inverse.solve(right)

    def _scaled(self, of: sparse.csr_array) -> sparse.csr_array:
        values = of.data * self._column_scale[of.indices]
        return sparse.csr_array((values, of.indices + self._height, of.indptr), (of.shape[0], self._inverse.size))

    def _scaled_signatures(self, signatures: sparse.csr_array) -> sparse.csr_array:
        values, shape = signatures.data * self._row_scale[signatures.indices], (signatures.shape[0], self._inverse.size)
        return sparse.csr_array((values, signatures.indices, signatures.indptr), shape)

    def _factored(self, sizes: np.ndarray) -> tuple[Rank, np.ndarray, np.ndarray]:
        """The scaled problem, and the scales of its rows and columns."""
        (first, second, correlation), noisy, height = self.noise.correlation, self._noisy, self._height
        row_scale, column_scale = self._scales(sizes)
        slopes = self._slopes * row_scale[self._rows] * column_scale[self._columns]
        off_diagonal = (
            np.concatenate([self._rows, first]),
            np.concatenate([self._columns + height, second]),
            np.concatenate([slopes, correlation * (noisy[first] & noisy[second])]),
        )
        diagonal = np.concatenate([noisy | ~self.used, self.free - 1.0])
        preferred = [height + columns for columns in self._roles.inputs]
        rank = Rank(off_diagonal, diagonal, height, preferred, self._hint)
        return rank, row_scale, column_scale

    def _scales(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measure errors in sigmas, and each variable in about its own uncertainty. Zero marks what is not in use."""
        rows, columns, noisy, squares = self._rows, self._columns, self._noisy, self._slopes**2

        def row_norms() -> np.ndarray:
            norms = np.bincount(rows, squares * column[columns], self._height)
            return np.where(norms > 0, norms, 1.0)

        # Both scales are kept squared until the end.
        column = sizes**2 * self.free
        variances = self._sigmas**2
        if (precision := np.sort((variances / row_norms())[noisy])).size:
            column *= precision[len(precision) // 2]
        for _ in range(2):
            row = self.used / np.where(noisy, variances, row_norms())
            norms = np.bincount(columns, squares * row[rows], len(sizes)) * column
            column /= np.maximum(norms, _STRETCH**-2)
        return np.sqrt(self.used / np.where(noisy, variances, row_norms())), np.sqrt(column)
