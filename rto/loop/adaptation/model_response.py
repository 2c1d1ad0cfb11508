"""The model's cost and limits as functions of the setpoints that the plant is sent."""

from __future__ import annotations

from contextlib import suppress
from itertools import combinations

import numpy as np

from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.problems import Problems, applicable
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from rto.problems.program import Quantities
from rto.problems.simulation import Simulation, program_of
from solvers.errors import InputError, SolveError, listing
from solvers.newton.active_set import Override
from solvers.solution import Solution

_DIFFERENCE = 1e-3  # Of a scale.
_NARROWEST = 0.02  # The smallest scale, as a share of the range.


class ModelResponse:
    """An *input* vector holds the setpoints, then the parameters, then the disturbances.

    Attributes:
        functions: the cost, which is a profit with its sign reversed, and then the body of each limit.
        nominal, inputs: a steady state of the model as it is written, and its inputs.
        scales: the change in each input that alters the model a great deal.
    """

    def __init__(self, problems: Problems) -> None:
        model, self._problems = problems.case.model, problems
        view = view_of(model)
        self.size = len(problems.setpoints)
        try:
            self.program = program = program_of(Simulation(model, setpoints=problems.setpoints))
        except InputError as error:
            raise InputError(
                f"To be compared with the plant, the model must follow from the setpoints that the plant is sent "
                f"({listing(problems.setpoints)}). {error}"
            ) from None
        bodies = [body for _, body, _ in view.limit_ranges()]
        self.functions = [view.sign * view.objective, *bodies]
        self._functions = program.quantities(self.functions)
        self._rows = np.array([program.rows(name)[0] for name in (*problems.setpoints, *problems.estimated)])
        entries = np.array([program.nlp.entries(item) for item in range(program.nlp.n)], dtype=int).reshape(-1, 2)
        self._unbounded = Override(entries.T.ravel(), np.repeat([-np.inf, np.inf], len(entries)))
        self._overrides: object = None
        self.nominal = self._nominal()
        self.inputs = self.nominal.p[self._rows]
        self.scales = self._scales()

    def solve(self, inputs: np.ndarray, *, bounded: bool = False) -> Solution:
        """The model's steady state. The plant may well run where the model breaks a bound, so it may too."""
        if self._overrides is not self._problems.overrides:
            self._overrides = overrides = self._problems.overrides
            self._p = self.program.apply(applicable(self.program, overrides))[0]
        p = self._p.copy()
        p[self._rows] = inputs
        with suppress(*([] if bounded else [SolveError])):
            return self.program.solver.solve(p, override=None if bounded else self._unbounded)
        return self.program.solver.solve(p)

    def values(self, inputs: np.ndarray, of: Quantities | None = None) -> np.ndarray:
        """The functions, or other quantities."""
        return (of or self._functions).values(self.solve(inputs))

    def expand(self, inputs: np.ndarray, of: Quantities | None = None) -> Quadratic:
        """The same near these inputs, by central differences in the setpoints."""
        steps = _DIFFERENCE * np.diag(self.scales)[: self.size]
        centre = self.values(inputs, of)
        up, down = (np.array([self.values(inputs + sign * step, of) for step in steps]) - centre for sign in (1, -1))
        hessians = np.zeros((len(centre), self.size, self.size))
        hessians[:, range(self.size), range(self.size)] = (up + down).T
        for i, j in combinations(range(self.size), 2):
            both = self.values(inputs + steps[i] + steps[j], of)
            hessians[:, i, j] = hessians[:, j, i] = both - centre - up[i] - up[j]
        return Quadratic(centre, (up - down).T / (2 * _DIFFERENCE), hessians / _DIFFERENCE**2)

    def _nominal(self) -> Solution:
        optimizer = self._problems.optimizer
        try:
            return self.program.solve()
        except (SolveError, InputError):
            if (optimum := optimizer.program.solver.last) is None:
                raise
        p = self.program.nlp.p.copy()
        p[self._rows[: self.size]] = optimizer.setpoints.values(optimum)
        return self.program.solver.solve(
            p, guess=optimizer.program.quantities(self.program.nlp.variables).values(optimum)
        )

    def _scales(self) -> np.ndarray:
        """Each input's range, or less if some reading would change by its own size sooner."""
        problems, inputs = self._problems, self.inputs
        ranges = np.abs(inputs)
        measured = self.program.quantities(problems.fit.measured)
        readings = measured.values(self.nominal)
        sizes = np.maximum(np.abs(readings), 20 * noise_of(problems.sensors).sigmas(readings))
        if (optimum := problems.optimizer.program.solver.last) is not None:
            sizes = np.maximum(
                sizes, np.abs(problems.optimizer.program.quantities(problems.fit.measured).values(optimum))
            )
            ranges[: self.size] = np.maximum(ranges[: self.size], np.abs(problems.optimizer.setpoints.values(optimum)))
        widths = problems.upper - problems.lower
        ranges[: self.size] = np.where((widths > 0) & (widths < np.inf), widths, ranges[: self.size])
        ranges[ranges == 0] = 1.0
        scales = ranges.copy()
        for i, step in enumerate(1e-5 * np.diag(ranges)):
            with suppress(SolveError):
                change = np.abs(measured.values(self.solve(inputs + step)) - readings)[sizes > 0] / sizes[sizes > 0]
                scales[i] /= np.clip(change.max(initial=0.0) / 1e-5, 1.0, 1 / _NARROWEST)
        return scales
