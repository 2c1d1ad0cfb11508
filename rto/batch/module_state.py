"""Give a worker the values that the user's modules hold in the script.

A worker imports those modules afresh, and so lacks whatever the script did to them, such as `economics.PRICE = 25`. We
send each variable that the study reads. The worker takes only those that differ from its own, so that a model which a
module builds keeps the classes and rules that pickling would strip.
"""

from __future__ import annotations

import pickle
import sys
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from types import FunctionType
from typing import Any

from rto.batch.digest import Digest, Variable
from rto.model.pickling import dumps
from solvers.errors import InputError


@dataclass(frozen=True)
class ModuleState:
    """Attributes:
    codes: of each variable's value in the script.
    values: those that can be pickled, together, by variable.
    """

    codes: dict[Variable, str]
    values: bytes

    @classmethod
    def of(cls, found: Digest) -> ModuleState:
        variables = {variable: pair for variable, pair in found.variables.items() if _is_imported(variable)}
        values = {variable: value for variable, (value, _) in variables.items() if _can_travel(value)}
        return cls({variable: code for variable, (_, code) in variables.items()}, dumps(values))

    def apply(self) -> None:
        """On a worker: make the modules hold what they do in the script, or raise."""
        if not (differing := [variable for variable in self.codes if self._differs(variable)]):
            return
        values = pickle.loads(self.values)
        for variable in differing:
            if variable not in values:
                raise InputError(
                    f"{variable} differs between the script and a fresh import of its module, and cannot be sent to "
                    "workers. Make it inside the function that uses it, or use one worker."
                )
            setattr(_owner(variable), variable.path[-1], values[variable])
        # A function travels by its name, and so arrives as the file has it now.
        if edited := [str(v) for v in differing if _is_code(values[v]) and self._differs(v)]:
            raise InputError(
                f"The file of {edited[0]} has been edited since the script imported it, so workers would run other "
                "code. Restart Python, or reload that module."
            )

    def _differs(self, variable: Variable) -> bool:
        held = vars(_owner(variable))
        name = variable.path[-1]
        return name not in held or Digest(held[name], follow=False).code != self.codes[variable]


def _owner(variable: Variable) -> Any:
    return reduce(getattr, variable.path[:-1], import_module(variable.module))


def _is_imported(variable: Variable) -> bool:
    """Whether a worker gets this by importing a file. All else is pickled with its values."""
    module = sys.modules.get(variable.module)
    has_file = variable.module != "__main__" and getattr(module, "__spec__", None) is not None
    return has_file and "<locals>" not in variable.path


def _is_code(value: Any) -> bool:
    return isinstance(value, FunctionType | type | staticmethod | classmethod) or hasattr(value, "__wrapped__")


def _can_travel(value: Any) -> bool:
    try:
        dumps(value)
    except Exception:  # Pickling can raise anything.
        return False
    return True
