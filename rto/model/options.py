"""Objects that read their options once, when they are built."""

from __future__ import annotations

from functools import wraps
from typing import Any


class FixedOptions:
    """Refuses an assignment that could have no effect, such as `problem.prior = ...` after it was compiled.

    A user's own subclass may still add attributes of its own.
    """

    _is_built = False

    def __init_subclass__(cls) -> None:
        if "__init__" not in vars(cls):
            return
        build = cls.__init__

        @wraps(build)
        def __init__(self: FixedOptions, *arguments: Any, **options: Any) -> None:
            self._is_built = False
            build(self, *arguments, **options)
            self._is_built = type(self).__init__ is __init__  # Not while a subclass is still at work.

        cls.__init__ = __init__  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: object) -> None:
        if self._is_built and not name.startswith("_") and not self._may_set(name):
            kind = type(self).__name__
            raise AttributeError(
                f"Setting {name} on a {kind} that is already built would have no effect. Build another {kind} with "
                "the options that you want."
            )
        super().__setattr__(name, value)

    def _may_set(self, name: str) -> bool:
        if callable(getattr(type(self), name, None)):
            return True  # A method can be replaced.
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("rto."))
        return ours is not type(self) and name not in ours.__init__.__wrapped__.__annotations__  # type: ignore[misc]
