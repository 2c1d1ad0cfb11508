import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.linalg.selected_inversion import inverse_entries


@pytest.mark.parametrize("seed", range(3))
def test_any_entries_match_the_dense_inverse(seed):
    random = np.random.default_rng(seed)
    # Entries of one size cancel exactly, which leaves holes in the factors; the zero block forces pivoting.
    A = sparse.csr_array(np.sign(sparse.random(120, 300, 0.01, random_state=random).toarray()) + 4 * np.eye(120, 300))
    matrix = sparse.block_array([[sparse.eye_array(300), A.T], [A, None]], format="csc")
    rows, columns = np.hstack([np.tile(np.arange(420), (2, 1)), random.integers(420, size=(2, 50))])
    expected = np.linalg.inv(matrix.toarray())[rows, columns]
    assert inverse_entries(splu(matrix), rows, columns) == pytest.approx(expected, abs=1e-12)
