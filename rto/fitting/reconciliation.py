"""The values nearest to the readings that satisfy the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rto.fitting.gross_error_tests import Equations, GlrResult, Leaks
from rto.fitting.least_squares import LeastSquares
from rto.fitting.problem import FitProblem
from rto.fitting.readings import as_array
from rto.fitting.result import FitResult, by_interest
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Reference
from rto.model.options import in_turn
from rto.model.sensors import Sensors
from solvers.errors import Notice
from solvers.ipopt import checked_options

SEVERAL = Notice(
    "several-errors", 'Several errors at once can mislead serial elimination. Compare the answer with robust="hampel".'
)


class Reconciliation(FitProblem):
    """Adjusts readings as little as their errors allow, so that they satisfy the flowsheet's equations and bounds.

    Setpoints and disturbances are free, and parameters are held. Limits do not bind.

    Args:
        flowsheet: the model. Bare balances will do.
        sensors: what is measured, and how well.
        eliminate: drop the worst reading that fails the measurement test and reconcile again, until none fails.
            If False, test but drop nothing.
        robust: a loss that weights gross errors down, in place of elimination: "huber", "fair", "logistic", "cauchy",
            "lorentzian", "contaminated-normal", "biweight", "welsch" or "hampel"; or with constants, ("huber", 2.0).
        alpha: the chance of a false alarm, in the global test and in the measurement test as a whole.
        prior: lets parameters move. By name, a sigma about the given value or a (mean, sigma); or an estimation result.
        solver_options: Ipopt's options by name, such as {"max_iter": 10_000}.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        sensors: Sensors,
        *,
        eliminate: bool = True,
        robust: str | tuple[Any, ...] | None = None,
        alpha: float = 0.05,
        prior: Any = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(flowsheet, eliminate, robust, alpha)
        view = view_of(flowsheet)
        self._program = LeastSquares(flowsheet, sensors, [*view.disturbances, *view.setpoints], prior=prior)
        self._program.solver.options = checked_options(solver_options)

    @in_turn
    def solve(
        self, readings: Mapping[str, Any] | pd.Series, overrides: Mapping[Reference, float] | None = None
    ) -> ReconciliationResult:
        """Reconcile one steady state.

        Args:
            readings: by tag, in the sensors' units. NaN, None and an absent tag all mean that a reading is missing.
            overrides: values, for this call alone, of any inputs, fixed variables, mutable parameters or bounds.
        """
        fit = self._program
        return ReconciliationResult(self._fitted(fit, as_array(fit.sensors, readings), overrides))


class ReconciliationResult(FitResult):
    """Reconciled values, how well they are known, and which readings are suspect."""

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        return [
            *super().warnings,
            *[SEVERAL] * (len(self._analysis.eliminated or ()) > 1),
            *self._program.input_faults(self._solution),
        ]

    def nodal_test(self) -> pd.DataFrame:
        """Test each balance by itself. Equations that share an unmeasured variable are merged into one node.

        Like the next two tests, it takes every reading, eliminated or not, at its stated sigma.

        Returns:
            A row a node: its `imbalance` at the readings, the `sigma` of that, their ratio as `statistic`, the
            `critical_value`, whether it `failed`, and the `tags` and `equations` in it.
        """
        return self._analysis.diagnosis.nodal()

    def glr_test(self, leaks: Leaks = False) -> GlrResult:
        """Find the biases and leaks that best explain the readings, and their sizes, by generalized likelihood ratio.

        Args:
            leaks: the constraints that may each have a leak, or True for all. For leaks that enter several equations,
                a dict by name of dicts by constraint, whose values are numbers or quantities of the flowsheet:
                `{"drum": {m.mass: 1, m.salt: m.x}}`.
        """
        return self._analysis.diagnosis.glr(leaks)

    def subsystem_test(self, subsystems: Mapping[str, Equations] | None = None) -> pd.DataFrame:
        """Test parts of the flowsheet separately, each with its own equations and the sensors on their variables.

        Args:
            subsystems: by name, the constraints or blocks of each. By default, the flowsheet's own blocks.

        Returns:
            A row a subsystem: its `chi_square`, `redundancy` and `p_value`, whether it `failed` at its share of
            `alpha`, and its `suspect_groups`.
        """
        return self._analysis.diagnosis.subsystems(subsystems)

    def _table(self) -> pd.DataFrame:
        return by_interest(self.table)[["reading", "estimate", "estimate_sigma", "statistic", "status"]]
