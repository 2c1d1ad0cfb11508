"""The test that a point must pass to be called a solution.

For the problem

    minimize f(x)  subject to  lower <= v(x) <= upper,  where v = (x, g(x)) are the *items*,

a point is a strict local optimum if, with some items *held* at a bound (Nocedal and Wright 2006, chapter 12):

1. the held items are on their bounds, and the Lagrangian f + z'v is stationary;
2. every other item is within its bounds;
3. the multiplier z of every held inequality pushes against its bound;
4. the Lagrangian's curvature is positive in every direction that the held items leave free.

The functions below test the first three. The last is read from the pivots of whichever factorization took the step.
They take NumPy arrays or CasADi symbols, so that compiled steps make the very same test.
"""

from __future__ import annotations

from typing import Any

# On the scaled residual and on the last step, which is still taken: the error left is far smaller.
TOLERANCE = 1e-6
# How far past a bound a scaled value may lie.
FEASIBLE = 1e-9
# A bound with a smaller scaled multiplier is let go, so that the curvature is checked across it too.
WEAK = 1e-10


def is_converged(distance: Any) -> Any:
    """Whether a scaled residual or Newton step of this length counts as zero."""
    return distance < TOLERANCE


def is_within(values: Any, floor: Any, ceiling: Any) -> Any:
    """Whether each free item is within its bounds, which `FEASIBLE` has widened."""
    return (floor <= values) * (values <= ceiling)


def is_pushed(pushes: Any) -> Any:
    """Whether each held inequality is needed, given its scaled multiplier, positive if of the right sign."""
    return pushes > WEAK
