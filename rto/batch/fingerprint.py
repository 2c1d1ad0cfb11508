"""What stored work was computed from, so that it is resumed only with the same."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from rto.batch.digest import Digest
from rto.batch.outside import Outside
from solvers.errors import Notice, listing


class Fingerprint:
    """A code for each setting, now.

    Args:
        settings: all that the results depend on, by a name for messages.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = {name.strip("_").replace("_", " "): value for name, value in settings.items()}
        self._digests = {name: Digest(value) for name, value in self._settings.items()}
        self.codes = {name: found.code for name, found in self._digests.items()}
        self.has_own_code = any(found.has_own_code for found in self._digests.values())

    def to_data(self) -> dict[str, Any]:
        """For JSON."""
        variables = {name: found for name in self._digests if (found := self._variables(name))}
        return {"settings": self.codes, "variables": variables, "libraries": self._libraries()}

    def afterwards(self) -> dict[str, str]:
        """The codes that the work itself has changed, as when a function logs its calls or fills a cache."""
        own = [name for name, found in self._digests.items() if found.has_own_code]
        now = {name: Digest(self._settings[name]).code for name in own}
        return {name: code for name, code in now.items() if code != self.codes[name]}

    def changes(self, stored: Mapping[str, Any], outside: Outside) -> list[str]:
        """In words, what differs from stored work: from how that began, and from how it left things."""
        began, left = stored["settings"], stored.get("afterwards", {})
        changed = [
            name for name in self.codes | began if self.codes.get(name, "") not in (began.get(name), left.get(name))
        ]
        return [*(self._detailed(name, stored) for name in changed), *(f"the file {p}" for p in outside.changed())]

    def doubts(self, stored: Mapping[str, Any], outside: Outside) -> list[Notice]:
        """Warnings of what may differ from stored work, though `changes` finds nothing."""
        opaque = sorted(set().union(*(found.opaque for found in self._digests.values())))
        found = []
        if unknown := [*stored.get("unrecorded", ()), *opaque, *outside.unknown()]:
            found.append(cannot_tell(unknown))
        then, now = stored.get("libraries", {}), self._libraries()
        if others := [
            f"{name} {then[name]} (now {now[name]})" for name in now if then.get(name, now[name]) != now[name]
        ]:
            found.append(Notice("other-versions", f"The stored part was computed with {listing(others)}."))
        return found

    def _detailed(self, name: str, stored: Mapping[str, Any]) -> str:
        then, now = stored.get("variables", {}).get(name, {}), self._variables(name) if name in self._digests else {}
        differing = [variable for variable in now if then.get(variable, now[variable]) != now[variable]]
        return f"{name} ({listing(differing, 4)})" if differing else name

    def _variables(self, name: str) -> dict[str, str]:
        return {str(variable): code for variable, (_, code) in self._digests[name].variables.items()}

    def _libraries(self) -> dict[str, str]:
        named = {name: number for found in self._digests.values() for name, number in found.libraries.items()}
        return {"pyomo-rto": version("pyomo-rto"), **named}


def cannot_tell(unknown: list[str]) -> Notice:
    words = (
        f"Resumed, but there is no telling whether these have changed since the stored part: {listing(unknown)}. "
        "If they have, start afresh."
    )
    return Notice("unverified-resume", words)
