"""Which parameters to update on line."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from math import comb

import numpy as np

from rto.design.inputs import USUAL_CHANGE, inputs_of, model_scenarios
from rto.design.linear.optimum import CompiledModel
from rto.design.options import NOMINAL, by_name
from rto.design.selection.point import OperatingPoint, Roles, ScaledPoint
from rto.design.selection.ranking import ranking
from rto.design.selection.result import ParameterSelection
from rto.loop.lifecycle import checked, counted
from rto.model.case import Case, as_case
from rto.model.flowsheet import view_of
from rto.model.names import Reference, items
from rto.problems.program import Program
from rto.problems.simulation import Simulation, program_of
from rto.report.result import as_notice
from solvers.errors import InputError, Notice, SolveError, unknown

MOST_SETS = 100_000
MOST_SENSORS = 3_000

Points = Iterable[str] | Mapping[str, str | Mapping[Reference, float]] | None


def select_parameters(
    case: Case,
    *,
    candidates: Iterable[Reference] | None = None,
    disturbances: Iterable[Reference] | None = None,
    sizes: int | Iterable[int] | None = None,
    scales: Mapping[Reference, float] | None = None,
    points: Points = None,
    overrides: Mapping[Reference, float] | None = None,
) -> ParameterSelection:
    """Rank every set of parameters that could be updated, from the model's steady-state gains.

    Args:
        case: the model and the sensors. With an objective, sets are ranked by lost profit; without, by their offsets.
        candidates: any inputs of the model. Defaults to its parameters, and those of the plant that it has too.
        disturbances: other inputs that change unannounced. Defaults to the disturbances that have no sensor.
        sizes: how many parameters a set has. Defaults to all from one to the number of outputs.
        scales: the likely change (one sigma) of candidates and disturbances, by default 10 % of the value. Also, by
            tag, the scale of an output in the RGA and DCN, by default its sigma.
        points: operating points: names of scenarios or "nominal", or a dict of such names or of the model's inputs.
            Defaults to "nominal" and each scenario that the model can express.
        overrides: values that hold at every point.
    """
    case = as_case(case)
    warnings: list[Notice] = []
    if len(case.sensors) > MOST_SENSORS:
        raise InputError(f"This case has {len(case.sensors):,} sensors; selection takes up to {MOST_SENSORS:,}.")
    economic = view_of(case.model).objective is not None and case.model.setpoints
    model = CompiledModel(case) if economic else program_of(Simulation(case.model, setpoints=case.design.setpoints))
    program = model.optimizer if isinstance(model, CompiledModel) else model
    chosen, others = _sources(case, program, candidates, disturbances)
    roles = Roles(case, [*chosen, *others])
    counts = _sizes(sizes, len(chosen), len(roles.tags))
    given, output_scales = _scales(roles, scales)
    shared = by_name(case.model, overrides)

    solved: dict[str, OperatingPoint] = {}
    failures: list[SolveError] = []
    for name, inputs in _points(case, program, points, warnings).items():
        try:
            solved[name] = OperatingPoint(roles, model, {**shared, **inputs}, given)
        except SolveError as error:
            failures.append(error)
            warnings.append(Notice("point-left-out", f"Point {name} is left out. {error}"))
        else:
            warnings += [as_notice(warning).about(f"Point {name}") for warning in solved[name].warnings]
    if not solved:
        raise failures[0]

    changes = _changes(next(iter(solved.values())), given, warnings)
    scaled = {name: ScaledPoint(point, changes, output_scales) for name, point in solved.items()}
    table = ranking(scaled, roles.sources, len(chosen), counts)
    return ParameterSelection(roles, chosen, changes, list(given), scaled, table, warnings)


def _sources(
    case: Case, program: Program, candidates: Iterable[Reference] | None, disturbances: Iterable[Reference] | None
) -> tuple[list[str], list[str]]:
    if candidates is None:
        ours = {theirs: name for name, theirs in case.aliases.items()}
        candidates = case.model.parameters
        for name in case.plant.parameters:
            with suppress(InputError):
                if ours.get(name, name) not in case.model.disturbances:
                    candidates += inputs_of(case, program, [ours.get(name, name)])
    if not (chosen := inputs_of(case, program, candidates)):
        raise InputError("There are no candidates. Name some, or give rto.Flowsheet parameters=.")
    if disturbances is None:
        read = {sensor.variable for sensor in case.sensors}
        disturbances = [name for name in case.model.disturbances if name not in read]
    return chosen, [name for name in inputs_of(case, program, disturbances) if name not in chosen]


def _sizes(sizes: int | Iterable[int] | None, candidates: int, outputs: int) -> Sequence[int]:
    if sizes is None:
        sizes = range(1, min(candidates, outputs) + 1)
    counts = sorted({counted("A size", n, 1, candidates) for n in (sizes if isinstance(sizes, Iterable) else [sizes])})
    if not counts:
        raise InputError("sizes= is empty. Give at least one, or leave it out for all.")
    total = 0
    for count in counts:
        if (total := total + comb(candidates, count)) > MOST_SETS:
            raise InputError(
                f"{candidates:,} candidates give more than {MOST_SETS:,} sets, which is the limit. Name fewer "
                "candidates, or smaller sizes. Size 1 shows which candidates matter."
            )
    return counts


def _scales(roles: Roles, scales: Mapping[Reference, float] | None) -> tuple[dict[str, float], dict[str, float]]:
    """Those of the sources, and those of the outputs."""
    names = view_of(roles.case.model).names
    sources: dict[str, float] = {}
    outputs: dict[str, float] = {}
    for key, value in items(scales, "scales"):
        name = key if isinstance(key, str) else names.of(names.find(key))
        if name not in (*roles.sources, *roles.tags):
            raise InputError(f"scales: {unknown('candidate, disturbance or output', name, roles.sources + roles.tags)}")
        (sources if name in roles.sources else outputs)[name] = checked(f"The scale of {name}", value, strict=True)
    return sources, outputs


def _points(case: Case, program: Program, points: Points, warnings: list[Notice]) -> dict[str, dict[str, float]]:
    scenarios = model_scenarios(case, program)
    known = {NOMINAL: {}, **{name: scenario.inputs for name, scenario in scenarios.items() if not scenario.left_out}}
    if points is None:
        for name, scenario in scenarios.items():
            if scenario.left_out:
                words = (
                    f"Scenario {name!r} is left out: {scenario.reasons}. Give points= with the model's inputs for it."
                )
                warnings.append(Notice("scenario-left-out", words))
        return known
    if not isinstance(points, Mapping):
        points = {str(name): name for name in ([points] if isinstance(points, str) else points)}
    if not points:
        raise InputError("points= is empty. Give at least one, or leave it out.")
    for name in (given for given in points.values() if isinstance(given, str) and given not in known):
        if name in case.scenarios:
            raise InputError(f"Scenario {name!r} is no operating point: {scenarios[name].reasons}.")
        raise unknown("scenario", name, known)
    return {str(k): known[v] if isinstance(v, str) else by_name(case.model, v) for k, v in points.items()}


def _changes(point: OperatingPoint, given: Mapping[str, float], warnings: list[Notice]) -> np.ndarray:
    """The scale of each source. One whose value is zero gets the scale at which it is as visible as the others."""
    names = point.roles.sources
    changes = np.array([given.get(n, USUAL_CHANGE * abs(v)) for n, v in zip(names, point.values, strict=True)])
    seen = np.linalg.norm(point.whitened(point.gains), axis=0)
    usual = np.median(effects[effects > 0]) if (effects := seen * changes).any() else 1.0
    for i in np.flatnonzero(changes == 0):
        changes[i] = usual / seen[i] if seen[i] else 1.0
        words = f"{names[i]} is zero, so its scale is a guess, {changes[i]:.3g}. Give it one."
        warnings.append(Notice("guessed-scale", words))
    return changes
