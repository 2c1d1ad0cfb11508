"""Newton's method on the KKT conditions of an active set, from a nearby solution. This is machine code.

Most steps are chord steps, on the factors that the last solve left (Kelley 2003, section 1.4). The factors are renewed
when those gain too slowly, and always for the last step, which shows that the curvature is positive at the answer. The
active set changes on the way, as `solvers.newton.switching` describes. From too far away, it soon gives up.
"""

from __future__ import annotations

import math

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.machine import llvm
from solvers.machine.layout import Floats
from solvers.machine.record import Record, entry
from solvers.newton.condensed_kkt import length
from solvers.newton.conditions import Conditions
from solvers.newton.linear_solver import LinearSolver
from solvers.newton.quick_certificate import QuickCertificate
from solvers.newton.switching import FEASIBLE, HELD, WHOLE, Switching

_TOLERANCE = 1e-6  # On the scaled residual and on the last step, which is still taken: the error left is far smaller.
_MAX_STEPS = 40
_MAX_RETREATS = 3  # Needing to halve more steps than this means that the start is too far away.
_MAX_STALLS = 3  # Steps that are short but miss the constraints.
_MAX_REFINEMENTS = 3
_GROWTH = 10.0  # Newton's path is seldom monotone, but a violation that grows by more than this is a step too long.
_STALE = 0.25  # Old factors serve while each step is shorter than this share of the one before.
_SMALL = 120  # With fewer unknowns, new factors cost so little that old ones are not worth using.
_MISSED = 0.05  # A step that leaves this share of the violation comes from too soft a matrix.
_CONFLICT = 1e7  # No real step in the multipliers is this long.
_SHIFTS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4)  # Curvature to add where there is too little.
_LONGEST = 0.5  # Of a step that rests on added curvature.
_SETTLED = 1e-2  # Steps this short give multipliers and violations good enough to change the active set on.
_LEEWAY = 1e-6  # How far past a bound a step may lead: an absent phase lies closer to zero than a step is accurate.
_NEGLIGIBLE = 1e-15  # Of an unknown's scale.

# How a correction ends. A point that has converged, but that the quick certificate refuses, needs the full one.
FAILED, CONVERGED, CERTIFIED, _GO_ON = range(4)


class Corrector(Record):
    """Write the start and the parameters into `kkt`, `correct`, and read the answer there.

    Attributes:
        certifies: whether it uses the quick certificate. Without machine code, the full one is quicker.
        steps: how many Newton steps the last correction took.
        has_switched: whether it changed the active set.
        is_factored: whether the factors belong to the present active set, and showed positive curvature.
        is_fresh: whether they were also made at the point that the present step starts from.
        last: where that step starts from.
        reach, last_error: its length in the variables, and the error where it starts.
        allowed: the violation beyond which it is too long.
        has_stepped: whether a whole step has been taken on this active set. Until then multipliers mean little.
        is_settled, is_due: whether steps are short enough to judge the active set by; and whether to do so now.
        points, answers: for `correct_each`, a p and room for a y at each point.
    """

    kkt: Conditions
    linear: LinearSolver
    switching: Switching
    certificate: QuickCertificate
    certifies: bool
    steps: int
    has_switched: bool
    is_factored: bool
    is_fresh: bool
    last: Floats
    reach: float
    last_error: float
    allowed: float
    has_stepped: bool
    is_settled: bool
    is_due: bool
    retreats: int
    stalls: int
    shifts: Floats
    points: Floats
    answers: Floats

    def __init__(self, nlp: Nlp, kkt: Conditions) -> None:
        super().__init__()
        self.kkt = kkt
        self.linear, self.switching = LinearSolver(nlp, kkt), Switching(nlp, kkt)
        self.certificate, self.certifies = QuickCertificate(kkt), llvm.is_available()
        self.last, self.shifts = np.zeros(len(kkt.y)), np.array(_SHIFTS)

    @entry
    def correct(self) -> int:
        self.kkt.pin()
        self.linear.relax()
        self.steps, self.retreats, self.stalls, self.has_switched = 0, 0, 0, False
        self.allowed, self.reach = math.inf, math.inf
        self.has_stepped, self.is_settled, self.is_due = False, False, False
        verdict = _GO_ON
        while verdict == _GO_ON and self.steps < _MAX_STEPS:
            self.steps += 1
            verdict = self._iterate()
        if verdict != CERTIFIED and verdict != CONVERGED:
            self.is_factored = False
            return FAILED
        return verdict

    @entry
    def correct_each(self) -> int:
        """Solve point after point, up to the first that fails or changes the active set. Returns its number."""
        p, y = self.kkt.p, self.kkt.y
        point = 0
        while point * len(y) < len(self.answers):
            for k in range(len(p)):
                p[k] = self.points[point * len(p) + k]
            if self.correct() != CERTIFIED or self.has_switched:
                break
            for k in range(len(y)):
                self.answers[point * len(y) + k] = y[k]
            point += 1
        return point

    @entry
    def calibrate(self) -> bool:
        """Whether condensed steps are good enough at the solution that `kkt` holds."""
        self.kkt.pin()
        self.is_factored = False
        return self.linear.condensed.calibrate()

    def _iterate(self) -> int:
        kkt = self.kkt
        kkt.evaluate()
        is_due, self.is_due = self.is_due, False
        if is_due and kkt.violation < self.allowed and self._switch():
            kkt.evaluate()
        if not (kkt.violation < self.allowed and kkt.error < math.inf):
            return self._retreat()
        if not (self._find_chord_step() or self._find_newton_step()):
            return FAILED
        self.reach, self.last_error = length(self.linear.step, 0, kkt.n), kkt.error
        if self._is_conflict():
            self._start_afresh(math.inf)
            return _GO_ON if self.switching.resolve_conflict(self.linear.step) else FAILED

        is_last = self.is_fresh and self.reach < _TOLERANCE and kkt.error < _TOLERANCE
        if is_last and not self.linear.meets_constraints():
            is_last, self.stalls = False, self.stalls + 1
            if self.stalls > _MAX_STALLS:
                return FAILED
        was_settled = self.is_settled
        self.is_settled = self.has_stepped and self.reach < _SETTLED and kkt.violation < _SETTLED
        self._step(1.0 if self.is_factored or self.reach < _LONGEST else _LONGEST / self.reach)
        self.allowed = _GROWTH * kkt.violation + (0.1 if self.steps > 1 else 1.0)

        outcome = self.switching.stop_at_bound(self.last, FEASIBLE if is_last else _LEEWAY, self._is_hurried())
        self.has_stepped = outcome == WHOLE
        if outcome == HELD:
            self._start_afresh(max(self.allowed, 1.0))
        elif outcome == WHOLE and is_last:
            return self._finish()
        self.is_due = outcome == WHOLE and self.is_settled and (self.is_fresh or not was_settled)
        return _GO_ON

    def _retreat(self) -> int:
        self.retreats += 1
        if self.steps == 1 or self.retreats > _MAX_RETREATS:
            return FAILED
        for item in range(len(self.last)):
            if self.kkt.scale[item] != 0.0:
                self.kkt.y[item] = 0.5 * (self.kkt.y[item] + self.last[item])
        return _GO_ON

    def _find_chord_step(self) -> bool:
        """Whether the old factors gain fast, and the point is not yet ready for its last step."""
        self.is_fresh = False
        if not self.is_factored or len(self.last) < _SMALL:
            return False
        if self.kkt.error < _TOLERANCE and self.reach * self.kkt.error < _TOLERANCE * self.last_error:
            return False  # Steps shrink as the error does, so this one would be short enough.
        self.linear.solve()
        reach = length(self.linear.step, 0, self.kkt.n)
        return reach < _STALE * self.reach and max(reach, self.kkt.error) > _TOLERANCE

    def _find_newton_step(self) -> bool:
        kkt, linear = self.kkt, self.linear
        kkt.differentiate()
        self.is_factored = linear.factor(0.0)
        self.is_fresh = self.is_factored
        # A stationary point without positive curvature is a saddle, or flat, and no step leads away from it.
        if not self.is_factored and (kkt.error < _TOLERANCE or not self._factor_with_added_curvature()):
            return False
        linear.solve()
        missed = length(linear.step, 0, len(linear.step)) * linear.softness()
        if kkt.violation > _TOLERANCE and missed > _MISSED * kkt.violation:
            linear.stiffen(100.0)
        elif kkt.violation < _SETTLED * _SETTLED and length(linear.step, 0, kkt.n) > _STALE * self.reach:
            linear.stiffen(0.1)  # Round-off hides the curvature.
        return True

    def _factor_with_added_curvature(self) -> bool:
        for shift in self.shifts:  # noqa: SIM110  Machine code has no generators.
            if self.linear.factor(shift):
                return True
        return False

    def _is_conflict(self) -> bool:
        """Whether the multipliers run away, as they do when the held constraints contradict each other."""
        kkt, step = self.kkt, self.linear.step
        most = min(_CONFLICT * (1.0 + kkt.error), max(1e-5, 0.1 * kkt.violation) / self.linear.softness())
        return not length(step, 0, len(step)) < most and self.switching.holds_inequality()

    def _step(self, share: float) -> None:
        y, scale, step = self.kkt.y, self.kkt.scale, self.linear.step
        self.last[:] = y
        for item in range(len(y) if self.kkt.has_objective else self.kkt.n):
            y[item] -= share * step[item] * scale[item]

    def _switch(self) -> bool:
        """Change the active set, if the point calls for it."""
        if not (
            self.switching.hold_violated(self._is_hurried()) or self.switching.release_unpushed(self._is_hurried())
        ):
            return False
        self._start_afresh(math.inf)  # A constraint that is now held may be far from met.
        return True

    def _start_afresh(self, allowed: float) -> None:
        self.allowed, self.reach, self.has_stepped = allowed, math.inf, False
        self.is_factored, self.has_switched = False, True

    def _is_hurried(self) -> bool:
        return 2 * self.steps < _MAX_STEPS

    def _finish(self) -> int:
        """Test the very point that is returned. A trace component may need a few more steps to get its own digits."""
        kkt, y = self.kkt, self.kkt.y
        for refinement in range(_MAX_REFINEMENTS + 1):
            if refinement > 0:
                self.linear.solve()
                self._step(1.0)
            for item in range(len(y)):
                if refinement == _MAX_REFINEMENTS and abs(y[item]) < _NEGLIGIBLE * kkt.scale[item]:
                    y[item] = 0.0
                if item < kkt.n:
                    y[item] = min(max(y[item], kkt.lower[item]), kkt.upper[item])
            kkt.evaluate()
            if not kkt.error < _TOLERANCE:
                return FAILED
            is_exact = self.certifies and self.certificate.meets_active_set()
            if is_exact or not self.certifies:
                break
        if self._switch():
            return _GO_ON
        return CERTIFIED if is_exact and self.certificate.meets_free_constraints() else CONVERGED
