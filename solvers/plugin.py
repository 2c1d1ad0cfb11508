"""The solver as a Pyomo plugin: `SolverFactory("rto")`.

Importing this module registers it, and is quick: the numerics load on the first solve.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt.base.solvers import SolverFactory

from solvers.errors import InputError, unknown

Options = Mapping[str, Any] | str | None

_IPOPTS = ("ipopt", "ipopt_v2", "ipopt-watertap", "cyipopt-watertap")
# Keywords of Pyomo's other solvers that concern files, or ask for what happens here anyway.
_WITHOUT_EFFECT = {
    *("keepfiles", "symbolic_solver_labels", "export_nonlinear_variables", "file_determinism", "io_options"),
    *("linear_presolve", "scale_model", "skip_trivial_constraints", "writer_config"),
    *("report_timing", "suffixes", "warmstart", "raise_exception_on_nonoptimal_result"),
}


@SolverFactory.register("rto", doc="Ipopt with exact derivatives, automatic scaling and verified optimality")
class PyomoSolver:
    """Solves a Pyomo block in place. `options` go to Ipopt."""

    name = "rto"
    _like_ipopt = False

    def __init__(self, options: Options = None, **_: Any) -> None:
        self.options = Bunch(**_as_dict(options))
        # IDAES configures the NL writer of whatever solver it is given. We write no file.
        self.config = Bunch(writer_config={})

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("pyomo-rto").split(".") if part.isdigit())

    def set_options(self, options: Options) -> None:
        self.options.update(_as_dict(options))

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
        options: Options = None,
        solver_options: Options = None,
        options_string: str | None = None,
        timelimit: float | None = None,
        logfile: str | os.PathLike[str] | None = None,
        **others: Any,
    ) -> Any:
        """Solve, and return Pyomo's `SolverResults`. The model's values change only if the solve succeeds.

        Args:
            model: a model, or any block of one.
            tee: print Ipopt's log.
            load_solutions: if False, the solution stays in the results, for `model.solutions.load_from`.
            options, solver_options, options_string: Ipopt's options, for this call alone.
            timelimit: seconds for each run of Ipopt.
            logfile: where to write the log of Ipopt's last run.
        """
        from solvers.in_place import solve_in_place

        for keyword in others.keys() - _WITHOUT_EFFECT:
            raise unknown("keyword", keyword, ["tee", "load_solutions", "options", "timelimit", "logfile"])
        settings = {"print_level": 5} if tee else {}
        for given in (self.options, options, solver_options, options_string):
            settings |= _as_dict(given)
        if timelimit:
            settings |= _as_dict({"max_wall_time": timelimit})
        if logfile:
            settings |= _as_dict({"output_file": os.fspath(logfile), "file_print_level": 5})
        return solve_in_place(model, settings, load_solutions, self._like_ipopt)


class _IpoptStandIn(PyomoSolver):
    """Where the scaling alone would choose the answer, it takes the modeller's, as Ipopt's executable does."""

    _like_ipopt = True


@contextmanager
def as_ipopt() -> Iterator[None]:
    """Within this block, IDAES and WaterTAP scripts run as written, with none of their binaries.

    Whatever asks Pyomo for "ipopt", "ipopt_v2" or "ipopt-watertap" gets the rto solver. Cubic equations of state and
    Helmholtz fluids such as IAPWS-95 can be built, and go on working afterwards. Scalers and diagnostics get their
    Jacobians, and `SequentialDecomposition` its tear streams.
    """
    # These register the solvers' names, and must not do so later.
    import_module("pyomo.environ")
    with suppress(ImportError):
        import_module("watertap_solvers")

    from solvers.stand_ins.hooks import own_jacobians, own_tears, supply_libraries

    supply_libraries()
    replaced = {
        name: (SolverFactory.get_class(name), SolverFactory.doc(name)) for name in _IPOPTS if name in SolverFactory
    }
    try:
        for name in replaced:
            _register(name, _IpoptStandIn, SolverFactory.doc("rto"))
        with own_jacobians(), own_tears():
            yield
    finally:
        for name, (solver, doc) in replaced.items():
            _register(name, solver, doc)


def _register(name: str, solver: Any, doc: str) -> None:
    SolverFactory.unregister(name)
    SolverFactory.register(name, doc)(solver)


def _as_dict(options: Options) -> dict[str, Any]:
    if not isinstance(options, str):
        return dict((options or {}).items())
    pairs = [pair.partition("=") for pair in shlex.split(options)]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f'Write options as "tol=1e-6 max_iter=50"; got {options!r}.')
    return {name: value for name, _, value in pairs}
