"""The stage that finds biased meters, without blaming them for a change in the plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rto.fitting.estimation import Estimation
from rto.fitting.gross_errors import Suspect, check_alpha
from rto.fitting.least_squares import LeastSquares
from rto.fitting.problem import fit_of
from rto.fitting.serial_elimination import eliminate
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import checked, counted
from rto.loop.problems import Problems
from rto.loop.screening.usual_residuals import UsualResiduals, inputs_of
from rto.loop.stages import Stage
from solvers.errors import listing
from solvers.solution import Solution

_TRIAL = 5  # The cycles on which the model is judged.


@dataclass(kw_only=True)
class GrossErrors(Stage):
    """Drop the readings that fail the measurement test, worst first.

    The parameters are free during the test, so a meter is blamed only for what no change of theirs can explain. But a
    model of the wrong structure never fits, and dropping readings until it does would ruin the estimates. So if most of
    the first cycles have a misfit that cannot be pinned on one meter, the model takes the blame. Each meter is then
    tested against its own recent residual, which finds a fault that begins later.

    Args:
        alpha: the chance that a cycle with sound readings loses one.
        most: hold if more readings than this fail.
        prior: by parameter, the sigma of its change from one cycle to the next. With it, a sudden bias is found even
            if the parameters could absorb it.
        patience: a blame that rests on the prior alone lasts this many cycles. Then the parameters take the change.
    """

    alpha: float = 0.01
    most: int = 2
    prior: Mapping[str, float] | None = None
    patience: int = 5

    def prepare(self, problems: Problems) -> None:
        check_alpha(self.alpha)
        counted("gross-errors: most", self.most)
        counted("gross-errors: patience", self.patience, 1)
        for name, sigma in self.prior.items() if isinstance(self.prior, Mapping) else ():
            checked(f"gross-errors: the prior of {name}", sigma, strict=True)
        self._problems = problems
        model, sensors = problems.case.model, problems.sensors
        self._free = problems.fit if problems.method == "evm" else fit_of(Estimation(model, sensors))
        self._anchored = fit_of(Estimation(model, sensors, prior=self.prior)) if self.prior else None
        for fit in filter(None, (self._free, self._anchored)):
            problems.prime(fit)

    def start(self) -> None:
        self.means: np.ndarray | None = None
        self.usual, self.is_misfit = UsualResiduals(self._problems, self._free, self.alpha), False
        self.doubted = self.judged = self.explained = 0

    def step(self, cycle: Cycle) -> None:
        if self.is_misfit and self.judged == _TRIAL:
            return self._test_changes(cycle)
        solution, suspects = self._test(self._free, cycle)
        if self.judged < _TRIAL:
            # A wrong equation looks just like a fault in any of the tied meters that it links.
            is_explained = sum(len(suspect.group) for suspect in suspects) <= 1
            self.judged, self.explained = self.judged + 1, self.explained + is_explained
            self.is_misfit = 2 * self.explained < self.judged and (not is_explained or self.judged == _TRIAL)
        if self.is_misfit:
            return self._test_changes(cycle)
        left_out = {suspect.sensor for suspect in suspects}
        if self._anchored:
            suspects = self._against_prior(self._anchored, cycle, solution, suspects)
        self._drop(cycle, suspects)
        dropped = {sensor for suspect in suspects for sensor in suspect.group}
        if self._free is cycle.problems.fit and left_out == dropped and len(suspects) <= self.most:
            cycle.fit = solution
        return None

    def _drop(self, cycle: Cycle, suspects: list[Suspect]) -> None:
        if len(suspects) > self.most:
            names = listing(cycle.problems.tags[suspect.sensor] for suspect in suspects)
            cycle.hold(f"Too many gross errors ({names}): check the meters.")
            return
        for suspect in suspects:
            # Dropping a sound meter in place of its biased twin would leave the bias in, and unchecked.
            for sensor in suspect.group:
                cycle.drop(sensor, "Gross error" if len(suspect.group) == 1 else "Gross error, one of a tied group")

    def _test_changes(self, cycle: Cycle) -> None:
        """For a model that has not fitted from the start."""
        cycle.record("misfit", 1.0)
        if suspects := self.usual.failures(cycle.readings):
            self._drop(cycle, suspects)
        else:
            self.usual.accept(cycle.readings)

    def _test(self, fit: LeastSquares, cycle: Cycle, means: np.ndarray | None = None) -> tuple[Solution, list[Suspect]]:
        p, bounds = inputs_of(cycle.problems, fit)
        if means is not None:
            p[fit.means] = means
        return eliminate(fit, fit.fit(cycle.readings, p, bounds=bounds), self.alpha, bounds)[:2]

    def _against_prior(self, fit: LeastSquares, cycle: Cycle, free: Solution, suspects: list[Suspect]) -> list[Suspect]:
        """The suspects when the parameters stay near their last values; or the same as before, once patience ends."""
        if self.means is not None:
            solution, found = self._test(fit, cycle, self.means)
            proven = {sensor for suspect in suspects for sensor in suspect.group}
            self.doubted = self.doubted + 1 if any(suspect.sensor not in proven for suspect in found) else 0
            if self.doubted <= self.patience:
                self.means = fit.quantities(fit.prior.components).values(solution)
                return found
            cycle.note("The misfit has lasted, and is now taken for a change in the parameters.")
        self.means, self.doubted = self._free.quantities(fit.prior.components).values(free), 0
        return suspects
