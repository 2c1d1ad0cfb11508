"""What an endless run has learned, in one file that is replaced in every cycle.

The setpoints are not taken from it: a run goes on from the plant as it then is. So losing the file costs only what the
stages remember, and a run whose model or stages have changed starts without it.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rto.report.files import write_text
from solvers.errors import InputError

FORMAT, VERSION = "pyomo-rto memory of an on-line run", 1


class Unusable(Exception):
    """Why a run cannot take up the stored memory."""


class Memory:
    """Args:
    identity: by name, all that must be the same for the memory to hold.

    Attributes:
        cycles: how many had run when it was stored.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self.path, self._identity, self.cycles = folder / "memory.json", identity, 0

    def read(self) -> Any:
        """The encoded memory, or None if none is stored."""
        if not self.path.exists():
            return None
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            if stored["format"] != FORMAT or stored["version"] > VERSION:
                raise InputError(f"{self.path} is from a newer pyomo-rto. Upgrade it, or choose another folder.")
            self.cycles, memory = int(stored["cycles"]), stored["memory"]
            changed = [name for name, value in self._identity.items() if stored["identity"][name] != value]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            raise Unusable(f"{self.path.name} is damaged") from None
        if changed:
            raise Unusable(f"the {' and the '.join(changed)} changed")
        return memory

    def write(self, cycles: int, memory: Any) -> None:
        stored = {"format": FORMAT, "version": VERSION, "cycles": cycles, "identity": self._identity, "memory": memory}
        write_text(json.dumps(stored, allow_nan=False) + "\n", self.path)
