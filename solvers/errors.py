"""The errors that callers are meant to catch, and the warnings that results carry."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from difflib import get_close_matches


class InputError(ValueError):
    """A model, name, number or file that cannot be used as given."""


class SolveError(RuntimeError):
    """A solve that found no solution.

    Attributes:
        last_iterate: where the solver stopped, by variable. Not a solution: for debugging only.
        worst_constraints: the largest violations there, by constraint, worst first.
        kind: for code to test: "infeasible", "unbounded", "iteration-limit", "time-limit", or else "failed".
    """

    def __init__(
        self,
        message: str,
        last_iterate: Mapping[str, float] | None = None,
        worst_constraints: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(message)
        self.last_iterate = dict(last_iterate or {})
        self.worst_constraints = dict(worst_constraints or {})
        self.kind = "failed"


def solve_error(
    kind: str, message: str, last_iterate: Mapping[str, float], worst_constraints: Mapping[str, float]
) -> SolveError:
    """A `SolveError` of this kind."""
    error = SolveError(message, last_iterate, worst_constraints)
    error.kind = kind
    return error


class SensitivityError(SolveError):
    """A derivative was asked of a solution that does not have one."""


class Notice(str):
    """A result's warning: words for people, and a `kind`, such as "not-converted", for code to test."""

    kind: str

    def __new__(cls, kind: str, words: str) -> Notice:
        notice = super().__new__(cls, words)
        notice.kind = kind
        return notice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Notice, (self.kind, str(self))

    def about(self, subject: str) -> Notice:
        """The same warning, opening with what it concerns."""
        return Notice(self.kind, f"{subject}: {self}")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with its near matches."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = [folded[match] for match in get_close_matches(str(name).casefold(), folded, n=3, cutoff=0.5)]
    if near:
        advice = f"Did you mean {' or '.join(map(repr, near))}?"
    else:
        advice = f"Choose from: {listing(folded.values(), 12)}." if folded else "There are none."
    return InputError(f"Unknown {kind} {str(name)!r}. {advice}")


def listing(names: Iterable[str], most: int = 6) -> str:
    """Names for a message, cut short when there are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
