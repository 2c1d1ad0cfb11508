"""Values as people read them."""

from __future__ import annotations

from typing import Any


def text(value: Any) -> str:
    """Numbers get six digits."""
    return f"{value + 0.0:.6g}" if isinstance(value, float) else str(value)
