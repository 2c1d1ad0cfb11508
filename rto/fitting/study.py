"""What `Reconciliation` and `Estimation` both do between the user's readings and a result."""

from __future__ import annotations

from typing import Any

import numpy as np

from rto.fitting.gross_errors import check_alpha, eliminate
from rto.fitting.least_squares import Fit
from rto.fitting.reweighting import robust_fit
from rto.fitting.robust_losses import as_loss
from rto.model.flowsheet import Flowsheet, as_flowsheet
from rto.model.sensors import SensorSet
from rto.problems.export import pyomo_model
from solvers.errors import InputError


class Fitting:
    """Subclasses build `_program`."""

    _program: Fit

    def __init__(self, flowsheet: Flowsheet, eliminate: bool, robust: Any, alpha: float) -> None:
        self.flowsheet, self._alpha = as_flowsheet(flowsheet), check_alpha(alpha)
        if not isinstance(eliminate, bool | np.bool_):
            raise InputError(f"eliminate must be True or False; got {eliminate!r}.")
        self._eliminate, self._loss = eliminate, None if robust is None else as_loss(robust)
        self._latest: Fit | None = None

    @property
    def sensors(self) -> SensorSet:
        """The sensors, with their variables and tags spelt out."""
        return self._program.sensors

    @property
    def model(self) -> Any:
        """The problem as a Pyomo model of its own, with the readings and weights of the latest solve."""
        fit = self._latest or self._program
        return pyomo_model(fit, fit.solver.last)

    def _fitted(self, fit: Fit, readings: np.ndarray, overrides: Any) -> dict[str, Any]:
        """Fit, and deal with gross errors. Returns the arguments of a `Fitted` result."""
        p, bounds = fit.apply(overrides)
        solution = fit.fit(readings, p, bounds=bounds)
        found: dict[str, Any] = {}
        if self._loss:
            solution, found["noise"] = robust_fit(fit, solution, self._loss, bounds)
        elif self._eliminate:
            solution, found["suspects"], found["linear"] = eliminate(fit, solution, self._alpha, bounds)
        self._latest = fit
        return {"fit": fit, "solution": solution, "alpha": self._alpha, "readings": readings, **found}
