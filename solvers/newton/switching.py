"""When Newton's method changes its active set, and how. This is machine code.

One change at a time is safest. But a plant with more than a few to make needs them together, for as long as the
caller is `hurried`.
"""

from __future__ import annotations

import math

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.machine.layout import Floats, Ints
from solvers.machine.record import Record
from solvers.newton.active_set import FREE, LOWER, UPPER
from solvers.newton.conditions import Conditions

FEASIBLE = 1e-9  # How far past a bound a scaled value may lie, and not be held there.
_WEAK = 1e-10  # A bound with a smaller scaled multiplier is let go, so that the curvature is checked across it too.
_FEW = 2
_NEAR_ZERO = 0.02  # Of a variable's scale.
_APPROACH = 0.7  # A step that would take a variable to zero goes this share of the way there.

# What became of a step.
WHOLE, SHORTENED, HELD = range(3)


class Switching(Record):
    """Attributes:
    faults: by how much each item calls for a change.
    family: the indexed constraint that each constraint is a member of.
    worst_member: of each of those.
    """

    kkt: Conditions
    faults: Floats
    kept: Floats
    family: Ints
    worst_member: Ints

    def __init__(self, nlp: Nlp, kkt: Conditions) -> None:
        super().__init__()
        self.kkt, (self.faults, self.kept) = kkt, np.zeros((2, len(kkt.y)))
        parents = np.array([id(constraint.parent_component()) for constraint in nlp.constraints], dtype=np.uint64)
        families, family = np.unique(parents, return_inverse=True)
        self.family, self.worst_member = family.astype(np.int32), np.zeros(len(families), dtype=np.int32)

    def stop_at_bound(self, last: Floats, leeway: float, hurried: bool) -> int:
        """Cut the step from `last` short at the first bound that it crosses by more than this scaled leeway."""
        kkt, y = self.kkt, self.kkt.y
        crossed, first, share, reaches_zero = 0, 0, math.inf, False
        for item in range(kkt.n):
            if self._side_crossed(item, y[item], leeway) != FREE:
                inside = min(max(y[item], kkt.lower[item]), kkt.upper[item])
                own = 0.0 if y[item] == last[item] else (inside - last[item]) / (y[item] - last[item])
                crossed, reaches_zero = crossed + 1, reaches_zero or inside == 0.0
                if own < share:
                    first, share = item, own
        if crossed == 0:
            return WHOLE
        if crossed > _FEW and hurried and not reaches_zero:
            for item in range(kkt.n):
                if self._side_crossed(item, y[item], leeway) != FREE:
                    kkt.hold(item, self._side_crossed(item, y[item], leeway))
            return HELD
        side = self._side_crossed(first, y[first], leeway)
        # A flow or a fraction of zero wipes out the terms that it multiplies, so go there only when driven again.
        is_far = share > 0.0 and abs(last[first]) > _NEAR_ZERO * kkt.size[first]
        wary = is_far and (kkt.lower[first] if side == LOWER else kkt.upper[first]) == 0.0
        if 0.0 <= share < 1.0:
            for item in range(len(y)):
                y[item] = last[item] + share * (_APPROACH if wary else 1.0) * (y[item] - last[item])
        if wary:
            return SHORTENED
        kkt.hold(first, side)
        return HELD

    def hold_violated(self, hurried: bool) -> bool:
        """Returns whether any constraint was violated."""
        kkt, faults, n = self.kkt, self.faults, self.kkt.n
        kkt.complete_values()
        faults[:] = 0.0
        for item in range(n, len(faults)):
            if kkt.side[item] == FREE and self._side_crossed(item, kkt.raw[item], FEASIBLE) != FREE:
                faults[item] = max(kkt.lower[item] - kkt.raw[item], kkt.raw[item] - kkt.upper[item]) / kkt.size[item]
        if not self._keep_worst_faults(hurried):
            return False
        # The members of one constraint, such as a limit on every tray, are usually met by holding the worst.
        self.worst_member[:] = -1
        for item in range(n, len(faults)):
            rival = self.worst_member[self.family[item - n]]
            if faults[item] > (faults[rival] if rival >= 0 else 0.0):
                self.worst_member[self.family[item - n]] = item
        for item in self.worst_member:
            if item >= 0:
                kkt.hold(item, self._side_crossed(item, kkt.raw[item], FEASIBLE))
        return True

    def release_unpushed(self, hurried: bool) -> bool:
        """Let go of bounds whose multipliers have the wrong sign, or next to none. Returns whether there were any."""
        kkt, faults = self.kkt, self.faults
        for item in range(len(faults)):
            faults[item] = _WEAK - kkt.push(item) if kkt.is_held_inequality(item) else 0.0
        if not self._keep_worst_faults(hurried):
            return False
        for item in range(len(faults)):
            if faults[item] > 0.0:
                kkt.hold(item, FREE)
        return True

    def holds_inequality(self) -> bool:
        for item in range(len(self.faults)):  # noqa: SIM110  Machine code has no generators.
            if self.kkt.is_held_inequality(item):
                return True
        return False

    def resolve_conflict(self, step: Floats) -> bool:
        """Let go of the bound whose multiplier this runaway step drives to zero first. Returns whether there is one."""
        kkt, before = self.kkt, self.faults
        self.kept[:] = kkt.y
        for item in range(len(step)):
            before[item] = kkt.push(item)
            if item >= kkt.n:
                kkt.y[item] -= step[item] * kkt.scale[item]
        kkt.evaluate()
        steepest = 0.0
        for item in range(len(step)):
            if kkt.is_held_inequality(item):
                steepest = max(steepest, abs(before[item] - kkt.push(item)))
        first, soonest = -1, math.inf
        for item in range(len(step)):
            fall = before[item] - kkt.push(item)
            if kkt.is_held_inequality(item) and fall > 1e-6 * steepest and before[item] / fall < soonest:
                first, soonest = item, before[item] / fall
        kkt.y[:] = self.kept
        if first >= 0:
            kkt.hold(first, FREE)
        return first >= 0

    def _side_crossed(self, item: int, value: float, leeway: float) -> int:
        room = leeway * self.kkt.size[item]
        if value < self.kkt.lower[item] - room:
            return LOWER
        return UPPER if value > self.kkt.upper[item] + room else FREE

    def _keep_worst_faults(self, hurried: bool) -> bool:
        """Clear all faults but the worst, unless they are to be mended together. Returns whether there are any."""
        faults, count, worst, largest = self.faults, 0, 0, 0.0
        for item in range(len(faults)):
            count += faults[item] > 0.0
            if faults[item] > largest:
                worst, largest = item, faults[item]
        if count > 1 and not (count > _FEW and hurried):
            faults[:] = 0.0
            faults[worst] = largest
        return count > 0
