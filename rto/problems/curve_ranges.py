"""Whether a solution uses each of its curves within that curve's points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from solvers.compile.piecewise import LookUp
from solvers.errors import Notice, listing

_ROUND_OFF = 1e-6  # Of a curve's span.


def outside_curves(uses: Sequence[LookUp], arguments: np.ndarray) -> list[Notice]:
    """A warning that names each use whose argument lies beyond the table."""
    beyond = [
        f"{use.where} at {argument:.6g} (its points run from {use.first:g} to {use.last:g})"
        for use, argument in zip(uses, arguments.tolist(), strict=True)
        if max(use.first - argument, argument - use.last) > _ROUND_OFF * (use.last - use.first)
    ]
    words = f"A curve is used outside its points, as a straight line: in {listing(beyond)}. Add points, or a limit."
    return [Notice("outside-curve", words)] if beyond else []
