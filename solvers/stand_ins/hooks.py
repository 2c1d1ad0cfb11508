"""Every private name of IDAES and Pyomo that we set, so that their models run without IDAES's binaries."""

# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from pyomo.core.base.external import AMPLExternalFunction
from pyomo.network import SequentialDecomposition
from pyomo.opt import SolverFactory

from solvers.compile.external.calls import is_built_in
from solvers.stand_ins.functions import BuiltInFunction
from solvers.stand_ins.jacobian import BlockJacobian
from solvers.stand_ins.tears import best_tears

# IDAES is told that this is where each missing library is. It only asks that the file exists.
_NO_LIBRARY = __file__
_LIBRARY_PATHS = {
    "idaes.models.properties.general_helmholtz.helmholtz_functions": "_flib",
    "idaes.models.properties.modular_properties.eos.ceos_common": "cubic_so_path",
}
_JACOBIAN_USERS = ("idaes.core.scaling.util", "idaes.core.util.scaling")
_PYNUMERO = {"PyomoNLP": BlockJacobian, "AmplInterface": SimpleNamespace(available=lambda: True)}


@cache
def supply_libraries() -> None:
    """Stand in for IDAES's libraries of external functions, where they are missing and a model would fail.

    This is never undone, because IDAES builds a property when it is first named, which may be much later.
    """
    for module, name in _LIBRARY_PATHS.items():
        if _hook(import_module(module), name) is None:
            setattr(import_module(module), name, _NO_LIBRARY)
    functions: Any = import_module("idaes.core.util.functions")
    find_library = _hook(functions, "find_library")
    functions.find_library = lambda name: find_library(name) or _NO_LIBRARY

    initialize, evaluate = _hook(AMPLExternalFunction, "__init__"), _hook(AMPLExternalFunction, "_evaluate")

    def initialized(self: Any, *args: Any, library: str | None = None, **options: Any) -> None:
        initialize(self, *args, library=None if library == _NO_LIBRARY else library, **options)
        if self._library is None and is_built_in(self):
            self.__class__ = BuiltInFunction

    def evaluated(self: Any, args: Sequence[Any], fixed: Any, fgh: int) -> tuple[float, Any, Any]:
        """For functions that were made before this hook was set, as a heat exchanger's cube root may be."""
        stands_in = self._library is None and is_built_in(self)
        return (BuiltInFunction._evaluate if stands_in else evaluate)(self, args, fixed, fgh)

    AMPLExternalFunction.__init__, AMPLExternalFunction._evaluate = initialized, evaluated


def own_jacobians() -> AbstractContextManager[None]:
    """Within this block IDAES gets our Jacobians. Even if PyNumero is there, it cannot load our functions."""
    return _replaced(
        [(import_module(user), name, ours) for user in _JACOBIAN_USERS for name, ours in _PYNUMERO.items()]
    )


def own_tears() -> AbstractContextManager[None]:
    """Within this block we choose a recycle's tear streams, if the solver that is named for that is missing."""
    original = _hook(SequentialDecomposition, "select_tear_mip")

    def select(self: Any, graph: Any, solver: str, *more: Any, **options: Any) -> list[int]:
        if SolverFactory(solver).available(exception_flag=False):
            return original(self, graph, solver, *more, **options)
        return best_tears(self.cycle_edge_matrix(graph)[0])

    return _replaced([(SequentialDecomposition, "select_tear_mip", select)])


@contextmanager
def _replaced(changes: Sequence[tuple[Any, str, Any]]) -> Iterator[None]:
    """For this block, set each module's or class's name to a new value."""
    originals = [(owner, name, _hook(owner, name)) for owner, name, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        yield
    finally:
        for original in originals:
            setattr(*original)


def _hook(owner: Any, name: str) -> Any:
    """What a module or class now holds under a name that we rely on."""
    if not hasattr(owner, name):
        raise RuntimeError(
            f"rto.as_ipopt() relies on {owner.__name__}.{name}, which this version of IDAES or Pyomo does not have. "
            "Upgrade pyomo-rto, or install idaes-pse 2.13 and Pyomo 6.11."
        )
    return getattr(owner, name)
