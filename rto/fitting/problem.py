"""What `Reconciliation` and `Estimation` both do between the user's readings and a result."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from rto.fitting.gross_errors import check_alpha, eliminate
from rto.fitting.least_squares import LeastSquares
from rto.fitting.reweighting import robust_fit
from rto.fitting.robust_losses import Loss, as_loss
from rto.model.flowsheet import Flowsheet, as_flowsheet
from rto.model.sensors import SensorSet
from rto.problems.export import pyomo_model
from solvers.errors import InputError


@dataclass(frozen=True)
class FitOptions:
    """How a problem judges its readings."""

    alpha: float
    eliminate: bool
    loss: Loss | None
    scale_sigmas: bool = False


class FitProblem:
    """Subclasses build `_program`."""

    _program: LeastSquares

    def __init__(self, flowsheet: Flowsheet, eliminate: bool, robust: Any, alpha: float) -> None:
        self.flowsheet, alpha = as_flowsheet(flowsheet), check_alpha(alpha)
        if not isinstance(eliminate, bool | np.bool_):
            raise InputError(f"eliminate must be True or False; got {eliminate!r}.")
        self._options = FitOptions(alpha, bool(eliminate), None if robust is None else as_loss(robust))
        self._latest: LeastSquares | None = None

    @property
    def sensors(self) -> SensorSet:
        """The sensors, with their variables and tags spelt out."""
        return self._program.sensors

    @property
    def model(self) -> Any:
        """The problem as a Pyomo model of its own, with the readings and weights of the latest solve."""
        fit = self._latest or self._program
        return pyomo_model(fit, fit.solver.last)

    def _keeping_readings(self) -> Self:
        twin = copy(self)
        twin._options = replace(self._options, eliminate=False, loss=None)  # noqa: SLF001
        return twin

    def _fitted(self, fit: LeastSquares, readings: np.ndarray, overrides: Any) -> dict[str, Any]:
        """Fit, and deal with gross errors. Returns the arguments of a `FitResult` result."""
        p, bounds = fit.apply(overrides)
        solution = fit.fit(readings, p, bounds=bounds)
        found: dict[str, Any] = {}
        if self._options.loss:
            solution, found["noise"] = robust_fit(fit, solution, self._options.loss, bounds)
        elif self._options.eliminate:
            solution, found["suspects"], found["linear"] = eliminate(fit, solution, self._options.alpha, bounds)
        self._latest = fit
        return {"fit": fit, "solution": solution, "alpha": self._options.alpha, "readings": readings, **found}


P = TypeVar("P", bound=FitProblem)


def fit_of(problem: FitProblem) -> LeastSquares:
    """The compiled problem, with arrays in and out."""
    return problem._program  # noqa: SLF001


def options_of(problem: FitProblem) -> FitOptions:
    return problem._options  # noqa: SLF001


def keeping_readings(problem: P) -> P:
    """The same problem, with no reading eliminated or weighted down."""
    return problem._keeping_readings()  # noqa: SLF001
