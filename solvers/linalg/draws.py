"""Random vectors with which to probe a matrix. They are the same in every run."""

from __future__ import annotations

from functools import lru_cache

import numpy as np


@lru_cache(16)
def normal_draws(length: int, count: int) -> np.ndarray:
    """A few columns of standard normal numbers. They are shared, and cannot be written to."""
    draws = np.random.default_rng(0).normal(size=(length, count))
    draws.flags.writeable = False
    return draws
