"""Follow an optimum to new parameters, by the quickest kind of Newton step that works."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling
from solvers.newton.active_set import ActiveSet
from solvers.newton.chord_newton import ChordNewton
from solvers.newton.condensed_kkt import CondensedSystem, condenses
from solvers.newton.corrector import Corrector
from solvers.newton.dense_kkt import DenseSystem
from solvers.newton.dense_newton import DenseNewton
from solvers.newton.sparse_kkt import SparseSystem

_DENSE_BELOW = 120  # KKT unknowns.
_MAX_STAGES = 6
OFTEN = 1000  # Compiling the chord steps takes about as long as they save in this many re-solves.
_CREDIT = 5  # Condensed steps are given up after failing this often in a row where exact ones succeed.

Found = tuple[np.ndarray, ActiveSet] | None


class WarmStart:
    """Attributes:
    exact: the corrector whose linear algebra pivots. It copes with most, and is the slowest.
    steps: how many Newton steps the last call took.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._small = nlp, nlp.n > 0 and nlp.n + nlp.m < _DENSE_BELOW
        self.exact = Corrector(DenseSystem(nlp) if self._small else SparseSystem(nlp))
        self.steps = 0
        self._calibrated: Scaling | None = None
        self._credit, self._count, self._penalty = 0, 0, 0.0

    def follow(self, y: np.ndarray, active: ActiveSet, old: np.ndarray, new: np.ndarray) -> Found:
        """The optimum for the `new` parameters, from the one for the `old`, by the quickest steps."""
        self.steps = 0
        if self._small:
            return self._dense_first(y, active, new)
        if not self._is_calibrated(y, active, old):
            return self._by_exact(y, active, new)
        self._count += 1
        if self._count > OFTEN and self._nlp.rows.is_fused:
            settled = self._chord.run(y, active, new, self._penalty)
            self.steps += self._chord.steps
            if settled is not None:
                return settled, active
        if found := self._by_condensed(y, active, new):
            self._credit = _CREDIT
        return found

    def persist(self, y: np.ndarray, active: ActiveSet, old: np.ndarray, new: np.ndarray) -> Found:
        """After `follow` has failed from here: try exact steps, and then take the way in stages."""
        quick = not self._small and self._is_calibrated(y, active, old)
        if quick and (found := self._by_exact(y, active, new)):
            self._credit -= 1
            return found
        correct = self._dense_first if self._small else self._by_condensed if quick else self._by_exact
        done, stride = 0.0, 0.5
        for _ in range(0 if np.array_equal(old, new, equal_nan=True) else _MAX_STAGES):
            share = min(done + stride, 1.0)
            found = correct(y, active, new if share == 1 else old + share * (new - old))
            if found is None:
                stride = (share - done) / 2
            elif share == 1:
                return found
            else:
                (y, active), done, stride = found, share, 1.5 * stride
        return None

    def _dense_first(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Found:
        dense = self._dense
        solved = dense.run(y, active, p)
        self.steps += dense.steps
        return (dense.y.copy(), active) if solved else self._by_exact(dense.y, active, p)

    def _by_exact(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Found:
        return self._by(self.exact, y, active, p)

    def _by_condensed(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Found:
        assert self._condensed
        return self._by(self._condensed, y, active, p)

    def _by(self, corrector: Corrector, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Found:
        with np.errstate(all="ignore"):
            found = corrector.correct(y, active, p)
        self.steps += corrector.steps
        return found

    def _is_calibrated(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> bool:
        """Whether condensed steps are good enough under this solution's scaling."""
        if self._condensed and self._calibrated is not active.bounds.scaling:
            system = self._condensed.system
            assert isinstance(system, CondensedSystem)
            self._condensed.forget()
            self.exact.forget()
            system.load(y, p, active)
            self._calibrated, self._credit = active.bounds.scaling, _CREDIT if system.calibrate() else 0
            self._penalty = system.usual_penalty
        return self._credit > 0

    @cached_property
    def _dense(self) -> DenseNewton:
        assert isinstance(self.exact.system, DenseSystem)
        return DenseNewton(self.exact.system.conditions)

    @cached_property
    def _chord(self) -> ChordNewton:
        return ChordNewton(self._nlp)

    @cached_property
    def _condensed(self) -> Corrector | None:
        return Corrector(CondensedSystem(self._nlp)) if condenses(self._nlp) else None
