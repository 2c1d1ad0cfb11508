"""What `Reconciliation` and `Estimation` both do between the user's readings and a result."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rto.fitting.analysis import FitAnalysis
from rto.fitting.gross_errors import check_alpha
from rto.fitting.least_squares import LeastSquares
from rto.fitting.reweighting import robust_fit
from rto.fitting.robust_losses import Loss, as_loss
from rto.fitting.serial_elimination import eliminate
from rto.model.flowsheet import Flowsheet, as_flowsheet
from rto.model.options import FixedOptions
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


class FitProblem(FixedOptions):
    """A flowsheet and its sensors, ready for readings. Subclasses build `_program`."""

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

    def _fitted(self, fit: LeastSquares, readings: np.ndarray, overrides: Any) -> FitAnalysis:
        """Fit, and deal with gross errors."""
        options, (p, bounds) = self._options, fit.apply(overrides)
        solution = fit.fit(readings, p, bounds=bounds)
        eliminated = noise = linear = None
        if options.loss:
            solution, noise = robust_fit(fit, solution, options.loss, bounds)
        elif options.eliminate:
            solution, eliminated, linear = eliminate(fit, solution, options.alpha, bounds)
        self._latest = fit
        return FitAnalysis(fit, solution, options.alpha, readings, eliminated, noise, options.scale_sigmas, linear)


P = TypeVar("P", bound=FitProblem)


def fit_of(problem: FitProblem) -> LeastSquares:
    """The compiled problem, with arrays in and out."""
    return problem._program  # noqa: SLF001


def options_of(problem: FitProblem) -> FitOptions:
    return problem._options  # noqa: SLF001


def keeping_readings(problem: P) -> P:
    """The same problem, with no reading eliminated or weighted down."""
    twin = copy(problem)
    twin._options = replace(options_of(problem), eliminate=False, loss=None)  # noqa: SLF001
    return twin
