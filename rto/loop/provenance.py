"""What a stored run was computed from, beyond the settings that it shows, and whether that is still so."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from time import monotonic
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_potentially_variable

from rto.batch import recheck
from rto.batch.fingerprint import Fingerprint
from rto.batch.outside import Outside, watching
from rto.loop.link import Conditions
from rto.loop.record import Record
from rto.model.case import Case
from rto.model.flowsheet import view_of
from solvers.errors import Notice, listing

# A run uses none of these, except through the design and the scenario that it was given.
_UNUSED = ("model", "plant", "description", "designs", "scenarios")


class Provenance:
    """Args:
    case: as it was when the loop was built.
    parts: the stages and the plant, before they were prepared. None for a real plant: its record is history, and the
        code that links to it is expected to see other values from one day to the next.

    Attributes:
    is_unclear: whether a version 1 run has another hash. The case may have changed; or only the last digits of a solved
        start, or the way in which a limit is compiled.
    """

    def __init__(self, case: Case, parts: Sequence[object] | None, conditions: Conditions) -> None:
        settings: dict[str, Any] = {"model": case.model, "plant": case.plant}
        settings |= {name: value for name, value in vars(case).items() if name not in _UNUSED}
        settings["sensors"] = settings.pop("design")
        if parts is not None:
            settings |= {"stages": parts, "scenario": conditions.scenario, "overrides": conditions.overrides}
        self._case, self._fingerprint, self._outside = case, Fingerprint(settings), Outside()
        self._stored = self._fingerprint.to_data()
        self.is_simulated, self.is_unclear = parts is not None, False
        self._is_watched = self.is_simulated and self._fingerprint.has_own_code

    def watching(self) -> AbstractContextManager[None]:
        """Within this, the files that the user's stages and signals read are noted."""
        return watching(self._outside) if self._is_watched else nullcontext()

    def to_data(self, *, is_over: bool = False) -> dict[str, Any]:
        afterwards = {"afterwards": self._fingerprint.afterwards()} if is_over else {}
        return {**self._stored, **afterwards, "outside": self._outside.to_data()}

    def changes(self, head: Mapping[str, Any], about: Mapping[str, Any]) -> list[str]:
        """In words, what differs from a stored run."""
        if stored := head.get("provenance"):
            return self._fingerprint.changes(stored, Outside.from_data(stored["outside"]))
        # Version 1 kept only a hash of the sigmas and of the equations' values. Where that differs, `recheck` decides.
        old = head["about"]
        self.is_unclear = old["fingerprint"] != about["fingerprint"]
        can_go_on = not self.is_unclear or self.is_simulated or self._limits_are_read_anew()
        return [] if can_go_on and old["sign"] == about["sign"] else ["model or sensors"]

    def recheck(self, stored: Record, fresh: Record, advance: Callable[[int], None]) -> list[str]:
        """Run the stored cycles again, as many as there is time for. In words, what they show to have changed."""
        done, end = 0, monotonic() + recheck.SECONDS
        while done < stored.cycles and monotonic() < end:
            advance(count := min(max(done, 1), stored.cycles - done, 100))
            done += count
            if columns := recheck.differing(_figures(stored, done), _figures(fresh, done)):
                return [f"model or sensors (so that {listing(columns, 3)} would differ)"]
        for block in fresh.values():
            block.fill(np.nan)  # Only what is stored counts.
        self.is_unclear = done < stored.cycles
        return []

    def adopt(self, head: Mapping[str, Any]) -> list[Notice]:
        """Go on from a stored run that has no `changes`. Returns warnings of what could not be checked."""
        if stored := head.get("provenance"):
            self._stored = {key: value for key, value in stored.items() if key != "outside"}
            self._outside.add(Outside.from_data(stored["outside"]))
        else:
            self._stored["unrecorded"] = self._missed_by_version_1()
        return self._fingerprint.doubts(self._stored, self._outside)

    def _missed_by_version_1(self) -> list[str]:
        case = self._case
        missed = {
            "the sensors' units": any(sensor.units for sensor in case.sensors),
            "the aliases and windows": case.aliases or case.design.windows,
            "your own code": self._fingerprint.has_own_code,
            "the model": self.is_unclear,
        }
        return [words for words, applies in missed.items() if applies]

    def _limits_are_read_anew(self) -> bool:
        """Whether a limit is written against a fixed variable, which version 1 compiled, and so hashed, otherwise."""
        ranges = [sides for fs in (self._case.model, self._case.plant) for sides in view_of(fs).limit_ranges()]
        return any(is_potentially_variable(bound) for lower, _, upper in ranges for bound in (lower, upper))


def _figures(record: Record, cycles: int) -> dict[str, Any]:
    """All but the sides of limits, which version 1 moved about where one was a fixed variable."""
    numbers, _ = record.contents(0, cycles)
    return {name: column for name, column in numbers.items() if not name.startswith(("lower ", "value ", "upper "))}
