"""A simulated plant that integrates its flowsheet's own dynamics."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rto.loop.dynamics import Dynamics
from rto.loop.lifecycle import checked
from rto.loop.link import Conditions
from rto.loop.plants.lagged import LaggedLink, LaggedPlant
from rto.loop.plants.settling import outputs
from rto.loop.plants.truth import Truth
from rto.loop.problems import Problems, applicable
from rto.loop.warm_starts import borrowed, freeze, restart, thaw
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from solvers.errors import InputError, SolveError


class Transient(Truth):
    """The truth, when each call of `settle` lets one interval pass."""

    def __init__(self, case: Case, interval: float) -> None:
        if not view_of(case.plant).states:
            raise InputError(
                "The plant has no dynamics to integrate. Name each state's derivative in rto.Flowsheet(dynamics=), "
                'or use the plant "lagged".'
            )
        super().__init__(case)
        self.interval = interval
        self._dynamics = dynamics = Dynamics(case.plant, [PlantView(case).component(name) for name in self.names])
        self._outputs = dynamics.quantities(outputs(case))

    def start(self, conditions: Conditions, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        self.states: np.ndarray | None = None
        setpoints, centres = super().start(conditions, times)
        # The plant was steady before the scenario began.
        before = {name: value for name, value in self._inputs.items() if name not in conditions.scenario}
        p = self.simulation.apply(applicable(self.simulation, before))[0]
        p[[self.simulation.rows(setpoint)[0] for setpoint in self._dynamics.setpoints]] = setpoints
        steady = self.simulation.solver.solve(p)
        self.states = self.simulation.quantities(view_of(self.case.plant).states).values(steady)
        self._unmoved_states: np.ndarray | None = self.states
        self.outputs = self.simulation.quantities(outputs(self.case)).values(steady)
        restart(self._dynamics.solver, None, None)
        return setpoints, centres

    def settle(self, targets: np.ndarray, centres: np.ndarray | None) -> None:
        if self.states is None:
            return super().settle(targets, centres)
        dynamics = self._dynamics
        p = dynamics.apply(applicable(dynamics, self._inputs))[0]
        p[dynamics.setpoint_rows] = targets
        try:
            states = dynamics.advance(p, self.states, self.interval)
            self.outputs, self.states = self._outputs.values(dynamics.at(p, states)), states
        except SolveError:
            self.outputs = np.full(len(self.outputs), np.nan)
            raise
        return None

    def _unmoved_earnings(self) -> tuple[float, bool]:
        """A second copy of the plant is integrated, at the first setpoints."""
        dynamics, states = self._dynamics, self._unmoved_states
        p = dynamics.apply(applicable(dynamics, self._inputs))[0]
        p[dynamics.setpoint_rows] = self._start[0]
        with suppress(SolveError), borrowed(dynamics.solver, dynamics.solver.last):
            if states is not None:
                self._unmoved_states = states = dynamics.advance(p, states, self.interval)
                return self._judged(self._outputs.values(dynamics.at(p, states)))
        return self._judged(None)

    def state(self) -> dict[str, Any]:
        solver = self._dynamics.solver
        instants = [freeze(solver.first), freeze(solver.last)]
        return {**super().state(), "states": self.states, "unmoved": self._unmoved_states, "instants": instants}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.states, self._unmoved_states = state["states"], state.get("unmoved")  # Release 1 did not keep it.
        restart(self._dynamics.solver, *(thaw(self._dynamics.nlp, start) for start in state["instants"]))


@dataclass(kw_only=True)
class DynamicPlant(LaggedPlant):
    """The case's plant, integrated in time. All times are in the time unit of its derivatives.

    It starts at the steady state of its inputs as they are written, so a scenario's constants are steps at time zero.

    Args:
        period: the time from one cycle to the next.
        interval: the time between samples, over which the inputs are held. By default the period.
        lag, sensor_lag, delay, history, faults, autocorrelation: as for `LaggedPlant`, but with no lags by default.
    """

    period: float = field()
    interval: float = 0.0
    lag: float | Mapping[str, float] = 0.0

    def _simulated(self, problems: Problems) -> LaggedLink:
        self.interval = self.interval or checked("period", self.period, strict=True)
        return LaggedLink(self, problems, Transient(problems.case, self.interval))
