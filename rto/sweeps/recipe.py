"""Send a compiled problem to a worker, as what it takes to compile it again."""

from __future__ import annotations

from typing import Any

import numpy as np

from rto.model.flowsheet import Flowsheet, view_of
from solvers.compile.nlp import Nlp
from solvers.errors import InputError
from solvers.solver import Solver


class Recipe:
    """Pickles as the Pyomo parts of a solver's problem, and unpickles as that solver, compiled again."""

    def __init__(self, flowsheet: Flowsheet, solver: Solver) -> None:
        self._flowsheet, self._solver = flowsheet, solver

    def __reduce__(self) -> tuple[Any, ...]:
        nlp, options = self._solver.nlp, self._solver.options
        parts = {
            "sign": nlp.sign,
            "free": nlp.variables,
            "fixed": nlp.parameters,
            "name": view_of(self._flowsheet).names.of,
        }
        return _recompile, (nlp.constraints, nlp.objective, parts, options, nlp.x, nlp.p, _probe(nlp))


def _recompile(constraints: Any, objective: Any, parts: Any, options: Any, x: Any, p: Any, probe: Any) -> Solver:
    nlp = Nlp(constraints, objective, **parts)
    if same := (nlp.x.shape, nlp.p.shape) == (x.shape, p.shape):
        # The block may hold other values by now than when the problem was built.
        nlp.x, nlp.p = x.copy(), p.copy()
    if not (same and np.allclose(_probe(nlp), probe, rtol=1e-8, atol=1e-8, equal_nan=True)):
        raise InputError("The model's equations or bounds have changed since the problem was built. Build it again.")
    return Solver(nlp, options)


def _probe(nlp: Nlp) -> np.ndarray:
    """The bounds, and the rows at a point where they are unlikely to vanish."""
    x = np.nan_to_num(nlp.x, nan=1.0) * np.linspace(0.99, 0.98, nlp.n) + 1e-3
    return np.concatenate([nlp.rows.values.vector(x, nlp.p), nlp.bounds(nlp.p).ravel()])
