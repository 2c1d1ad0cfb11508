"""What a design's sensors can tell of the cost and the limits, and what they cannot."""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.plant_performance import Basis, PlantPerformance
from rto.loop.problems import Problems
from rto.model.flowsheet import view_of
from solvers.errors import InputError, Notice, listing


class Observability:
    """Attributes:
    functions: those of the cost (0) and the limits (from 1) that the sensors give, and that need a modifier.
    disturbances: those that the sensors give, by their position among the estimated quantities.
    targets: both, as `PlantPerformance` numbers them.
    warnings: what the result rests on besides the readings, for each basis that is in use.
    """

    def __init__(self, problems: Problems, performance: PlantPerformance) -> None:
        model, self._performance, self._tags = problems.case.model, performance, problems.tags
        self._plan = plan = performance.plan(np.zeros(len(problems.tags), dtype=bool))
        self._count = count = 1 + len(model.limits)
        self._names = [f"the {view_of(model).objective_word}", *(f"the limit {name}" for name in model.limits)]
        self._names += model.disturbances
        self.determined = np.flatnonzero(plan.basis[:count] < Basis.NOTHING)
        self.functions = np.flatnonzero(plan.senses[:count] & (plan.basis[:count] < Basis.NOTHING))
        measured = np.flatnonzero(plan.basis[count:] < Basis.GIVEN)
        self.disturbances = len(model.parameters) + measured
        self.targets = np.concatenate([self.functions, count + measured])
        groups = {basis: np.flatnonzero(plan.basis[:count] == basis) for basis in reversed(Basis) if basis > Basis.SUM}
        self.warnings = {basis: self._doubt(basis, targets) for basis, targets in groups.items() if len(targets)}

    def require_gradients(self) -> None:
        """Raise `InputError` if the sensors leave modifiers nothing to adapt to."""
        cost, unread = self._names[0], listing(self._performance.unread(0))
        if self._plan.basis[0] == Basis.NOTHING:
            raise InputError(
                f"The sensors ({listing(self._tags, 12)}) cannot give {cost}, so there is no plant gradient to adapt "
                f'to. Add a sensor on it, or on {unread}; or use adaptation="two-step".'
            )
        if not len(self.functions):
            raise InputError(
                f"No reading bears on {listing(self._names[: self._count])}, so there is nothing to adapt to. Add a "
                f'sensor on {unread or cost}, or use adaptation="two-step".'
            )

    def lacking(self, readings: np.ndarray, targets: np.ndarray) -> str:
        """A sentence if missing readings leave these targets less sure than the balances would make them."""
        missing = np.isnan(readings)
        if not (lost := self._lost(missing, targets)):
            return ""
        sensors = np.flatnonzero(missing)
        keys = [i for i in sensors if self._lost(np.arange(len(missing)) == i, targets)] or sensors
        return f"Without {listing(self._tags[i] for i in keys)}, the sensors cannot give {listing(lost)}."

    def _lost(self, missing: np.ndarray, targets: np.ndarray) -> list[str]:
        worse = self._performance.plan(missing).basis > np.maximum(self._plan.basis, Basis.EQUATIONS)
        return [self._names[target] for target in targets if worse[target]]

    def _doubt(self, basis: Basis, targets: np.ndarray) -> Notice:
        performance, names = self._performance, listing((self._names[target] for target in targets), 4)
        unread = listing(dict.fromkeys(name for target in targets for name in performance.unread(target)), 4)
        if basis == Basis.NOTHING:
            return Notice(
                "not-measured",
                f"The sensors cannot give {names}: none reads {unread}. "
                "The model must speak for the plant there, which may then break a limit or stop short of its optimum.",
            )
        used = np.unique(np.concatenate([self._plan.equations[target] for target in targets]))
        worst = listing((performance.names[i] for i in used if performance.tiers[i] == basis), 4)
        how = {
            Basis.EQUATIONS: f"through the model's equations ({worst})",
            Basis.GIVEN: f"with {worst} as given",
            Basis.PARAMETERS: f"through equations with fitted parameters ({worst})",
        }[basis]
        return Notice(
            "inferred-through-model",
            f"No sensor reads {unread}, so {names} must be inferred {how}. "
            "Where that is wrong for the plant, the loop settles away from its optimum.",
        )
