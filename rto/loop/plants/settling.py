"""The steady state at which a plant's controllers settle: at the setpoints, or as near to them as the plant can get."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Param, quicksum

from rto.loop.problems import applicable
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from rto.model.names import Component
from rto.model.units import as_read
from rto.problems.program import Program
from solvers.solution import Solution


class Settling(Program):
    """Least squares on the setpoints, within the plant's bounds and the design's windows.

    Args:
        sigmas: the error in each setpoint that counts as one.
        direct: whether a setpoint that is one of the plant's own inputs is simply applied. If all are, and there are
            no windows, this is a plain simulation.

    Attributes:
        outputs: what the sensors read; then the setpoints reached, the objective, and the limits' three rows.
    """

    def __init__(self, case: Case, sigmas: np.ndarray, *, direct: bool) -> None:
        plant, windows = case.plant, case.design.windows
        sent = [PlantView(case).component(name) for name in case.design.setpoints or ()]
        applied = {id(c) for c in sent} & set(map(id, view_of(plant).setpoints if direct else view_of(plant).whole))
        sought = [i for i, c in enumerate(sent) if id(c) not in applied]
        extra = ConcreteModel()
        extra.target = Param(sought, mutable=True, initialize=0.0)
        extra.centre = Param(range(len(windows)), mutable=True, initialize=0.0)
        extra.width = Param(range(len(windows)), mutable=True, initialize=0.0)
        kept = [PlantView(case).component(name) for name in windows] if sought else []
        extra.window = Constraint(
            range(len(kept)), rule=lambda e, i: (e.centre[i] - e.width[i], kept[i], e.centre[i] + e.width[i])
        )
        super().__init__(
            plant,
            [*view_of(plant).equations(), *extra.window.values()],
            quicksum(((sent[i] - extra.target[i]) / float(sigmas[i])) ** 2 for i in sought) if sought else 0.0,
            free=[c for c in view_of(plant).setpoints if id(c) not in applied],
            extra=extra,
        )
        self.is_square = not sought
        targets = [extra.target[i] if i in sought else c for i, c in enumerate(sent)]
        self._targets = np.array([self.nlp.position[id(c)] - self.nlp.n for c in targets], dtype=int)
        self._centres = len(sought) + np.arange(len(windows))
        self._fractions = np.array(list(windows.values()))
        self.inputs = self.nlp.p
        self.outputs = self.quantities(outputs(case))

    def set(self, inputs: Mapping[str, float]) -> None:
        self.inputs = self.apply(applicable(self, inputs))[0]

    def settle(self, setpoints: np.ndarray, centres: np.ndarray | None, near: Solution | None = None) -> Solution:
        """`near` is the plant's state in another problem, to start from if this one has no start of its own."""
        p = self.inputs.copy()
        p[self._targets] = setpoints
        if centres is not None:
            p[self._centres], p[self._centres + len(centres)] = centres, self._fractions * np.abs(centres)
        if near is None:
            return self.solver.solve(p)
        known = np.concatenate([near.x, near.p])
        return self.solver.solve(p, guess=known[[near.nlp.position[id(v)] for v in self.nlp.variables]])


def outputs(case: Case) -> list[Component]:
    """Everything that a loop reads off the plant's state, in the order that `Settling.outputs` gives."""
    plant, component = view_of(case.plant), PlantView(case).component
    ranges = plant.limit_ranges()
    return [
        *(as_read(sensor, component(sensor.variable)) for sensor in case.sensors),
        *map(component, case.design.setpoints or ()),
        0.0 if plant.objective is None else plant.objective,
        *(-np.inf if lower is None else lower for lower, _, _ in ranges),
        *(body for _, body, _ in ranges),
        *(np.inf if upper is None else upper for _, _, upper in ranges),
    ]
