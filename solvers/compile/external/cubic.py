"""The cube root, and the real roots of z^3 + b z^2 + c z + d, which give a cubic equation of state's compressibility.

The closed form loses the two small roots of a gas at low pressure to round-off. So it gives only the root that stands
apart from the others, and those come from the quadratic that is left (Kahan 1986). If one root is real, it is both the
lowest and the highest.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from solvers.compile.external.taylor import frozen
from solvers.compile.types import Symbolic


def cube_root(x: Symbolic) -> Symbolic:
    return ca.sign(x) * ca.fabs(x) ** (1 / 3)


def lowest_root(b: Symbolic, c: Symbolic, d: Symbolic) -> Symbolic:
    return _root(ca.fmin, b, c, d)


def highest_root(b: Symbolic, c: Symbolic, d: Symbolic) -> Symbolic:
    return _root(ca.fmax, b, c, d)


def _root(choose: Callable[[Symbolic, Symbolic], Symbolic], b: Symbolic, c: Symbolic, d: Symbolic) -> Symbolic:
    first = _newton_step(_isolated_root(b, c, d), b, c, d)
    # The sum and product of the other two, by whichever division is stable.
    dominant = ca.fabs(first) ** 3 > ca.fabs(d)
    product = ca.if_else(dominant, -d / first, c + first * (b + first))
    total = ca.if_else(dominant, (c - product) / first, -b - first)
    discriminant = total**2 - 4 * product
    second = (total + ca.copysign(ca.sqrt(discriminant), total)) / 2
    root = ca.if_else(discriminant >= 0, choose(first, choose(second, product / second)), first)
    # From the root itself, each Newton step makes one more derivative exact.
    return _newton_step(_newton_step(frozen(root), b, c, d), b, c, d)


def _isolated_root(b: Symbolic, c: Symbolic, d: Symbolic) -> Symbolic:
    """The real root that is farthest from the others. With z = t - b / 3, the cubic is t^3 - 3 q t + 2 r."""
    q = b**2 / 9 - c / 3
    r = b**3 / 27 - b * c / 6 + d / 2
    viete = 2 * ca.sqrt(q) * ca.cos(ca.acos(ca.fmin(ca.fabs(r) / q**1.5, 1.0)) / 3)
    part = (ca.fabs(r) + ca.sqrt(r**2 - q**3)) ** (1 / 3)
    cardano = ca.if_else(part > 0, part + q / part, 0.0)
    return -ca.copysign(1.0, r) * ca.if_else(r**2 < q**3, viete, cardano) - b / 3


def _newton_step(z: Symbolic, b: Symbolic, c: Symbolic, d: Symbolic) -> Symbolic:
    slope = (3 * z + 2 * b) * z + c
    return z - (((z + b) * z + c) * z + d) / (slope + (slope == 0))
