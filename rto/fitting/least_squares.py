"""Fit a flowsheet to readings: the problem that reconciliation and estimation share. Arrays in, arrays out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Param, Suffix, value
from scipy import sparse

from rto.fitting import criteria
from rto.fitting.linearization import Noise, WeightedLinearization
from rto.fitting.missing_readings import Classification, Classifier, Request
from rto.fitting.prior import as_prior
from rto.fitting.residuals import Rows
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Reference
from rto.model.sensors import Sensor, Sensors, SensorSet, noise_of
from rto.model.units import as_read
from rto.problems.closures import split_closures
from rto.problems.matching import matched_rows
from rto.problems.program import Program
from solvers.compile.nlp import Range
from solvers.compile.scaling import declared_sizes, scaling_at
from solvers.errors import InputError, SolveError, listing, unknown
from solvers.newton.active_set import Bounds
from solvers.sensitivity import Linearization
from solvers.solution import Solution
from solvers.solver import Solver

METHODS = ("evm", "least-squares", "weighted-least-squares", "back-substitution")
_LARGE = 1000
_NO_FLOW = 1e-4  # A relative sigma takes a reading of zero for this share of the model's value.


class LeastSquares(Program):
    """A *term* is a sensor or a prior. p starts with the sensors' readings, the priors' means, and the weights.

    Args:
        flowsheet, sensors: what is fitted to what.
        free: the inputs to solve for. Those with a prior or an exact sensor are added.
        method: one of `METHODS`.
        prior: see `as_prior`.
        equations: the constraints to use, if not all.
        bounds: to use in place of a variable's own, by its `id`.
        linked: groups of sensors whose errors a `Noise` may correlate, if not those of `sensors`.

    Attributes:
        sensors, terms: with their variables named.
        measured: what each sensor reads, in its own units.
        means: where the priors' means stand in p.
        inputs: the positions in x of the free disturbances, of the free parameters and of the other free inputs.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        sensors: Sensors,
        free: Sequence[Any],
        method: str = "evm",
        *,
        prior: Any = None,
        equations: Iterable[Reference] | None = None,
        bounds: Mapping[int, Range] | None = None,
        linked: Sequence[np.ndarray] | None = None,
    ) -> None:
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        self.method, self.weighs_readings = method, method in ("evm", "weighted-least-squares")
        self.sensors, self.prior = view_of(flowsheet).resolve(sensors), as_prior(flowsheet, prior)
        if not len(self.sensors):
            raise InputError("There are no sensors. Give at least one rto.Sensor.")
        self.terms = terms = self._terms(flowsheet)
        names, count = view_of(flowsheet).names, len(self.sensors)
        quantities = [*(names.find(sensor.variable) for sensor in self.sensors), *self.prior.components]
        self.read = [as_read(*pair) for pair in zip(terms, quantities, strict=True)]
        self.measured, self.means = self.read[:count], slice(count, len(terms))
        self.exact = (noise_of(terms).sigma == 0) & (noise_of(terms).relative == 0)
        given = {id(c) for c in view_of(flowsheet).inputs()}
        told = [c for c, exact in zip(quantities, self.exact, strict=True) if exact and id(c) in given]
        free = list({id(c): c for c in (*free, *self.prior.components, *told)}.values())
        # By the `id` of each variable that a sensor reads, the first such sensor.
        given -= set(map(id, free))
        first = {id(c): i for i, c in reversed(list(enumerate(quantities[:count]))) if not c.is_expression_type()}
        direct = sorted(i for key, i in first.items() if key not in given)

        constraints = view_of(flowsheet).equations() if equations is None else names.expand(equations, "constraint")
        self.constraints, closures = split_closures(flowsheet, constraints, free)
        constraints = self.constraints
        self.chooses_equations = method == "back-substitution" and equations is None
        self.equations = [c for c in constraints if c.equality]
        self.groups = (
            noise_of(terms).groups
            if linked is None
            else [*linked, *(g for g in noise_of(terms).groups if g[0] >= count)]
        )
        pairs = [(i, i) for i in range(len(terms) if self.weighs_readings else len(self.equations))]
        pairs += [pair for group in self.groups * self.weighs_readings for pair in combinations(group.tolist(), 2)]
        self.pairs = tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)
        self._weights = slice(len(terms), len(terms) + len(pairs))
        self.weights = SimpleNamespace(entries=self._weights, pairs=self.pairs)
        self._nominal = np.array([*map(_given, self.measured), *self.prior.means])
        self._relative = bool(noise_of(terms).relative.any())

        extra = ConcreteModel()
        extra.reading = Param(range(len(terms)), mutable=True, initialize=dict(enumerate(self._nominal.tolist())))
        extra.weight = Param(pairs, mutable=True, initialize=1.0)
        if method == "evm":
            criterion = criteria.error_in_variables(extra, self.equations, terms.tags, self.read, self.exact)
        elif method == "weighted-least-squares":
            criterion = criteria.weighted_equation_error(extra, self.equations, list(terms), quantities, direct)
        else:
            self._check_equation_error()
            criterion = criteria.equation_error(extra, self.equations, terms.tags, self.read)
        super().__init__(
            flowsheet,
            [*criterion.equations, *(c for c in constraints if not c.equality), *criterion.matched.values(), *closures],
            criterion.objective,
            free=free,
            bounds=bounds,
            extra=extra,
        )
        nlp = self.nlp
        if nlp.n == len(criterion.auxiliary):
            raise InputError(
                "Wrong degrees of freedom: every variable is fixed, so there is nothing to fit. Unfix some, or declare "
                "them setpoints, disturbances or parameters."
            )
        for i, (component, follows) in enumerate(zip(self.prior.components, self.prior.follows, strict=True)):
            if follows:
                self.stand_ins[id(component)] = extra.reading[count + i]
        self.auxiliary = self.columns(criterion.auxiliary)
        self.matched = {i: item for i, c in criterion.matched.items() if (item := self.item(c)) is not None}
        self.direct = np.array(direct, dtype=int), self.columns([quantities[i] for i in direct])
        disturbances, parameters = (
            self.columns(view_of(flowsheet).disturbances),
            self.columns(view_of(flowsheet).parameters),
        )
        self.inputs = disturbances, parameters, np.setdiff1d(self.columns(free), [*disturbances, *parameters])
        self.roles = SimpleNamespace(parameters=parameters)
        self.sizes = np.where(np.abs(nlp.x) > 0, np.abs(nlp.x), 1.0)
        if criterion.auxiliary:
            self._scale(criterion.auxiliary)
        self.classifier = Classifier(self)
        nlp.p[self._weights] = self.weigh(
            self.classifier.precision(np.ones(len(terms), bool)), self.noise(nlp.p).sigmas
        )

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

        In the solution, inputs that the readings cannot determine have their given values: see `pattern`.

        Args:
            readings: finite, or NaN.
            p, bounds: from `apply`.
            start: the solution to start from, if not the latest.
            noise: the errors, if not those that the sensors state.
        """
        p = (self.nlp.p if p is None else p).copy()
        missing = np.isnan(readings)
        np.copyto(p[: len(readings)], readings, where=~missing)
        pattern = self.classifier.known.get(missing.tobytes()) if not bounds else None
        if pattern is None or pattern.held.size or pattern.pinned.size:
            return self.classifier.solve(Request(missing, p, bounds or {}, noise), start)
        return self.solve_pattern(pattern, p, start, noise)

    def solve_pattern(
        self, pattern: Classification, p: np.ndarray, start: Solution | None, noise: Noise | None
    ) -> Solution:
        """Complete p with the weights, and solve."""
        if noise is not None:
            p[self._weights] = self.weigh(self.classifier.precision(pattern.used, noise), noise.sigmas)
        elif self._relative:
            p[self._weights] = self.weigh(pattern.precision, self.noise(p).sigmas)
        else:
            p[self._weights] = pattern.weights
        guess = None
        if not (start or self.solver.last):
            guess, start = self.guess(p, pattern.missing), self._at_rest(p, pattern)
        try:
            return self.solver.solve(p, override=pattern, start=start, guess=guess)
        except SolveError as error:
            if guess is not None and self.method == "evm":
                self._check_freedom(error)
            raise

    def classification(self, solution: Solution) -> Classification:
        """What was missing, held and pinned in a solution, and its redundancy."""
        return solution.active.bounds.override  # type: ignore[return-value]

    def readings(self, solution: Solution) -> np.ndarray:
        """The readings that a solution fits, NaN where missing."""
        return np.where(self.classification(solution).missing, np.nan, solution.p[: len(self.sensors)])

    def linearize(self, solution: Solution, noise: Noise | None = None) -> WeightedLinearization:
        """The Jacobians and sigmas at a solution, and all that follows from them."""
        p, pattern = solution.p, self.classification(solution)
        if noise is None and self.classifier.latest and self.classifier.latest[0] is solution:
            return self.classifier.latest[1]
        return WeightedLinearization(self, self.consistent(solution), p, pattern, noise)

    def consistent(self, solution: Solution) -> np.ndarray:
        """The solution's x or, for an equation-error method, a point nearby that meets the equations."""
        return self.model_rows.consistent(solution.x, solution.p, self.classification(solution).free)

    def chi_square(self, solution: Solution) -> float:
        """The weighted sum of squared errors. For equation-error methods, the least that explains the residuals."""
        return solution.objective if self.weighs_readings else self.linearize(solution).chi_square

    def gain(self, solution: Solution, of: Sequence[Any]) -> np.ndarray:
        """The exact derivative of these variables or expressions (rows) in the readings (columns), for any method.

        Estimates on a bound stay there, and a missing reading's column is zero. Raises `SensitivityError` if there is
        no derivative.
        """
        count, p, linear = len(self.sensors), solution.p, Linearization(solution)
        change = linear.unit_changes([[i] for i in range(count)])
        if self._relative and self.weighs_readings:  # A reading moves its own sigma, and so the weights.
            variances = self.noise(p).sigmas ** 2
            slopes = noise_of(self.terms).relative ** 2 * p[: len(variances)] / np.where(variances > 0, variances, 1.0)
            rows, columns = np.tile(np.arange(len(p))[self._weights], 2), np.concatenate(self.pairs)
            through = sparse.csc_array((-p[rows] * slopes[columns], (rows, columns)), (change.shape[0], len(slopes)))
            change = change + through[:, :count]
        return linear.derivative(change, self.quantities(of).jacobians(solution)[0])

    def noise(self, p: np.ndarray) -> Noise:
        """The errors that the sensors and priors state for the readings in p."""
        sigmas = noise_of(self.terms).sigma
        if self._relative:
            readings = p[: len(sigmas)]
            sigmas = noise_of(self.terms).sigmas(np.where(readings == 0, _NO_FLOW * self._typical, readings))
        return Noise(sigmas, self._correlation)

    def weigh(self, precision: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        if not self.weighs_readings:
            return precision
        sigmas = sigmas + self.exact
        return precision / (sigmas[self.pairs[0]] * sigmas[self.pairs[1]])

    def columns(self, components: Iterable[Any]) -> np.ndarray:
        """The positions in x of those components that are solved for."""
        positions = np.array([self.nlp.position.get(id(c), self.nlp.n) for c in components], dtype=int)
        return positions[positions < self.nlp.n]

    def guess(self, p: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """The model's own values, with the readings in place of those that are read in the model's units."""
        x, (lower, upper) = np.nan_to_num(self.nlp.x, nan=1.0), self.nlp.bounds(p)[:, : self.nlp.n]
        for sensor, column in zip(*self.direct, strict=True):
            inside = lower[column] < p[sensor] < upper[column]
            if inside and not missing[sensor] and self.measured[sensor] is self.nlp.variables[column]:
                x[column] = p[sensor]
        return np.clip(x, lower, upper)

    @cached_property
    def model_rows(self) -> Rows:
        return Rows(self)

    @cached_property
    def _correlation(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        upper = sparse.triu(noise_of(self.terms).correlation, 1, format="coo")
        return upper.row, upper.col, upper.data

    @cached_property
    def _typical(self) -> np.ndarray:
        return np.where(self._nominal == 0, 1.0, self._nominal)

    def _scale(self, auxiliary: list[Any]) -> None:
        """Declare the sizes of the errors that a method adds: their values, near zero, say nothing of them."""
        if self.weighs_readings:
            sizes = np.maximum(np.abs(self._nominal), self.noise(self.nlp.p).sigmas)
        else:
            sizes = scaling_at(self.nlp, np.nan_to_num(self.nlp.x, nan=1.0), self.nlp.p, declared_sizes(self.nlp)).items
            sizes = sizes[self.nlp.n : self.nlp.n + len(auxiliary)]
        self.extra.scaling_factor = Suffix()
        for variable, size in zip(auxiliary, sizes.tolist(), strict=True):
            self.extra.scaling_factor[variable] = 1 / (size or 1.0)
        self.solver = Solver(self.nlp)

    def _terms(self, flowsheet: Flowsheet) -> SensorSet:
        prior = self.prior
        if not prior.components:
            return self.sensors
        names = [view_of(flowsheet).names.of(component) for component in prior.components]
        priors = [Sensor(name, sigma, tag=f"prior of {name}") for name, sigma in zip(names, prior.sigmas, strict=True)]
        correlation = {(priors[i].tag, priors[j].tag): value for (i, j), value in prior.correlation.items()}
        return SensorSet([*self.sensors, *priors], {**self.sensors.correlation, **correlation})

    def _at_rest(self, p: np.ndarray, pattern: Classification) -> Solution | None:
        """A large model that holds a steady state is the exact fit of its own values, and far the best start."""
        nlp, p = self.nlp, p.copy()
        if nlp.n < _LARGE or self.auxiliary.size or not np.isfinite(nlp.x).all():
            return None
        p[: len(self.terms)] -= self.model_rows.at(nlp.x, p)[1][: len(self.terms)]
        scaling, sides = scaling_at(nlp, nlp.x, p, declared_sizes(nlp)), nlp.bounds(p)
        sides.reshape(-1)[pattern.entries] = pattern.values
        values = np.concatenate([nlp.x, nlp.rows.values.vector(nlp.x, p)[:-1]])
        if not (np.maximum(sides[0] - values, values - sides[1]) < 1e-6 * scaling.items).all():
            return None
        active = Bounds(nlp.n, sides, scaling, pattern).active_set(np.zeros(len(values), dtype=np.int8))
        return Solution(nlp, p, np.concatenate([nlp.x, np.zeros(nlp.m)]), active, "cold start", 0)

    def _check_freedom(self, error: SolveError) -> None:
        """Surplus equations are fine while they agree, but the likely cause if a model has never been solved."""
        jacobian, count = self.nlp.rows.jacobian, len(self.equations)
        incidence = sparse.csr_array((np.ones(len(jacobian.rows)), (jacobian.rows, jacobian.columns)), jacobian.shape)
        surplus = np.setdiff1d(np.arange(count), matched_rows(incidence[:count]))
        if surplus.size and any(self.names.of(c) in error.worst_constraints for c in self.equations):
            raise InputError(
                f"Wrong degrees of freedom: {len(surplus)} too many equations, such as "
                f"{listing(self.names.of(self.equations[i]) for i in surplus)}, and they disagree. Remove one, "
                f"or unfix a variable. {error}"
            ) from None

    def _check_equation_error(self) -> None:
        advice = 'Use method="evm" or "weighted-least-squares".'
        if self.prior.components:
            raise InputError(f"Method {self.method!r} has no sigmas to weigh a prior against. {advice}")
        if twice := [name for name, count in Counter(sensor.variable for sensor in self.sensors).items() if count > 1]:
            raise InputError(f"Method {self.method!r} takes readings as exact, but {listing(twice)} has two. {advice}")


def _given(expression: Any) -> float:
    """The model's own value, or one if it has none."""
    try:
        found = value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return 1.0
    return float(found) if isinstance(found, int | float) and np.isfinite(found) else 1.0
