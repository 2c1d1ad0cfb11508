"""`rto.sweep`: recognize the study, and run it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from rto.batch.engine import run_study
from rto.batch.result import SweepResult
from rto.batch.study import Study
from rto.design.ssdc.cost import Ssdc, ssdc
from rto.loop.driver import Loop
from rto.model.names import Reference, items
from rto.problems.optimization import Optimization
from rto.problems.simulation import Simulation
from rto.report.files import PathLike
from rto.sweeps.cases import CostStudy, LoopStudy
from rto.sweeps.function import FunctionStudy
from rto.sweeps.problems import ProblemStudy
from solvers.errors import InputError


def sweep(
    study: Simulation | Optimization | Ssdc | Loop | Callable[..., Any],
    points: Any,
    *,
    outputs: Iterable[Reference] | None = None,
    options: Mapping[str, Any] | None = None,
    workers: Any = 1,
    out: PathLike | None = None,
    progress: Callable[[int], object] | None = None,
    restart: bool = False,
) -> SweepResult:
    """Run a study at many points. A point that has no solution is marked, and any other error stops the sweep.

    Args:
        study: a `Simulation`, `Optimization`, `Ssdc` or `Loop`; or a function that takes a point as a dict and
            returns figures by name.
        points: a DataFrame with a row a point and a column for each override, such as `grid` and `sample` make. For a
            `Ssdc` or a `Loop`, a column can also be "design", "scenario", "noise", "method", or "plant NAME" for
            an input of the plant alone; and for a `Loop`, "seed", "cycles" or "warmup".
        outputs: the variables and named expressions to record from a simulation or an optimization. Defaults to all.
        options: keyword arguments for every `Loop.run`, `Ssdc.solve` or call of the function.
        workers: how many processes to use on this machine, or a Dask scheduler's address, or a Dask client.
        out: a folder in which finished points are kept as the sweep goes. The same call resumes from it.
        progress: called with the number of points done, now and then.
        restart: whether to replace the sweep in `out`, and not resume it. It is kept until a new point is finished.
    """
    recipe = _recognized(study, outputs, dict(items(options, "options")))
    return run_study(recipe, points, workers=workers, store=out, progress=progress, restart=restart)


def _recognized(study: Any, outputs: Iterable[Reference] | None, options: dict[str, Any]) -> Study:
    if isinstance(study, Simulation | Optimization):
        if options:
            raise InputError(f"{type(study).__name__} takes no options. To hold a value, give it a column of its own.")
        return ProblemStudy(study, outputs)
    if outputs is not None:
        raise InputError("outputs= is for a Simulation or an Optimization. Other studies record all their figures.")
    if isinstance(study, Loop):
        return LoopStudy(study, options)
    if isinstance(study, Ssdc):
        return CostStudy(study, options)
    if callable(study) and not isinstance(study, type) and study is not ssdc:
        return FunctionStudy(study, options)
    raise InputError(
        f"Cannot sweep {getattr(study, '__name__', type(study).__name__)}. Give rto.Simulation(flowsheet), "
        "rto.Optimization(flowsheet), rto.Ssdc(case) for the SSDC, rto.Loop(case), or a function of a point."
    )
