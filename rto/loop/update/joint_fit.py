"""Fit the parameters to several steady states at once, whatever their number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rto.fitting.multiple_states import MultipleStates
from rto.loop.problems import Problems, applicable
from rto.loop.warm_starts import WarmStarts
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of


@dataclass(frozen=True)
class JointFit:
    """Attributes:
    misfits: each record's sum of squared errors, in sigmas.
    undetermined: the parameters that keep their given values.
    """

    parameters: np.ndarray
    covariance: np.ndarray
    chi_square: float
    redundancy: int
    misfits: np.ndarray
    undetermined: list[str]


class JointFits:
    """Compiles a problem for each number of records when it is first met, and keeps its warm start."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._stacks: dict[int, tuple[MultipleStates, WarmStarts]] = {}

    def fit(self, records: np.ndarray) -> JointFit:
        """Fit these records. Each row holds the readings, and then the values of `Problems.unread`."""
        stack, problems = self._stack(len(records))[0], self._problems
        fit, model = stack.fit, problems.case.model
        p, bounds = fit.apply(stack.overrides(known_inputs(problems)))
        readings, choices = np.hsplit(records, [len(problems.tags)])
        unread = stack.grid([view_of(model).names.find(name) for name in problems.unread])
        p[[fit.rows(copy)[0] for copy in unread]] = choices.ravel()
        fit.classifier.known.clear()  # What can be determined depends on how far apart the records lie.
        solution = fit.fit(readings.ravel(), p, bounds=bounds)
        linear, parameters = fit.linearize(solution), fit.quantities(view_of(fit.flowsheet).parameters)
        sigmas = noise_of(problems.sensors).sigmas(readings)
        errors = linear.errors[: readings.size].reshape(readings.shape) / np.where(sigmas > 0, sigmas, np.inf)
        pinned = np.isin(fit.roles.parameters, fit.classification(solution).pinned)
        return JointFit(
            parameters.values(solution),
            linear.covariance(parameters.jacobians(solution)[0]),
            fit.chi_square(solution),
            linear.redundancy,
            np.nansum(errors**2, axis=1),
            [name for name, kept in zip(model.parameters, pinned, strict=True) if kept],
        )

    def reset(self) -> None:
        for _, starts in self._stacks.values():
            starts.reset()

    def state(self) -> list[Any]:
        return [[count, starts.state()] for count, (_, starts) in self._stacks.items()]

    def restore(self, state: Iterable[Any]) -> None:
        for count, starts in state:
            self._stack(count)[1].restore(starts)

    def _stack(self, count: int) -> tuple[MultipleStates, WarmStarts]:
        if count not in self._stacks:
            stack = MultipleStates(self._problems.fit, count)
            self._stacks[count] = stack, WarmStarts([stack.fit])
        return self._stacks[count]


def known_inputs(problems: Problems) -> Mapping[str, float]:
    """What a fit must take as given: the run's data, and the disturbances and units' states that no reading tells."""
    blind = set(problems.blind) & set(problems.case.model.disturbances)
    told = {name: value for name, value in problems.overrides.items() if name in blind}
    return {**applicable(problems.fit, problems.overrides), **told, **problems.unread}
