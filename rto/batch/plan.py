"""Cut the points into chunks, in a way that depends on neither the workers nor the order in which chunks finish."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rto.batch.hilbert_order import walking_order

_CHUNKS_IN_A_BLOCK = 32
# A short sweep is cut into about this many chunks, so that workers can share it; but a start is worth a few points.
_SHARES, _FEWEST_POINTS = 16, 8


@dataclass(frozen=True)
class Plan:
    """Consecutive rows form a block, which is ordered and cut up on its own. So no step needs more than one block.

    Attributes:
        size: the number of points in a chunk.
    """

    points: pd.DataFrame
    size: int

    @classmethod
    def of(cls, points: pd.DataFrame, most_points: int) -> Plan:
        return cls(points, min(most_points, max(_FEWEST_POINTS, -(-len(points) // _SHARES))))

    @property
    def count(self) -> int:
        """The number of chunks."""
        return -(-len(self.points) // self.size)

    def blocks(self) -> Iterator[tuple[slice, range]]:
        """Each block's rows, and the numbers of its chunks."""
        for first in range(0, self.count, _CHUNKS_IN_A_BLOCK):
            last = min(first + _CHUNKS_IN_A_BLOCK, self.count)
            yield slice(first * self.size, last * self.size), range(first, last)

    def chunks(self, done: Container[int]) -> Iterator[tuple[int, np.ndarray]]:
        """The number and rows of each chunk that is still to do."""
        for rows, numbers in self.blocks():
            if left := [number for number in numbers if number not in done]:
                block = self.points.iloc[rows]
                order = rows.start + (walking_order(_coordinates(block)) if self.size > 1 else np.arange(len(block)))
                for number in left:
                    start = (number - numbers.start) * self.size
                    yield number, order[start : start + self.size]


def _coordinates(points: pd.DataFrame) -> np.ndarray:
    columns = [
        column.to_numpy(dtype=float, na_value=0.0) if pd.api.types.is_numeric_dtype(column) else column.factorize()[0]
        for _, column in points.items()
    ]
    return np.nan_to_num(np.array(columns, dtype=float).T, posinf=0.0, neginf=0.0)
