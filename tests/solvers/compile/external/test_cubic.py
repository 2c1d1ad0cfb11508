"""The roots of cubics, against roots that the test chose and against implicit differentiation."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from solvers.compile.external.cubic import cube_root, highest_root, lowest_root

X = ca.SX.sym("x", 3)
ROOTS = ca.Function("roots", [X], [ca.vertcat(lowest_root(*ca.vertsplit(X)), highest_root(*ca.vertsplit(X)))])


def test_three_real_roots_of_any_sizes():
    draw = np.random.default_rng(0)
    for roots in 10 ** draw.uniform(-11, 1, (300, 3)) * draw.choice([1, 1, 1, -1], (300, 3)):
        assert ROOTS(np.poly(roots)[1:]).nonzeros() == approx([roots.min(), roots.max()], rel=1e-9, abs=0)


def test_one_real_root_is_both_lowest_and_highest():
    for real, middle, spread in 10 ** np.random.default_rng(0).uniform([-8, -3, -3], 0.5, (300, 3)):
        cubic = np.poly([real, middle + 1j * spread, middle - 1j * spread])
        assert ROOTS(cubic[1:]).nonzeros() == approx([real, real], rel=1e-8, abs=0)


def test_a_triple_root():
    assert ROOTS([-3, 3, -1]).nonzeros() == [1, 1]


@pytest.mark.parametrize(("root", "z"), [(lowest_root, 0.004), (highest_root, 0.95)])
def test_derivatives_are_those_of_the_implicit_function(root, z):
    cubic = np.poly([0.004, 0.03, 0.95])
    hessian, gradient = ca.Function("f", [X], ca.hessian(root(*ca.vertsplit(X)), X))(cubic[1:])
    slope, curvature = (np.polyval(np.polyder(cubic, order), z) for order in (1, 2))
    first = -np.array([z**2, z, 1]) / slope
    mixed = np.outer([2 * z, 1, 0], first)
    assert gradient.full().ravel() == approx(first)
    assert hessian.full() == approx(-(curvature * np.outer(first, first) + mixed + mixed.T) / slope)


def test_the_cube_root_of_a_negative_number():
    assert float(cube_root(-27.0)) == approx(-3)
