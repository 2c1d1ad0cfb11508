"""Cut work on many dense columns, such as back-solves, into blocks that each fit a small workspace."""

from __future__ import annotations

_WORKSPACE = 4_000_000  # Numbers in one block.


def column_blocks(count: int, height: int) -> list[slice]:
    """Consecutive slices that cover `count` columns, each of which takes `height` numbers."""
    width = max(1, _WORKSPACE // max(height, 1))
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]
