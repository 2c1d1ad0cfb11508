"""A flowsheet with dynamics, as ordinary differential equations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component
from rto.problems.matching import matched_rows
from rto.problems.program import Program
from solvers.errors import InputError, SolveError, listing
from solvers.solution import Solution

_TOLERANCE = 1e-8


class Dynamics(Program):
    """With the states given, the equations determine their rates and everything else. The states come first in p.

    Args:
        flowsheet: with its `dynamics=`. Without any, this is its steady state.
        setpoints: the flowsheet's own, in the order in which they will be given.
    """

    def __init__(self, flowsheet: Flowsheet, setpoints: Sequence[Component] = ()) -> None:
        view = view_of(flowsheet)
        own = set(map(id, view.setpoints))
        if others := [view.names.of(c) for c in setpoints if id(c) not in own]:
            raise InputError(
                f"The design holds {listing(others)}, but the plant can be followed in time only from its own "
                f"setpoints ({listing(flowsheet.setpoints)})."
            )
        super().__init__(flowsheet, view.equations(), free=view.rates, fixed=view.states)
        self.states = [self.names.of(state) for state in view.states]
        self.order, self.setpoints = len(self.states), list(setpoints)
        self.setpoint_rows = np.array([self.rows(setpoint)[0] for setpoint in setpoints], dtype=int)
        lower, upper = self.nlp.bounds(self.nlp.p)[:, self.nlp.n :]
        self._equations = np.flatnonzero(lower == upper)
        self._require_index_one()

    def at(self, p: np.ndarray, states: np.ndarray) -> Solution:
        """The instant at which the states have these values. The rates come first in its x."""
        p = p.copy()
        p[: self.order] = states
        return self.solver.solve(p)

    def advance(self, p: np.ndarray, states: np.ndarray, duration: float) -> np.ndarray:
        """The states after this time, with the inputs held as they are in p."""
        if not self.order:
            return states
        size = np.maximum(np.abs(states), np.nan_to_num(np.abs(self.nlp.p[: self.order])))
        path = solve_ivp(
            lambda _, now: self.at(p, now).y[: self.order],
            (0.0, duration),
            states,
            method="LSODA",
            rtol=_TOLERANCE,
            atol=_TOLERANCE * np.where(size > 0, size, 1.0),
        )
        if not path.success:
            raise SolveError(f"No solution: the dynamics could not be integrated past t = {path.t[-1]:.6g}.")
        return path.y[:, -1]

    def slopes(self, instant: Solution, of: Sequence[Component], columns: np.ndarray) -> np.ndarray:
        """The derivatives of these quantities in these entries of p, as the rest follows the equations."""
        rows, x, p = self.nlp.rows, instant.x, instant.p
        in_x = rows.jacobian(x, p).toarray()[self._equations]
        in_p = rows.parameter_jacobian(x, p).toarray()[np.ix_(self._equations, columns)]
        # Rates and states differ by many orders of magnitude, so balance the matrix before solving.
        row_size = np.maximum(np.abs(in_x).max(axis=1, keepdims=True), 1e-300)
        column_size = np.maximum(np.abs(in_x / row_size).max(axis=0), 1e-300)
        moves = np.linalg.lstsq(in_x / row_size / column_size, -in_p / row_size)[0] / column_size[:, None]
        through_x, direct = self.quantities(of).jacobians(instant)
        return through_x @ moves + direct.toarray()[:, columns]

    def _require_index_one(self) -> None:
        pattern = self.nlp.rows.jacobian
        incidence = csr_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), pattern.shape)
        matched = matched_rows(incidence[self._equations])
        if loose := [self.nlp.item_name(j) for j in np.flatnonzero(matched < 0).tolist()]:
            raise InputError(
                f"With the states ({listing(self.states)}) given, no equation is left to determine {listing(loose)}. "
                "Each derivative must appear in an equation, and no equation may tie the states to each other."
            )
