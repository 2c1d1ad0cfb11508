"""A fit as a nonlinear program, compiled once. Its p starts with the readings, the priors' means and the weights."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from pyomo.core import ConcreteModel, Param, Suffix

from rto.fitting.criteria import METHODS, WEIGHING, criterion
from rto.fitting.prior import PriorLike, as_prior
from rto.fitting.residuals import Residuals
from rto.fitting.roles import Roles
from rto.fitting.terms import Terms
from rto.fitting.weights import EquationWeights, ReadingWeights
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component, Reference
from rto.model.sensors import Sensors
from rto.problems.closures import split_closures
from rto.problems.program import Program
from solvers.compile.nlp import Range
from solvers.compile.scaling import declared_sizes, scaling_at
from solvers.errors import InputError, unknown
from solvers.solver import Solver


class Formulation(Program):
    """Args:
        flowsheet, sensors: what is fitted to what.
        free: the inputs to solve for. Those with a prior or an exact sensor are added.
        method: one of `METHODS`.
        prior: see `as_prior`.
        equations: the constraints to use, if not all.
        bounds: to use in place of a variable's own, by its `id`.
        linked: groups of sensors whose errors a `Noise` may correlate, if not those of `sensors`.

    Attributes:
        measured: what each sensor reads, in its own units.
        means: where the priors' means stand in p.
        constraints, equations: the model's constraints in use, and the equalities among them.
        matched: by term, the item of the constraint that ties the model to its reading, if there is one.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        sensors: Sensors,
        free: Sequence[Component],
        method: str = "evm",
        *,
        prior: PriorLike = None,
        equations: Iterable[Reference] | None = None,
        bounds: Mapping[int, Range] | None = None,
        linked: Sequence[np.ndarray] | None = None,
    ) -> None:
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        view = view_of(flowsheet)
        self.method, self.weighs_readings = method, method in WEIGHING
        self.chooses_equations = method == "back-substitution" and equations is None

        self.terms = terms = Terms(view, sensors, as_prior(flowsheet, prior))
        self.sensors, self.prior = terms.sensors, terms.prior
        self.measured, self.means = terms.read[: len(self.sensors)], slice(len(self.sensors), len(terms))
        inputs = view.inputs()
        free = list({id(c): c for c in (*free, *self.prior.components, *terms.exactly_read(inputs))}.values())
        # A unit is on or off as given, unless a sensor says which. Its reading is then fitted like any other.
        whole, sensed = set(map(id, view.whole)), set(map(id, terms.quantities))
        free = [c for c in free if id(c) in sensed or id(c) not in whole]
        bounds = {**dict.fromkeys(whole & sensed, (None, None)), **(bounds or {})}
        meters = terms.direct(constants=set(map(id, inputs)) - set(map(id, free)))

        chosen = view.equations() if equations is None else view.names.expand(equations, "constraint")
        self.constraints, closures = split_closures(flowsheet, chosen, free)
        self.equations = [c for c in self.constraints if c.equality]
        inequalities = [c for c in self.constraints if not c.equality]

        self.weights = (
            ReadingWeights(terms, linked) if self.weighs_readings else EquationWeights(terms, len(self.equations))
        )
        extra = _data_block(terms.nominal, self.weights.pairs)
        posed = criterion(method, extra, self.equations, terms, meters)
        constraints = [*posed.equations, *inequalities, *posed.matched.values(), *closures]
        super().__init__(flowsheet, constraints, posed.objective, free=free, bounds=bounds, extra=extra)

        self.matched = {i: item for i, c in posed.matched.items() if (item := self.item(c)) is not None}
        self.roles = self._roles(free, posed.auxiliary, meters)
        self._follow_inputs()
        if posed.auxiliary:
            self._scale(posed.auxiliary)
        precision = self.weights.precision(np.ones(len(terms), dtype=bool))
        self.nlp.p[self.weights.entries] = self.weights.values(precision, terms.noise(self.nlp.p).sigmas)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.nlp, self.terms, len(self.equations), self.roles, adjusts=self.method == "evm")

    def columns(self, components: Iterable[Component]) -> np.ndarray:
        """The positions in x of those components that are solved for."""
        positions = np.array([self.nlp.position.get(id(c), self.nlp.n) for c in components], dtype=int)
        return positions[positions < self.nlp.n]

    def _roles(self, free: list[Component], auxiliary: list[Component], meters: list[int]) -> Roles:
        if self.nlp.n == len(auxiliary):
            raise InputError(
                "Wrong degrees of freedom: every variable is fixed, so there is nothing to fit. Unfix some, or declare "
                "them setpoints, disturbances or parameters."
            )
        view, sizes = view_of(self.flowsheet), np.abs(self.nlp.x)
        disturbances, parameters = self.columns(view.disturbances), self.columns(view.parameters)
        return Roles(
            disturbances,
            parameters,
            others=np.setdiff1d(self.columns(free), [*disturbances, *parameters]),
            auxiliary=self.columns(auxiliary),
            measured=self.columns(self.terms.quantities[i] for i in meters),
            meters=np.array(meters, dtype=int),
            sizes=np.where(sizes > 0, sizes, 1.0),
        )

    def _follow_inputs(self) -> None:
        """Where a prior is about an input's given value, an override of that input moves the prior's mean."""
        for i, component in enumerate(self.prior.components):
            if self.prior.follows[i]:
                self.stand_ins[id(component)] = self.extra.reading[self.means.start + i]

    def _scale(self, auxiliary: list[Component]) -> None:
        """Declare the sizes of the errors that a method adds: their values, near zero, say nothing of them."""
        nlp = self.nlp
        if self.weighs_readings:
            sizes = np.maximum(np.abs(self.terms.nominal), self.terms.noise(nlp.p).sigmas)
        else:
            scaling = scaling_at(nlp, np.nan_to_num(nlp.x, nan=1.0), nlp.p, declared_sizes(nlp))
            sizes = scaling.items[nlp.n : nlp.n + len(auxiliary)]
        self.extra.scaling_factor = Suffix()
        for variable, size in zip(auxiliary, sizes.tolist(), strict=True):
            self.extra.scaling_factor[variable] = 1 / (size or 1.0)
        self.solver = Solver(nlp)


def _data_block(readings: np.ndarray, pairs: tuple[np.ndarray, ...]) -> Component:
    """A Pyomo model with a mutable parameter for each reading and for each entry of the weights."""
    block = ConcreteModel()
    block.reading = Param(range(len(readings)), mutable=True, initialize=dict(enumerate(readings.tolist())))
    block.weight = Param(list(zip(pairs[0].tolist(), pairs[1].tolist(), strict=True)), mutable=True, initialize=1.0)
    return block
