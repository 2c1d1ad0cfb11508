"""Real-time optimization of process plants: write a flowsheet once, and use it in every study."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

import solvers.plugin as _  # noqa: F401  Registers SolverFactory("rto").

if _TYPE_CHECKING:
    from rto._api import *  # noqa: F403
else:
    # The names load on first use, which keeps `import rto` and `rto --help` quick.
    def __getattr__(name: str) -> object:
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'rto' has no attribute {name!r}")
        api = _import_module("rto._api")
        globals().update({public: getattr(api, public) for public in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'rto' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return _import_module("rto._api").__all__
