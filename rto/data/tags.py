"""Which sensor each name in a source stands for."""

from __future__ import annotations

import re
from collections import Counter, defaultdict

from rto.data.column_names import fold, short_names
from solvers.errors import InputError, Notice, listing


class Tags:
    """Gives each spelling in a source its tag: a sensor's, or the first spelling seen if there are no sensors."""

    def __init__(self, wanted: list[str] | None) -> None:
        self.seen: dict[str, str | None] = {}
        self.warnings: list[Notice] = []
        self._open = wanted is None
        self._exact = set(wanted or ())
        self._folded = {fold(tag): tag for tag in wanted or ()}
        self._clashes = {name for name, count in Counter(map(fold, self._exact)).items() if count > 1}

    def __call__(self, name: str) -> str | None:
        if name not in self.seen:
            self.seen[name] = name if name in self._exact else self._match(name)
        return self.seen[name]

    @property
    def unwanted(self) -> list[str]:
        return [name for name, tag in self.seen.items() if name and tag is None]

    def shorten(self) -> bool:
        """If no name so far is a sensor's, match them without paths, suffixes and dashes. True if any did."""
        if any(self.seen.values()):
            return False
        sensors, names = defaultdict(list), defaultdict(list)
        for tag in self._exact:
            sensors[_bare(tag)].append(tag)
        for name in self.unwanted:
            tags = [tag for short in set(map(_bare, short_names(name))) for tag in sensors.get(short, ())]
            if len(tags) == 1:
                names[tags[0]].append(name)
        for tag, own in names.items():
            if len(set(map(fold, own))) > 1:
                raise InputError(f"The sensor {tag!r} could be any of {listing(own)}. Give it its full tag.")
            self.seen |= dict.fromkeys(own, tag)
        if names:
            pairs = listing((f"{own[0]} as {tag}" for tag, own in names.items()), 3)
            self.warnings.append(
                Notice("short-tags", f"Names were read without their paths, suffixes and dashes: {pairs}.")
            )
        return bool(names)

    def of_all(self, names: list[str]) -> list[str | None]:
        """The tag of each of a source's names, when they are all known at once."""
        tags = list(map(self, names))
        return list(map(self, names)) if self.shorten() else tags

    def _match(self, name: str) -> str | None:
        if fold(name) in self._clashes:
            raise InputError(f"{name!r} matches several sensors that differ only in case. Spell it as its sensor does.")
        return self._folded.setdefault(fold(name), name) if self._open and name else self._folded.get(fold(name))


def _bare(name: str) -> str:
    """FI-101, FI_101 and FI 101 as one. A mark between digits stays, because 1-11 is not 11-1."""
    return re.sub(r"(?<!\d)[ _-]|[ _-](?!\d)", "", fold(name))
