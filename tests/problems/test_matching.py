import numpy as np
import pytest
from scipy import sparse

from rto.problems.matching import matched_rows


@pytest.mark.parametrize("shape", [(30, 30), (20, 35), (35, 20), (1, 1)])
def test_matching_is_as_large_as_the_rank_of_random_values(shape):
    rng = np.random.default_rng(0)
    for _ in range(10):
        values = rng.normal(size=shape) * (rng.random(shape) < 0.06)
        rows = matched_rows(sparse.csr_array(values))
        paired = np.flatnonzero(rows >= 0)
        assert values[rows[paired], paired].all()
        assert len(set(rows[paired])) == len(paired) == np.linalg.matrix_rank(values)
