import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.linalg import sparse_product

SIZE, COUNT = 900, 200


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(sparse_product, "_STRETCH", 50)


def problem(reach, pieces=1):
    """A shuffled matrix that needs pivoting, whose entries lie within `reach` of the diagonal; and sparse sides."""
    rng, size = np.random.default_rng(0), SIZE // pieces
    rows = np.repeat(np.arange(size), 4)
    columns = (rows + rng.integers(-reach, reach + 1, len(rows))).clip(0, size - 1)
    piece = sparse.csr_array((rng.normal(size=len(rows)), (rows, columns)), (size, size)) + 4 * sparse.eye_array(size)
    matrix = sparse.block_diag([piece] * pieces, format="csr")[rng.permutation(SIZE)][:, rng.permutation(SIZE)]
    left, right = (sparse.random_array((n, SIZE), density=2 / SIZE, rng=rng, format="csr") for n in (COUNT + 30, COUNT))
    return splu(matrix.tocsc()), left, right.T, left @ np.linalg.solve(matrix.toarray(), right.T.toarray())


@pytest.mark.parametrize("pieces", [1, 9])
def test_stretches_give_the_dense_product(pieces):
    *given, expected = problem(reach=3, pieces=pieces)
    assert sparse_product._by_stretches(*given) == pytest.approx(expected, abs=1e-11)


def test_a_matrix_with_too_many_links_takes_plain_back_solves(monkeypatch):
    monkeypatch.setattr(sparse_product, "_STRETCH", 300)
    *given, expected = problem(reach=SIZE)
    assert sparse_product._by_stretches(*given) is None
    assert sparse_product.inverse_between(*given) == pytest.approx(expected, abs=1e-11)


def test_an_inaccurate_product_is_not_used(monkeypatch):
    *given, expected = problem(reach=3)
    exact = sparse_product.spsolve_triangular
    monkeypatch.setattr(sparse_product, "spsolve_triangular", lambda *system: exact(*system) * (1 + 1e-6))
    assert sparse_product.inverse_between(*given) == pytest.approx(expected, abs=1e-11)
