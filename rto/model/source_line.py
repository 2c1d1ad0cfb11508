"""Find the line of a modeller's own code at which an error arose."""

from __future__ import annotations

import sysconfig
import traceback
from pathlib import Path


def modellers_line(error: BaseException) -> tuple[str, str] | None:
    """The file and line number in words, and the code there; or None if only libraries were running."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}", (error.text or "").strip()
    ours = [Path(__file__).parents[2] / package for package in ("rto", "solvers")]
    libraries = [*ours, *(Path(sysconfig.get_path(key)) for key in ("stdlib", "purelib"))]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.line and not any(map(Path(frame.filename).is_relative_to, libraries)):
            return f"{frame.filename}, line {frame.lineno}", frame.line
    return None
