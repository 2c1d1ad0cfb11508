"""Follow an optimum to new parameters with the corrector, and compile its kernels once that will pay."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from solvers.compile.matrix import Part, compile_if_repaid, evaluator_of
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling
from solvers.machine.record import load
from solvers.newton.active_set import ActiveSet
from solvers.newton.conditions import Conditions
from solvers.newton.corrector import CERTIFIED, FAILED, Corrector

_MAX_STAGES = 6
_CREDIT = 5  # Condensed steps are given up after failing this often in a row where pivoted ones succeed.
_FORESIGHT = 5  # A problem that has been solved n times is expected to be solved this many times n more.
_PROOF = 10  # Solves that must come, of those announced, before the rest are believed.

# y, its active set, and whether it has passed the certificate already.
Found = tuple[np.ndarray, ActiveSet, bool] | None


def load_corrector() -> None:
    """Loading it takes as long as dozens of solves, and the first time after installing, as thousands."""
    load(Corrector, Part)


class WarmStart:
    """Attributes:
    steps: how many Newton steps the last call took.
    evaluator: what runs the corrector's kernels.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self.steps, self.evaluator = nlp, 0, "interpreter"
        self._loaded: ActiveSet | None = None
        self._reached: np.ndarray | None = None  # The parameters of the last success.
        self._calibrated: Scaling | None = None
        self._pivots = False
        self._credit = self._solves = self._next_review = self._announced = 0

    def expect(self, solves: int) -> None:
        """Say how many solves are coming, which is then no longer guessed from how many there have been."""
        self._announced, self._next_review = self._solves + solves, self._solves + _PROOF

    def follow(self, y: np.ndarray, active: ActiveSet, old: np.ndarray, new: np.ndarray) -> Found:
        """The optimum for the `new` parameters, from the one for the `old`, by the quickest steps."""
        self.steps = 0
        self._count(1)
        with self._nlp.rows.point.lock:
            condenses = self._condenses(y, active, old)
            if old is not self._reached:  # Factors from an unrelated solve would make the last digits depend on it.
                self._loaded = None
            found = self._correct(y, active, new, not condenses)
        if found and condenses:
            self._credit = _CREDIT
        return found

    def persist(self, y: np.ndarray, active: ActiveSet, old: np.ndarray, new: np.ndarray) -> Found:
        """After `follow` has failed from here: try pivoted steps, and then take the way in stages."""
        with self._nlp.rows.point.lock:
            condenses = self._condenses(y, active, old)
            if condenses and (found := self._correct(y, active, new, pivots=True)):
                self._credit -= 1
                return found
            done, stride = 0.0, 0.5
            for _ in range(0 if np.array_equal(old, new, equal_nan=True) else _MAX_STAGES):
                share = min(done + stride, 1.0)
                found = self._correct(y, active, new if share == 1 else old + share * (new - old), not condenses)
                if found is None:
                    stride = (share - done) / 2
                elif share == 1:
                    return found
                else:
                    (y, active, _), done, stride = found, share, 1.5 * stride
        return None

    def follow_each(self, y: np.ndarray, active: ActiveSet, old: np.ndarray, ps: np.ndarray, ys: np.ndarray) -> int:
        """Fill lines of `ys` with the certified optima for those of `ps`, each from the one before.

        It stops short of the first that would change the active set or needs more care, and returns how many it filled.
        """
        with self._nlp.rows.point.lock:
            if self.evaluator == "interpreter" or not self._condenses(y, active, old):
                return 0
            self._loaded = None
            corrector = self._load(y, active, old, pivots=False)
            corrector.points, corrector.answers = ps, ys
            self._loaded = None
            count = corrector.correct_each()
        self._count(count)
        return count

    def _count(self, solves: int) -> None:
        """Now and then, compile the kernels if the solves that are still to come will repay that."""
        self._solves += solves
        if self._solves < self._next_review or self.evaluator == "machine code":
            return
        self._next_review = self._solves + self._solves // 4
        # Earlier solves count towards an announcement, since what has been run again may well be run once more.
        expected = self._announced if self._solves <= self._announced else _FORESIGHT * self._solves
        with self._nlp.rows.point.lock:
            uses = self._kkt.evaluations_in_a_solve()
            compile_if_repaid([(matrix, expected * count) for matrix, count in uses])
            self.evaluator = evaluator_of([matrix for matrix, _ in uses])

    def _correct(self, y: np.ndarray, active: ActiveSet, p: np.ndarray, pivots: bool) -> Found:
        corrector = self._load(y, active, p, pivots)
        self._loaded = None  # Unless it succeeds, the sides may be anything.
        verdict = corrector.correct()
        self.steps += corrector.steps
        if verdict == FAILED:
            return None
        self._reached = p
        self._loaded = active.bounds.active_set(self._kkt.side) if corrector.has_switched else active
        return self._kkt.y.copy(), self._loaded, verdict == CERTIFIED

    def _load(self, y: np.ndarray, active: ActiveSet, p: np.ndarray, pivots: bool) -> Corrector:
        corrector, kkt = self._corrector, self._kkt
        if pivots != self._pivots:
            corrector.linear.release()
            corrector.linear.pivots, self._pivots, self._loaded = pivots, pivots, None
        if active is not self._loaded:
            corrector.is_factored &= active.shares_matrix(self._loaded)
            kkt.load(active)
            corrector.linear.bounds, self._loaded = active.bounds, active
        kkt.y[:], kkt.p[:] = y, p
        return corrector

    def _condenses(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> bool:
        """Whether condensed steps are good enough under this solution's scaling."""
        if self._calibrated is not active.bounds.scaling:
            is_good = self._corrector.linear.can_condense and self._load(y, active, p, pivots=False).calibrate()
            self._calibrated, self._credit = active.bounds.scaling, _CREDIT if is_good else 0
        return self._credit > 0

    @cached_property
    def _kkt(self) -> Conditions:
        return Conditions(self._nlp)

    @cached_property
    def _corrector(self) -> Corrector:
        return Corrector(self._nlp, self._kkt)
