"""Estimate from a store of past steady states (Koninckx 1988, sections 3.4.2.3 and 5.3.2.3, and appendix F)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from rto.fitting.least_squares import LeastSquares
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import checked, counted
from rto.loop.problems import Problems
from rto.loop.stages import Stage
from rto.loop.update.joint_fit import JointFit, JointFits, known_inputs
from rto.loop.update.window_length import best_lengths
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from solvers.errors import InputError, listing


@dataclass(kw_only=True)
class DataBase(Stage):
    """Fit the parameters to the latest distinct steady states together, and the disturbances to this cycle's readings.

    Args:
        length: the most records. The oldest goes first.
        novelty: whether to store only a steady state that differs from each record in use by more than noise.
        outliers: whether to leave out of a fit the records that disagree with the rest. They return for the next.
        adaptive: whether to use fewer records while a parameter is seen to drift.
        alpha: the level of the tests for novelty and outliers.
    """

    length: int = 10
    novelty: bool = True
    outliers: bool = True
    adaptive: bool = True
    alpha: float = 0.01

    def prepare(self, problems: Problems) -> None:
        counted("data-base: length", self.length, 1, 200)
        checked("data-base: alpha", self.alpha, 0, 1, strict=True)
        for option in ("novelty", "outliers", "adaptive"):
            if not isinstance(getattr(self, option), bool):
                raise InputError(f"data-base: {option} must be true or false; got {getattr(self, option)!r}.")
        model, self._problems = problems.case.model, problems
        if not model.parameters or not problems.fit.weighs_readings:
            raise InputError('A data base needs parameters to fit, and method "evm" or "weighted-least-squares".')
        self._joint, self._count = JointFits(problems), len(model.parameters)
        self._alone = self.adaptive and not set(problems.blind) & set(model.parameters)
        view = view_of(model)
        self.correlation = noise_of(problems.sensors).correlation.toarray()
        self._present = LeastSquares(model, problems.sensors, [*view.disturbances, *view.setpoints], problems.method)

    def start(self) -> None:
        self._joint.reset()
        self.records = np.zeros((0, len(self._problems.tags) + len(self._problems.unread)))
        self.singles = np.zeros((0, 2, self._count))  # Each record's own estimates, and their sigmas.
        self.used = np.zeros(0, dtype=int)
        self.parameters, self.covariance = np.zeros(0), np.zeros(0)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "starts": self._joint.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        memory = dict(state)
        self._joint.restore(memory.pop("starts"))
        super().restore(memory)

    def step(self, cycle: Cycle) -> None:
        if np.isnan(cycle.readings).all():
            return cycle.hold("There are no readings.")
        record = np.append(cycle.readings, list(self._problems.unread.values()))
        stored = not self.novelty or not any(self._repeats(record, self.records[i]) for i in self.used[::-1])
        if stored:
            self._store(cycle, record)
        cycle.record(("stored", "records"), (stored, len(self.used)))
        disturbances, covariance = self._disturbances(cycle)
        cycle.estimates = np.concatenate([self.parameters, disturbances])
        cycle.covariance = block_diag(self.covariance, covariance)
        return None

    def _repeats(self, new: np.ndarray, old: np.ndarray) -> bool:
        """Whether two records could be of one steady state."""
        sensors = self._problems.sensors
        if (new != old)[len(sensors) :].any():
            return False
        new, old = new[: len(sensors)], old[: len(sensors)]
        both = ~np.isnan(new + old)
        sigmas = noise_of(sensors).sigmas(new)
        noisy = np.flatnonzero(both & (sigmas > 0))
        if not np.allclose(new[both & (sigmas == 0)], old[both & (sigmas == 0)], rtol=1e-6, atol=0):
            return False
        gaps = (new - old)[noisy] / sigmas[noisy]
        distance = gaps @ np.linalg.solve(self.correlation[np.ix_(noisy, noisy)], gaps) / 2
        return bool(both.any()) and (not noisy.size or distance <= chdtri(len(noisy), self.alpha))

    def _store(self, cycle: Cycle, record: np.ndarray) -> None:
        """Add this cycle's record and fit again. If that fails, the store is as it was."""
        records = np.vstack([self.records, record])[-self.length :]
        singles = np.concatenate([self.singles, self._single(cycle)[None]])[-self.length :]
        used, fit = self._without_outliers(records)
        if len(used) < len(records):
            ages = listing(str(len(records) - i) for i in range(len(records)) if i not in used)
            cycle.note(f"Outliers among the records, counting back from the newest: {ages}.")
        if len(known := used[~np.isnan(singles[used]).any(axis=(1, 2))]):
            length = best_lengths(singles[known, 0], singles[known, 1].mean(axis=0), len(used)).min()
            if length < len(used):
                used = used[-length:]
                fit = self._joint.fit(records[used])
        if fit.undetermined:
            cycle.note(f"The records cannot determine {listing(fit.undetermined)}, so the given values stay.")
        self.records, self.singles, self.used = records, singles, used
        self.parameters, self.covariance = fit.parameters, fit.covariance

    def _single(self, cycle: Cycle) -> np.ndarray:
        problems, count = self._problems, self._count
        if self._alone:
            fit = cycle.fit or problems.fit.fit(cycle.readings, problems.fit_inputs, bounds=problems.fit_bounds)
            if not set(problems.undetermined(fit)) & set(problems.case.model.parameters):
                sigmas = np.sqrt(np.abs(problems.covariance(fit, cycle.readings).diagonal()))
                return np.array([problems.estimates.values(fit), sigmas])[:, :count]
        return np.full((2, count), np.nan)

    def _without_outliers(self, records: np.ndarray) -> tuple[np.ndarray, JointFit]:
        """Leave out the worst record while that improves the fit by more than chance, and most records remain."""
        used, fit = np.arange(len(records)), self._joint.fit(records)
        level = 1 - (1 - self.alpha) ** (1 / len(records))
        while self.outliers and 2 * (len(used) - 1) > len(records) and fit.chi_square > chdtri(1, level):
            rest = np.delete(used, fit.misfits.argmax())
            without = self._joint.fit(records[rest])
            if not 0 < without.redundancy < fit.redundancy:
                break
            # A wrong model misses every record, so judge this one by the scatter of the others if that is wider.
            limit = chdtri(fit.redundancy - without.redundancy, level) * max(1, without.chi_square / without.redundancy)
            if fit.chi_square - without.chi_square <= limit:
                break
            used, fit = rest, without
        return used, fit

    def _disturbances(self, cycle: Cycle) -> tuple[np.ndarray, np.ndarray]:
        """Reconcile this cycle's readings at the stored parameters."""
        fit, model = self._present, self._problems.case.model
        wanted = view_of(model).disturbances
        if not wanted:
            return np.zeros(0), np.zeros((0, 0))
        given = dict(zip(model.parameters, self.parameters.tolist(), strict=True))
        p, bounds = fit.apply({**known_inputs(self._problems), **given})
        solution, disturbances = fit.fit(cycle.readings, p, bounds=bounds), fit.quantities(wanted)
        return disturbances.values(solution), fit.linearize(solution).covariance(disturbances.jacobians(solution)[0])
