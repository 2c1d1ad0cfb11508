"""Steady states with a shut line: its flow is on a bound, and its temperature or composition may be undetermined."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from rto.problems.program import Quantities
from solvers.errors import SensitivityError
from solvers.newton.active_set import Bounds
from solvers.sensitivity import Linearization, Partials
from solvers.solution import Solution

TRICKLE = 1e-6  # So far open, a line has a temperature again, and the rest of the plant is as it was.
_ROUND_OFF = 1e-9  # As a share of a variable's scale.


class _Undetermined(Linearization):
    """A steady state whose undetermined variables stay where they are, as they do in a line that nothing flows in."""

    def total_derivative(self, change: sparse.csc_array, partials: Partials, side: int = 0) -> np.ndarray:
        in_x, in_p = partials(self.solution)
        response = self.response(self.solution.active, *self.forcing(change))
        if response.conflict.any():
            raise SensitivityError(f"No sensitivity. {self.flat_message()}")
        return in_x @ response.step[: self.nlp.n] + (in_p @ change[: in_p.shape[1]]).toarray()


def unbounded(state: Solution) -> Linearization:
    """A simulated steady state, linearized as if no variable had bounds. Its equations alone determine it."""
    old = state.active.bounds
    values = np.where(old.lower == old.upper, old.values, [[-np.inf], [np.inf]])
    active = Bounds(old.n, values, old.scaling, old.override).active_set(np.zeros_like(state.active.side))
    # A held bound repeats an equation, which is all that may have kept the state from being strict.
    linear = Linearization(replace(state, active=active, strict=state.strict or bool(state.active.inequalities.size)))
    return _Undetermined(replace(linear.solution, strict=False)) if linear.is_flat else linear


def true_values(quantities: Quantities, state: Solution) -> np.ndarray:
    """The values of these quantities, with zero for each that is only round-off, as the flow in a shut line may be."""
    values = quantities.values(state)
    if not (small := np.abs(values) < _ROUND_OFF * np.abs(state.x).max(initial=0.0)).any():
        return values
    sizes = abs(quantities.jacobians(state)[0]) @ state.active.bounds.scaling.items[: state.nlp.n]
    return np.where(small & (np.abs(values) < _ROUND_OFF * sizes), 0.0, values)
