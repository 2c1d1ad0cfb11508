"""Settings that make a short command quicker. They affect the whole process, so only the command makes them."""

from __future__ import annotations

import atexit
import gc
import sys
from importlib import import_module

from pyomo.common import dependencies


def tune_process() -> None:
    # Imports and Pyomo models are millions of objects that never become garbage, and each collection visits them all.
    gc.set_threshold(1_000_000, 20, 20)
    atexit.register(gc.freeze)
    # Pyomo hooks these imports, to load scipy.stats and pyplot too. It still loads those if it comes to need them.
    hooks = getattr(getattr(dependencies, "DeferredImportCallbackFinder", None), "_callbacks", {})
    for library in ("scipy", "matplotlib"):
        hooks.pop(library, None)


def import_units() -> None:
    """Import Pint without Dask, which it would load only in case a quantity holds one of Dask's arrays."""
    if "dask" not in sys.modules:
        sys.modules["dask"] = None  # type: ignore[assignment]  # Python's mark of a module that is not to be found.
        try:
            import_module("pint")
        finally:
            del sys.modules["dask"]
