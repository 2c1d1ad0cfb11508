"""The solver as a Pyomo plugin: `SolverFactory("rto")`.

Importing this module registers it, and is quick: the numerics load on the first solve.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt.base.solvers import SolverFactory


@SolverFactory.register("rto", doc="Ipopt with exact derivatives, automatic scaling and verified optimality")
class PyomoSolver:
    """Solves a Pyomo block in place. `options` go to Ipopt."""

    name = "rto"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def __enter__(self) -> PyomoSolver:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        **_: Any,
    ) -> Any:
        """Solve, and return Pyomo's `SolverResults`. The model's values change only if the solve succeeds."""
        from solvers.in_place import solve_in_place

        settings = {**self.options, **(options or {}), **({"print_level": 5} if tee else {})}
        return solve_in_place(model, settings, load_solutions)
