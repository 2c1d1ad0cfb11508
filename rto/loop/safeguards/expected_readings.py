"""What the sensors should read by the model, at the setpoints in force and the disturbances that are measured."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rto.loop.problems import Problems, applicable
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from rto.model.units import as_read, conversion
from rto.problems.program import Program
from rto.problems.simulation import Simulation, program_of
from solvers.errors import InputError, SolveError
from solvers.newton.active_set import Override

_REAL_CHANGE = 4.0  # Sigmas, in the difference of two readings.


class ExpectedReadings:
    """Only differences between them are used, so the model's given parameters are good enough.

    Attributes:
        disturbances, meters: the measured disturbances' places among the estimates, and their sensors'.
    """

    def __init__(self, problems: Problems) -> None:
        model, sensors = problems.case.model, list(problems.sensors)
        find, self._problems = view_of(model).names.find, problems
        first = {sensor.variable: j for j, sensor in reversed(list(enumerate(sensors))) if not sensor.delay}
        names = [name for name in model.disturbances if name in first]
        self.disturbances = np.array([problems.estimated.index(name) for name in names], dtype=int)
        self.meters = np.array([first[name] for name in names], dtype=int)
        units = [conversion(sensors[first[name]], find(name)) for name in names]
        self._gains, self._offsets = np.array(units).reshape(-1, 2).T
        self.program: Program | None = None
        with suppress(InputError):  # The setpoints need not determine the model. Then nothing is predicted.
            program = program_of(Simulation(model, setpoints=problems.setpoints))
            self._rows = np.array([program.rows(name)[0] for name in (*problems.setpoints, *names)], dtype=int)
            self._readings = program.quantities([as_read(sensor, find(sensor.variable)) for sensor in sensors])
            self.program = program
        if self.program:  # The plant may well run where the model breaks a bound.
            entries = np.array([program.nlp.entries(item) for item in range(program.nlp.n)], dtype=int).reshape(-1, 2)
            self._unbounded = Override(entries.T.ravel(), np.repeat([-np.inf, np.inf], len(entries)))
            with suppress(SolveError, InputError):
                program.solve()
        self._last = b"", np.zeros(0)

    def at(self, setpoints: np.ndarray, metered: np.ndarray) -> np.ndarray:
        """The readings, given those of the disturbances' meters. NaN if the model has no steady state there."""
        problems, program = self._problems, self.program
        readings = np.full(len(problems.tags), np.nan)
        if program is None:
            return readings
        p = program.apply(applicable(program, problems.overrides))[0]
        inputs = np.concatenate([setpoints, (metered - self._offsets) / self._gains])
        p[self._rows] = np.where(np.isnan(inputs), p[self._rows], inputs)
        if p.tobytes() != self._last[0]:
            with suppress(SolveError, InputError):
                readings = self._readings.values(program.solver.solve(p, override=self._unbounded))
            self._last = p.tobytes(), readings
        return self._last[1]

    def change(self, then: np.ndarray, now: np.ndarray) -> np.ndarray:
        """In the disturbances, between two readings of their meters. Zero where noise could explain it."""
        noise = noise_of(self._problems.sensors)
        sigmas = np.hypot(noise.sigma[self.meters], noise.relative[self.meters] * now)
        return np.where(np.abs(now - then) > _REAL_CHANGE * np.sqrt(2) * sigmas, (now - then) / self._gains, 0.0)
