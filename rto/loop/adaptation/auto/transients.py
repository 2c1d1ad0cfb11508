"""How far the readings still are from their steady values, for a model with dynamics.

The model is integrated through the known changes: those of the setpoints and of the measured disturbances. What it has
yet to settle is allowed for in the readings, so nothing waits for a steady state. An unknown change shows gradually,
and is followed as a drift.
"""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.model_response import ModelResponse
from rto.loop.cycle import Cycle, context_of
from rto.loop.dynamics import Dynamics
from rto.loop.lifecycle import Part
from rto.loop.problems import Problems, applicable
from rto.model.flowsheet import view_of
from rto.model.units import conversion


class Transients(Part):
    """Attributes:
    number, known: the cycle of the last reading, and the known inputs then.
    unsettled: the states then, less their steady values.
    """

    def __init__(self, problems: Problems, response: ModelResponse) -> None:
        model, self._response = problems.case.model, response
        view, names = view_of(model), (*problems.setpoints, *problems.estimated)
        self._dynamics = dynamics = Dynamics(model, [view.names.find(name) for name in problems.setpoints])
        self._rows = np.array([dynamics.rows(name)[0] for name in names], dtype=int)
        self._steady = response.program.quantities([*view.states, *problems.fit.measured])
        self._measured = dynamics.quantities(problems.fit.measured)
        self._meters = [
            (names.index(sensor.variable), j, *conversion(sensor, view.names.find(sensor.variable)))
            for j, sensor in enumerate(problems.sensors)
            if sensor.variable in model.disturbances
        ]
        self._known = [*range(len(problems.setpoints)), *(entry for entry, *_ in self._meters)]
        self.start()

    @property
    def program(self) -> Dynamics:
        return self._dynamics

    def start(self) -> None:
        self.number, self.unsettled = 0, np.zeros(self._dynamics.order)
        self.known: np.ndarray | None = None

    def in_readings(self, cycle: Cycle, estimates: np.ndarray) -> np.ndarray:
        """What each sensor reads beyond its steady value. The plant is taken to be steady at the first reading."""
        context, dynamics, order = context_of(cycle), self._dynamics, self._dynamics.order
        if not context.plant.period or context.earlier:  # A steady plant, or a late sample from a steady state.
            return np.zeros(len(cycle.readings))
        now = np.append(cycle.current, estimates)
        for entry, sensor, gain, offset in self._meters:
            if not np.isnan(cycle.readings[sensor]):
                now[entry] = (cycle.readings[sensor] - offset) / gain
        known, elapsed = self.known, context.plant.period * (cycle.number - self.number)
        self.known, self.number = now[self._known], cycle.number
        if known is None:
            return np.zeros(len(cycle.readings))

        before = now.copy()
        before[self._known] = known
        p = dynamics.apply(applicable(dynamics, cycle.problems.overrides))[0]
        p[self._rows] = now
        states = dynamics.advance(p, self._response.values(before, self._steady)[:order] + self.unsettled, elapsed)
        steady = self._response.values(now, self._steady)
        self.unsettled = states - steady[:order]
        return self._measured.values(dynamics.at(p, states)) - steady[order:]
