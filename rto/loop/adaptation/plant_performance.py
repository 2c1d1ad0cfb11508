"""The plant's cost, limits and disturbances, worked out from the readings alone.

A fit cannot give them: under mismatch it misses the readings, and its gradients are the model's. So readings are taken
as they are, and the model's equations only fill in what no sensor reads, the most trustworthy equations first.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from pyomo.core import ConcreteModel, Var
from pyomo.core.expr.visitor import replace_expressions
from scipy.linalg import null_space, solve_triangular

from rto.loop.adaptation.model_response import ModelResponse
from rto.loop.problems import Problems, applicable
from rto.model.flowsheet import view_of
from rto.model.names import Component
from rto.model.sensors import noise_of
from rto.model.units import conversion
from rto.problems.program import Program
from solvers.compile.expressions import Expressions
from solvers.errors import InputError, SolveError
from solvers.solution import Solution

# An influence below the first is ignored if that loses nothing, so that no trace component becomes a pivot.
_NEGLIGIBLE = (1e-4, 1e-7)
_SINGULAR = 1e-6  # What the equations fix more weakly than this keeps the model's value.
_LONGEST = 20
_MOST_VARIABLES = 10_000


class Basis(IntEnum):
    """What a quantity rests on besides the readings, from the safest to the most doubtful."""

    SUM = 0  # Linear equations of up to three variables, such as a junction's balance.
    EQUATIONS = 1  # Other equations without parameters.
    GIVEN = 2  # An unmeasured disturbance at its given value.
    PARAMETERS = 3  # Equations with parameters, which are the ones that mismatch puts in doubt.
    NOTHING = 4  # The readings do not determine it.


@dataclass(frozen=True)
class Plan:
    """How to get each *target*, the response's functions and then the disturbances, from some of the readings.

    Attributes:
        equations: for each target, those that it needs.
        senses: whether each target depends on a reading of something that is not an input.
    """

    known: np.ndarray
    basis: np.ndarray
    equations: list[np.ndarray]
    senses: np.ndarray


class PlantPerformance:
    def __init__(self, problems: Problems, response: ModelResponse) -> None:
        model, simulation, self._problems = problems.case.model, response.program.nlp, problems
        if simulation.n > _MOST_VARIABLES:
            raise InputError(
                f"Adaptation takes models of up to {_MOST_VARIABLES:,} variables; this has {simulation.n:,}."
            )
        view = view_of(model)
        read = [view.names.find(sensor.variable) for sensor in problems.sensors]
        sent = [view.names.find(name) for name in problems.setpoints]
        # A named expression that is read becomes a variable, and its formula one more equation.
        named = list({id(c): c for c in (*read, *sent) if c.is_expression_type()}.values())
        extra = ConcreteModel()
        extra.value = Var(range(len(named)))
        extra.given = Var(range(len(view.disturbances)))
        symbol = {id(c): extra.value[i] for i, c in enumerate(named)}
        inputs = [*view.setpoints, *view.parameters, *view.disturbances]
        free = {id(c): c for c in (*simulation.variables, *inputs, *read, *sent)}
        self._program = Program(
            model,
            [],
            free=[*(symbol.get(key, c) for key, c in free.items()), *extra.given.values()],
            fixed=simulation.parameters,
        )
        nlp = self._program.nlp

        def opaque(expression: Component) -> Component:
            return symbol.get(id(expression), replace_expressions(expression, symbol)) if symbol else expression

        def columns(components: Iterable[Component]) -> np.ndarray:
            return np.array([nlp.position[id(symbol.get(id(c), c))] for c in components], dtype=int)

        equations = [c for c in view.equations() if c.equality]
        rows = [
            *(opaque(c.body) - c.upper for c in equations),
            *(opaque(c.expr) - symbol[id(c)] for c in named),
            *(d - extra.given[i] for i, d in enumerate(view.disturbances)),
        ]
        self.names = [view.names.of(c) for c in (*equations, *named, *view.disturbances)]
        self._count = len(rows)
        rows += map(opaque, [*response.functions, *view.disturbances])
        self._rows = Expressions(nlp.read(rows, lambda _: "An equation"), nlp.position, nlp.n)
        self._read, self._sent, self._given = columns(read), columns(sent), columns(extra.given.values())
        self._inputs = np.concatenate([self._sent, self._given, columns(view.disturbances)])
        self._gains, self._offsets = np.array(
            [conversion(*pair) for pair in zip(problems.sensors, read, strict=True)]
        ).T

        self._state = state = response.program.quantities([*free.values(), *view.disturbances])
        self._start = state.values(response.nominal)
        self._sizes = np.where(self._start == 0, 1.0, np.abs(self._start))
        self._sizes[: simulation.n] = response.nominal.active.bounds.scaling.items[: simulation.n]
        self._slopes = self._jacobian(state.values(_generic(response)), nlp.p)
        self.tiers, self._order = self._ranked(columns(view.parameters))
        self._plans: dict[bytes, Plan] = {}
        self._overrides: object = None

    def plan(self, missing: np.ndarray) -> Plan:
        """The plan for when these readings are missing."""
        if (key := missing.tobytes()) not in self._plans:
            if len(self._plans) > 256:
                self._plans.clear()
            plans = (self._planned(missing, negligible) for negligible in _NEGLIGIBLE)
            self._plans[key] = min(plans, key=lambda plan: plan.basis.tolist())
        return self._plans[key]

    def unread(self, target: int) -> list[str]:
        """The variables in a target's formula that are neither read nor sent."""
        columns = np.setdiff1d(np.flatnonzero(self._slopes[self._count + target]), [*self._read, *self._sent])
        return [self._program.nlp.item_name(column) for column in columns]

    def measure(
        self, readings: np.ndarray, setpoints: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The setpoints at which the plant really runs, the wanted targets there, and their standard deviations."""
        problems, present = self._problems, ~np.isnan(readings)
        plan, x, variance = self.plan(~present), self._start.copy(), np.zeros(len(self._start))
        sigmas = (noise_of(problems.sensors).sigmas(readings) / np.abs(self._gains))[present]
        values, read = ((readings - self._offsets) / self._gains)[present], self._read[present]
        weights = 1 / np.maximum(sigmas, 1e-100) ** 2
        total = np.bincount(read, weights, len(x))[read]
        x[read], variance[read] = np.bincount(read, weights * values, len(x))[read] / total, 1 / total
        # What was sent is known better than it can be read, unless the reading shows that it was not reached.
        reached = ~np.isin(self._sent, read) | (np.abs(x[self._sent] - setpoints) < 5 * np.sqrt(variance[self._sent]))
        x[self._sent[reached]], variance[self._sent[reached]] = setpoints[reached], 0.0
        x[self._given] = problems.given[len(problems.given) - len(self._given) :]
        if not np.isfinite(x).all():
            return x[self._sent], np.full(len(wanted), np.nan), np.full(len(wanted), np.nan)

        values, gains = self._targets(x, plan, wanted)
        return x[self._sent], values, np.sqrt(gains**2 @ variance)

    def shifted(self, state: Solution, errors: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The wanted targets if the readings differed by these errors from a steady state of the model's.

        Also returns their derivatives in the readings.
        """
        x, twins = self._state.values(state).copy(), np.bincount(self._read)[self._read]
        np.add.at(x, self._read, errors / self._gains / twins)
        values, gains = self._targets(x, self.plan(np.zeros(len(errors), dtype=bool)), wanted)
        return values, gains[:, self._read] / self._gains / twins

    def balances(self, sensors: np.ndarray) -> np.ndarray:
        """The relations (rows) that linear equations without parameters impose on changes in these readings."""
        slopes = self._slopes[: self._count][self._is_linear & (self.tiers != Basis.PARAMETERS)]
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        read = self._read[sensors]
        # Each sensor adds an equation, that its variable changes as its reading does. The variables are eliminated.
        matrix = np.vstack([slopes, np.arange(len(self._start)) == read[:, None]])
        matrix[:, self._inputs] = 0.0
        relations = null_space(matrix.T, 1e-9)[len(slopes) :].T
        _, strengths, relations = np.linalg.svd(relations, full_matrices=False)
        return relations[strengths > 1e-9] / (self._gains[sensors] * self._sizes[read])

    def _targets(self, x: np.ndarray, plan: Plan, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Complete x from its known entries. Returns the wanted targets, and their derivatives in those entries."""
        if self._overrides is not (overrides := self._problems.overrides):
            self._overrides, self._p = overrides, self._program.apply(applicable(self._program, overrides))[0]
        equations = np.unique(np.concatenate([plan.equations[target] for target in wanted]))
        jacobian = self._complete(x, equations, ~plan.known)
        through, targets = jacobian[np.ix_(equations, ~plan.known)], jacobian[self._count + wanted]
        weights = np.linalg.lstsq(through.T, targets[:, ~plan.known].T, rcond=_SINGULAR)[0].T
        gains = (targets - weights @ jacobian[equations]) / self._sizes
        return self._rows.values.vector(x, self._p)[self._count + wanted], gains

    def _complete(self, x: np.ndarray, equations: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Solve these equations in place by damped Newton steps of least norm. Returns the Jacobian there."""
        norms = np.linalg.norm(self._slopes[equations], axis=1)

        def residuals(point: np.ndarray) -> np.ndarray:
            return self._rows.values.vector(point, self._p)[equations] / norms

        for _ in range(50):
            jacobian, residual = self._jacobian(x, self._p), residuals(x)
            if not np.isfinite(residual).all() or not np.isfinite(jacobian[equations]).all():
                break
            step, matrix = np.zeros(len(x)), jacobian[np.ix_(equations, unknown)] / norms[:, None]
            step[unknown] = np.linalg.lstsq(matrix, -residual, rcond=_SINGULAR)[0]
            if np.abs(step).max() < 1e-7:
                x += step * self._sizes
                return np.nan_to_num(jacobian)
            trials = (x + 0.5**i * step * self._sizes for i in range(20))
            better = (trial for trial in trials if np.linalg.norm(residuals(trial)) < np.linalg.norm(residual))
            with np.errstate(all="ignore"):
                if (found := next(better, None)) is None:
                    break
            x[:] = found
        raise SolveError("The cost and limits could not be worked out from these readings.")

    def _jacobian(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        matrix = self._rows.jacobian
        dense = np.zeros(matrix.shape)
        dense[matrix.rows, matrix.columns] = matrix.entries(x, p)
        return dense * self._sizes

    def _ranked(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each equation's basis, and the order in which to try them."""
        slopes = self._slopes[: self._count]
        nominal = self._jacobian(self._start * 1.01 + 0.01 * self._sizes, self._program.nlp.p)[: self._count]
        self._is_linear = linear = (slopes == nominal).all(axis=1)
        lengths = np.count_nonzero(slopes, axis=1)
        tiers = np.select(
            [slopes[:, self._given].any(axis=1), slopes[:, parameters].any(axis=1), linear & (lengths <= 3)],
            [Basis.GIVEN, Basis.PARAMETERS, Basis.SUM],
            Basis.EQUATIONS,
        )
        return tiers, np.lexsort((lengths, ~linear, tiers))

    def _planned(self, missing: np.ndarray, negligible: float) -> Plan:
        known = np.isin(np.arange(len(self._start)), [*self._read[~missing], *self._sent, *self._given])
        slopes = self._slopes / np.maximum(np.linalg.norm(self._slopes, axis=1, keepdims=True), 1e-300)
        rows, targets = slopes[: self._count, ~known], slopes[self._count :, ~known]
        # Take each equation that adds something to those before it, by Gram-Schmidt.
        span, taken = np.zeros((min(rows.shape), rows.shape[1])), list[int]()
        for i in self._order:
            new, so_far = rows[i], span[: len(taken)]
            for _ in range(2):
                new = new - (so_far @ new) @ so_far
            if (length := np.linalg.norm(new)) > negligible:
                span[len(taken)] = new / length
                taken.append(i)
        span, chosen = span[: len(taken)], np.array(taken, dtype=int)
        weights = solve_triangular(span @ rows[chosen].T, span @ targets.T).T
        determined = np.linalg.norm(targets - (targets @ span.T) @ span, axis=1) < negligible
        equations = [chosen[np.abs(row) > negligible / 10] for row in weights]
        basis = np.where(determined, [self.tiers[used].max(initial=Basis.SUM) for used in equations], Basis.NOTHING)
        # A long chain, such as the trays of a column, is the model speaking and not the sensors. The cost must make do.
        chains = np.array([np.count_nonzero(self.tiers[used] != Basis.SUM) for used in equations])
        basis[1:][chains[1:] > _LONGEST] = Basis.NOTHING
        gains = slopes[self._count :] - weights @ slopes[chosen]
        gains[:, self._inputs] = 0.0
        return Plan(known, basis, equations, (np.abs(gains[:, known]) > negligible / 10).any(axis=1))


def _generic(response: ModelResponse) -> Solution:
    """A steady state near the nominal one, where no derivative vanishes by symmetry."""
    shifts = np.random.default_rng(0).uniform(0.002, 0.01, len(response.inputs)) * response.scales
    try:
        return response.solve(response.inputs + shifts)
    except SolveError:
        return response.nominal
