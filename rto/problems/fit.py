"""Fit a flowsheet to readings: the problem that reconciliation and estimation share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Param, Var, quicksum

from rto.flowsheet import Flowsheet
from rto.problems.program import Program
from rto.sensors import Sensors
from rto.units import as_read
from solvers.active_set import Override
from solvers.solution import Solution


class Fit(Program):
    """The readings come first in p. `measured` holds what each sensor reads, in its own units."""

    def __init__(self, flowsheet: Flowsheet, sensors: Sensors, free: Sequence[Any], method: str = "evm") -> None:
        self.sensors = sensors = flowsheet._resolve(sensors)
        self.method = method
        quantities = [flowsheet._names.find(sensor.variable) for sensor in sensors]
        self.measured = measured = [as_read(*pair) for pair in zip(sensors, quantities, strict=True)]
        extra = ConcreteModel()
        extra.reading = Param(range(len(sensors)), mutable=True, initialize=0.0)
        constraints, bounds = flowsheet._equations(), {}
        if method == "evm":
            exact = [i for i, sensor in enumerate(sensors) if not sensor.sigma and not sensor.relative]
            pairs = [(i, i) for i in range(len(sensors))]
            pairs += [(i, j) for group in sensors._groups for i in group.tolist() for j in group.tolist() if i < j]
            self._pairs = tuple(np.array(pairs).T)
            extra.weight = Param(pairs, mutable=True, initialize=0.0)
            error = [z - extra.reading[i] for i, z in enumerate(measured)]
            objective = quicksum((1 if i == j else 2) * extra.weight[i, j] * error[i] * error[j] for i, j in pairs)
        else:
            exact = list(range(len(sensors)))
            equations = [c for c in constraints if c.equality]
            extra.residual = Var(range(len(equations)), initialize=0.0)
            extra.relaxed = Constraint(
                range(len(equations)), rule=lambda _, i: equations[i].body - equations[i].upper == extra.residual[i]
            )
            constraints = [*(c for c in constraints if not c.equality), *extra.relaxed.values()]
            objective = quicksum(residual**2 for residual in extra.residual.values())
            bounds = {id(quantity): (None, None) for quantity in quantities}
        extra.exact = Constraint(exact, rule=lambda _, i: measured[i] == extra.reading[i])
        super().__init__(
            flowsheet, [*constraints, *extra.exact.values()], objective, free=free, bounds=bounds, extra=extra
        )
        self._exact = {i: self.item(extra.exact[i]) for i in exact}
        self._patterns: dict[bytes, tuple[np.ndarray, Override | None]] = {}

    def fit(self, readings: np.ndarray, p: np.ndarray | None = None, start: Solution | None = None) -> Solution:
        """Fit readings in the sensors' order, NaN where missing. `p` comes from `apply`."""
        p = (self.nlp.p if p is None else p).copy()
        missing, count = np.isnan(readings), len(readings)
        precision, override = self._pattern(missing)
        p[:count] = readings = np.where(missing, 0.0, readings)
        if self.method == "evm":
            sigmas = self.sensors._sigmas(readings)
            sigmas[sigmas == 0] = np.inf
            p[count : count + len(precision)] = precision / (sigmas[self._pairs[0]] * sigmas[self._pairs[1]])
        return self.solver.solve(p, override=override, start=start)

    def _pattern(self, missing: np.ndarray) -> tuple[np.ndarray, Override | None]:
        key = missing.tobytes()
        if key not in self._patterns:
            precision = np.zeros(0)
            if self.method == "evm":
                present = np.ix_(~missing, ~missing)
                inverse = np.zeros((len(missing), len(missing)))
                inverse[present] = np.linalg.inv(self.sensors._matrix.toarray()[present])
                precision = inverse[self._pairs]
            dropped = [self.nlp.entries(item) for i, item in self._exact.items() if missing[i] and item is not None]
            bounds = {entry: side for pair in dropped for entry, side in zip(pair, (-np.inf, np.inf), strict=True)}
            self._patterns[key] = precision, Override.of(bounds)
        return self._patterns[key]
