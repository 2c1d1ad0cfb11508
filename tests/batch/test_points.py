import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rto
from rto.batch.hilbert_order import walking_order
from rto.batch.plan import Plan


def test_a_grid_has_every_combination_with_the_last_name_fastest():
    points = rto.grid({"a": [1.5, 2.5], "design": ["x", "y", "z"], "held": 7, "seed": range(2)})
    expected = itertools.product([1.5, 2.5], "xyz", [7], range(2))
    assert list(points.itertuples(index=False, name=None)) == list(expected)


@pytest.mark.parametrize("method", ["latin-hypercube", "sobol"])
def test_even_samples_put_one_point_in_each_slice(method):
    points = rto.sample({"a": (10, 74), "b": stats.norm(3, 2), "design": ["x", "y"]}, 64, method=method)
    assert sorted(points.a.astype(int)) == list(range(10, 74))
    assert sorted((64 * stats.norm(3, 2).cdf(points.b)).astype(int)) == list(range(64))
    assert (points.design == "x").sum() == 32


@pytest.mark.parametrize("method", ["random", "latin-hypercube", "sobol"])
def test_a_seed_fixes_a_sample(method):
    first, again, other = (rto.sample({"a": (0, 1), "b": (0, 1)}, 500, method=method, seed=s) for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert stats.kstest(first.a, "uniform").pvalue > 0.01
    assert abs(first.a.corr(first.b)) < 0.15


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rto.grid({}), "dict by name"),
        (lambda: rto.grid({"a": []}), "a has no values"),
        (lambda: rto.grid(dict.fromkeys("abc", range(10_000))), "more than"),
        (lambda: rto.sample({"a": (2, 1)}, 5), "range of a"),
        (lambda: rto.sample({"a": (0, 1)}, 0), "whole number"),
        (lambda: rto.sample({"a": (0, 1)}, 5, method="sobel"), "Did you mean 'sobol'"),
    ],
)
def test_bad_designs_are_refused(make, message):
    with pytest.raises(rto.InputError, match=message):
        make()


@pytest.mark.parametrize("axes", [1, 2, 3, 4])
def test_a_shuffled_grid_is_walked_from_neighbour_to_neighbour(axes):
    cells = np.random.default_rng(0).permutation(np.array(list(itertools.product(range(8), repeat=axes))))
    order = walking_order(cells * 1000.0 ** np.arange(axes))
    assert sorted(order) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[order], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize(("count", "most"), [(1, 10), (9, 1), (1000, 7), (5000, 4096)])
def test_chunks_hold_every_point_once(count, most):
    plan = Plan.of(pd.DataFrame(np.random.default_rng(0).random((count, 30))), most)
    chunks = dict(plan.chunks(()))
    assert list(chunks) == list(range(plan.count))
    assert sorted(np.concatenate(list(chunks.values()))) == list(range(count))
    assert max(map(len, chunks.values())) <= most


@pytest.mark.parametrize("points", [rto.grid({"a": [1, 2, 3]}), rto.sample({"a": [1, 2, 3]}, 3)])
def test_points_can_be_edited(points):
    points.loc[0, "a"] = 7
    assert points.a[0] == 7
