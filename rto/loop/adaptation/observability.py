"""What a design's sensors can tell of the cost and the limits, and what they cannot."""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.plant_performance import Basis, PlantPerformance
from rto.loop.problems import Problems
from rto.model.flowsheet import view_of
from solvers.errors import InputError, Notice, listing


class Observability:
    """Raises `InputError` if the sensors leave nothing to adapt to.

    Attributes:
        functions: those of the cost (0) and the limits (from 1) that the sensors give, and that need a modifier.
        disturbances: those that the sensors give, by their position among the estimated quantities.
        targets: both, as `PlantPerformance` numbers them.
        warnings: what the result rests on besides the readings, in words.
    """

    def __init__(self, problems: Problems, performance: PlantPerformance) -> None:
        model, self._performance = problems.case.model, performance
        self._plan = plan = performance.plan(np.zeros(len(problems.tags), dtype=bool))
        count = 1 + len(model.limits)
        self._names = [f"the {view_of(model).objective_word}", *(f"the limit {name}" for name in model.limits)]
        self._names += model.disturbances
        if plan.basis[0] == Basis.NOTHING:
            raise InputError(
                f"The sensors ({listing(problems.tags, 12)}) cannot give {self._names[0]}, so there is no plant "
                f"gradient to adapt to. Add a sensor on it, or on {listing(performance.unread(0))}; or use "
                'adaptation="two-step".'
            )
        self.functions = np.flatnonzero(plan.senses[:count] & (plan.basis[:count] < Basis.NOTHING))
        if not len(self.functions):
            raise InputError(
                f"No reading bears on {listing(self._names[:count])}, so there is nothing to adapt to. Add a sensor "
                f'on {listing(performance.unread(0)) or self._names[0]}, or use adaptation="two-step".'
            )
        measured = np.flatnonzero(plan.basis[count:] < Basis.GIVEN)
        self.disturbances = len(model.parameters) + measured
        self.targets = np.concatenate([self.functions, count + measured])
        groups = {basis: np.flatnonzero(plan.basis[:count] == basis) for basis in reversed(Basis) if basis > Basis.SUM}
        self.warnings = [self._doubt(basis, targets) for basis, targets in groups.items() if len(targets)]

    def lacking(self, readings: np.ndarray) -> str:
        """The targets that missing readings leave less sure than the balances would make them."""
        if not (missing := np.isnan(readings)).any():
            return ""
        worse = self._performance.plan(missing).basis > np.maximum(self._plan.basis, Basis.EQUATIONS)
        return listing(self._names[target] for target in self.targets if worse[target])

    def _doubt(self, basis: Basis, targets: np.ndarray) -> Notice:
        performance, names = self._performance, listing((self._names[target] for target in targets), 4)
        unread = listing(dict.fromkeys(name for target in targets for name in performance.unread(target)), 4)
        if basis == Basis.NOTHING:
            return Notice(
                "limit-unread",
                f"The sensors cannot give {names}: none reads {unread}. "
                "Such a limit stays as the model has it, so the plant may break it or stop short of it.",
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
