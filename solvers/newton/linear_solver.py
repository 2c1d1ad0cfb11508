"""Newton's linear system: condensed, in machine code, or else whole, by pivoting in Python."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.machine import llvm
from solvers.machine.layout import Floats, in_python
from solvers.machine.record import Record
from solvers.newton.active_set import DUAL_SHIFT, Bounds
from solvers.newton.condensed_kkt import CondensedSystem, condenses
from solvers.newton.conditions import Conditions
from solvers.newton.sparse_kkt import SparseSystem


class LinearSolver(Record):
    """Attributes:
    can_condense: whether there is a `condensed` system.
    pivots: whether the whole system is in use. It copes with more, and is far slower.
    step: after `solve`, the scaled step, which is to be subtracted.
    bounds: those that `kkt` was loaded with.
    """

    kkt: Conditions
    condensed: CondensedSystem
    pivots: bool
    step: Floats
    shift: float
    is_definite: bool

    def __init__(self, nlp: Nlp, kkt: Conditions) -> None:
        super().__init__()
        self._nlp, self.kkt, self.step = nlp, kkt, np.zeros(len(kkt.y))
        self.bounds: Bounds | None = None
        # Run by Python, the loops of the condensed system would take many times as long as SuperLU.
        self.can_condense = llvm.is_available() and condenses(nlp)
        if self.can_condense:
            self.condensed = CondensedSystem(kkt)

    def factor(self, shift: float) -> bool:
        """With `shift` added to the curvature. Returns whether that is positive wherever the point is free to move."""
        if not self.pivots:
            return self.condensed.factor(shift)
        self.shift = shift
        self._factor_whole()
        return self.is_definite

    def solve(self) -> None:
        if self.pivots:
            self._solve_whole()
        else:
            self.condensed.solve(self.kkt.residual, self.step)

    def softness(self) -> float:
        """How far a step misses the linearized constraints, for a unit step in their multipliers."""
        return DUAL_SHIFT if self.pivots else 1.0 / self.condensed.penalty

    def meets_constraints(self) -> bool:
        """Whether the step meets the linearized constraints."""
        largest = 0.0
        for item in range(self.kkt.n, len(self.step)):
            largest = max(largest, abs(self.step[item]))
        return self.pivots or largest * self.softness() < 1e-12

    def stiffen(self, factor: float) -> None:
        """Multiply the penalty on the constraints, if there is one, from the next factors until `relax`."""
        if not self.pivots:
            self.condensed.stiffen(factor)

    def relax(self) -> None:
        if not self.pivots:
            self.condensed.wanted = self.condensed.usual

    def release(self) -> None:
        """Free the memory of the whole system's factors."""
        vars(self).pop("_whole", None)

    @cached_property
    def _whole(self) -> SparseSystem:
        return SparseSystem(self._nlp)

    @in_python
    def _factor_whole(self) -> None:
        assert self.bounds is not None
        with np.errstate(all="ignore"):
            self._whole.load(self.kkt.y, self.kkt.p, self.bounds.active_set(self.kkt.side))
            self.is_definite = self._whole.factor(self.shift)

    @in_python
    def _solve_whole(self) -> None:
        with np.errstate(all="ignore"):
            self.step[:] = self._whole.solve(self.kkt.residual)
