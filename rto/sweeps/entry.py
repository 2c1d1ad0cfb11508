"""`rto.sweep`: recognize the study, and run it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from rto.files import PathLike
from rto.names import Reference
from rto.problems.optimization import Optimization
from rto.problems.simulation import Simulation
from rto.sweeps.engine import run_study
from rto.sweeps.problems import ProblemStudy
from rto.sweeps.result import SweepResult
from solvers.errors import InputError


def sweep(
    study: Any,
    points: Any,
    *,
    outputs: Iterable[Reference] | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    progress: Callable[[int], object] | None = None,
) -> SweepResult:
    """Run a study at many points."""
    if not isinstance(study, Simulation | Optimization):
        raise InputError(f"Cannot sweep {type(study).__name__}.")
    return run_study(ProblemStudy(study, outputs), points, workers=workers, store=store, progress=progress)
