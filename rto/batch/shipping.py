"""Send a study to a worker, and keep it compiled there."""

from __future__ import annotations

import pickle
import site
import sys
import sysconfig
import threading
import zlib
from types import ModuleType

import cloudpickle
import pandas as pd
import pyarrow as pa

from rto.batch.study import Study
from rto.model.pickling import dumps
from solvers.errors import InputError

# Workers have these, even where they are installed from a working copy.
_INSTALLED = {"rto", "solvers", "flowsheets", "pyomo", "idaes"}
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages())
_KEPT = 4  # Studies in a worker, which several clients may share.

_studies: dict[str, Study] = {}
_lock = threading.Lock()


def pack(study: Study, *, with_modules: bool = False) -> bytes:
    """The study as bytes. What the user's script or notebook defines goes with it, and on request their own modules."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in registered] if with_modules else []
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return zlib.compress(dumps(study), 1)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise InputError(
            f"The study cannot be sent to workers: {error}. Open files, locks and compiled problems cannot "
            "travel: make them inside the function or stage that uses them, or use one worker."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def run_chunk(key: str, packed: bytes, points: pd.DataFrame) -> pa.Table:
    """What a worker does. Its threads take turns, because a compiled study and Ipopt both hold state."""
    with _lock:
        _studies[key] = _studies.pop(key) if key in _studies else pickle.loads(zlib.decompress(packed))
        if len(_studies) > _KEPT:
            del _studies[next(iter(_studies))]
        return _studies[key].run(points)


def is_installed(module: str) -> bool:
    """Whether a module can be expected on another machine. The user's script and its neighbours cannot."""
    if module.partition(".")[0] in _INSTALLED:
        return True
    if module == "__main__" or module not in sys.modules:
        return False
    file = getattr(sys.modules[module], "__dict__", {}).get("__file__") or ""
    return not file.endswith(".py") or file.startswith(_LIBRARIES) or "site-packages" in file


def _own_modules() -> list[ModuleType]:
    named = [
        module for name, module in list(sys.modules.items()) if type(module) is ModuleType and module.__name__ == name
    ]
    return [module for module in named if module.__name__ != "__main__" and not is_installed(module.__name__)]
