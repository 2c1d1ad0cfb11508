import ctypes
import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from solvers.compile import machine_kernel, recall, shapes
from solvers.compile.kernel import Interpreter, Kernel
from solvers.compile.machine_kernel import MachineKernel

OPERATIONS = sorted(
    {*machine_kernel._BINARY, *machine_kernel._UNARY, *machine_kernel._LIBRARY, *machine_kernel._SPELLED_OUT}
    - {ca.OP_ASSIGN}
)
OF_TWO = {*machine_kernel._BINARY, *(k for k, (_, count) in machine_kernel._LIBRARY.items() if count == 2)}
OF_TWO |= {k for k, text in machine_kernel._SPELLED_OUT.items() if "%b" in text}
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -2.5,
    3.0,
    710.0,
    5e-324,
    1e-308,
    1.7e308,
    -1.7e308,
    math.inf,
    -math.inf,
    math.nan,
]


def apply(operation, a, b):
    return ca.SX.binary(operation, a, b) if operation in OF_TWO else ca.SX.unary(operation, a)


def assert_same_bits(kernel, points, lanes):
    """Machine code against the interpreter. Any NaN counts as any other, and C leaves the sign of min(0, -0) open."""
    points = np.resize(points, (-(-len(points) // lanes) * lanes, kernel.width))
    interpreter, code = Interpreter(kernel.function, len(points)), kernel.machine_code(lanes)
    interpreter.inputs[:] = points.ravel()
    interpreter.run()
    run, work, found = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code.address), np.zeros((code.size, lanes)), []
    for block in points.reshape(-1, lanes, kernel.width):
        work[: kernel.width] = block.T
        run(work.ctypes.data)
        found.append(work[kernel.width : kernel.width + len(kernel.rows)].T.ravel().copy())
    ours, theirs = (
        np.where(np.isnan(a), np.nan, a + 0.0).view(np.int64) for a in (np.ravel(found), interpreter.outputs)
    )
    np.testing.assert_array_equal(ours, theirs)


def awkward_points(width):
    rng = np.random.default_rng(0)
    pairs = np.array([(a, b) for a in SPECIAL for b in SPECIAL])
    wide = rng.normal(size=(200, width)) * 10.0 ** rng.integers(-30, 30, (200, width))
    return np.vstack([np.tile(pairs, width)[:, :width], rng.normal(size=(200, width)), wide])


@pytest.mark.parametrize("lanes", [1, 4])
def test_every_operation_on_zeros_infinities_and_nan(lanes):
    x = ca.SX.sym("x", 2)
    kernel = Kernel(x, ca.vertcat(x[0] ** 2.5, *(apply(operation, x[0], x[1]) for operation in OPERATIONS)))
    used = set(map(kernel.function.instruction_id, range(kernel.function.n_instructions())))
    assert used >= set(OPERATIONS) - {ca.OP_TWICE}  # Some versions of CasADi multiply by two instead.
    assert_same_bits(kernel, awkward_points(2), lanes)


@pytest.mark.parametrize("lanes", [1, 4])
def test_every_function_that_a_model_may_use_compiles_with_its_derivatives(lanes):
    x = ca.SX.sym("x", 2)
    a, b = x[0], x[1]
    terms = [function(a * b) for function in (*shapes._FUNCTIONS.values(), *shapes._STEPS.values())]
    terms += [a**b, a**2.5, ca.if_else(a < b, a / b, b), ca.fmax(a, b), ca.fmin(a, b), (a == b) * a, (a <= b) * b]
    results = [ca.vec(part) for term in terms for part in (term, *ca.hessian(term, x))]
    assert_same_bits(Kernel(x, ca.vertcat(*results)), awkward_points(2), lanes)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99)), min_size=5, max_size=60),
    st.lists(st.floats() | st.sampled_from(SPECIAL), min_size=26, max_size=26),
    st.sampled_from([1, 4]),
)
def test_random_formulas_give_the_same_bits(steps, numbers, lanes):
    x = ca.SX.sym("x", 3)
    nodes = [*ca.vertsplit(x), *map(ca.SX, numbers[:2])]
    for operation, i, j in steps:
        nodes.append(apply(operation, nodes[i % len(nodes)], nodes[j % len(nodes)]))
    assert_same_bits(Kernel(x, ca.vertcat(*nodes)), np.reshape(numbers[2:], (-1, 3)), lanes)


@pytest.mark.parametrize("lanes", [1, 4])
def test_values_cross_pieces_and_subroutines(lanes, monkeypatch):
    monkeypatch.setattr(machine_kernel, "_PIECE", 7)
    x = ca.SX.sym("x", 3)
    inner = ca.Function("inner", [x], [ca.vertcat(ca.exp(x[0]) * x[1], x[2] - 2)], {"never_inline": True})
    outer = ca.Function("outer", [x], [ca.sumsqr(inner(x) * inner(2 * x))], {"never_inline": True})
    formula = ca.sin(outer(x)) * x[1] + inner(x / 3)[1]
    assert_same_bits(Kernel(x, ca.vertcat(formula, ca.gradient(formula, x))), awkward_points(3), lanes)


@pytest.mark.parametrize("lanes", [1, 4])
def test_recalled_results_are_those_of_their_own_inputs(lanes, monkeypatch):
    monkeypatch.setattr(recall, "_BITS", 3)  # So that calls often meet in one place.
    x = ca.SX.sym("x", 2)
    inner = ca.Function("inner", [x], [1 / x[0] + ca.cos(x[1])], {"never_inline": True})
    outer = ca.Function("outer", [x], [ca.vertcat(inner(x), x[1] + 1)], {"never_inline": True})
    points = np.vstack([np.zeros((4, 2)), np.random.default_rng(0).choice([0.0, -0.0, 1.0, 2.5], (400, 2))])
    assert_same_bits(Kernel(x, outer(x)), points, lanes)


def test_what_is_not_listed_is_left_to_the_interpreter():
    x = ca.SX.sym("x")
    assert Kernel(x, ca.erfinv(x)).machine_code(1) is None
    with pytest.raises(machine_kernel.UnsupportedError):
        MachineKernel(Kernel(x, x).function.map(2))
