"""Whether a model that simulates can also be optimized, fitted and run in a loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rto.case import Case
from rto.checks.findings import CAUTION, ERROR, Finding
from rto.flowsheet import Flowsheet
from rto.loop.driver import Loop
from rto.loop.stages import FAILED
from rto.problems.estimation import Estimation, EstimationResult
from rto.problems.optimization import Optimization
from rto.problems.simulation import SimulationResult
from rto.sensors import SensorSet
from rto.units import as_read
from solvers.errors import InputError, SolveError, listing


def check_optimization(flowsheet: Flowsheet) -> Iterator[Finding]:
    variables = [v for v in flowsheet._setpoints if v.is_variable_type()]
    unbounded = tuple(flowsheet._names.of(v) for v in variables if not (v.has_lb() and v.has_ub()))
    try:
        optimum = Optimization(flowsheet).solve()
    except InputError as error:
        yield Finding(
            "optimization",
            ERROR,
            str(error),
            (),
            "Make each variable of the objective and limits follow from an equation.",
        )
        return
    except SolveError as error:
        worst, reason = tuple(error.worst_constraints), str(error).partition(". ")[0].removeprefix("No solution: ")
        advice = "Check that the limits can all be met within the setpoints' bounds."
        if unbounded and "infeasible" not in reason:
            advice = f"Give both bounds to {listing(unbounded)}, and check the signs in the objective."
        problem = f"The optimization fails: {reason}."
        yield Finding("optimization", ERROR, f"{problem} Furthest from being met" if worst else problem, worst, advice)
        return
    if not optimum._solution.strict:
        advice = "Each setpoint must change the objective or meet a limit. Fix any that does neither."
        yield Finding("optimization", ERROR, " ".join(optimum.warnings), (), advice)
    declared = {*flowsheet.limits, *flowsheet.setpoints}
    if hidden := tuple(name for name in optimum.active if name not in declared and name[:-3] not in declared):
        advice = (
            "If the plant can pass them, declare them under limits=. As bounds they also restrict simulations and fits."
        )
        yield Finding("optimization", CAUTION, "The optimum rests on these bounds", hidden, advice)


def exact_readings(state: SimulationResult, sensors: SensorSet) -> dict[str, float]:
    """What the sensors would read, free of noise, if the model were the plant."""
    find = state._program.names.find
    values = state._evaluate([as_read(sensor, find(sensor.variable)) for sensor in sensors])
    return dict(zip(sensors.tags, values.tolist(), strict=True))


def estimate(state: SimulationResult, sensors: SensorSet) -> EstimationResult:
    return Estimation(state._program.flowsheet, sensors).solve(exact_readings(state, sensors))


def check_observability(result: EstimationResult, updates: Sequence[str], installed: bool) -> Iterator[Finding]:
    """What one steady state's readings leave open. For a design that is only a candidate, nothing is an error."""
    flowsheet, unobservable = result._program.flowsheet, result.unobservable
    if blind := tuple(name for name in flowsheet.parameters if name in unobservable):
        given = {*flowsheet.parameters, *flowsheet.disturbances}
        candidates = [name for name in unobservable if name not in given]
        measure = f"Measure one of {listing(candidates)}" if candidates else "They act only together, or not at all"
        yield Finding(
            "observability",
            ERROR if installed and set(blind) & set(updates) else CAUTION,
            "These parameters are unobservable from one steady state",
            blind,
            f"{measure}. Or take one off parameters=, give it a prior, or fit several steady states together.",
        )
    if not installed:
        return
    if held := tuple(result.held):
        problem = "These disturbances are unobservable, and keep their given values"
        yield Finding(
            "observability", CAUTION, problem, held, "Measure them, or their changes will go into the parameters."
        )
    if lost := tuple(name for name in flowsheet.setpoints if name in unobservable):
        advice = "Measure them: the fit does not assume that the plant is at its setpoints."
        yield Finding("observability", CAUTION, "These setpoints are unobservable", lost, advice)
    sigmas, values = np.sqrt(np.diag(result.covariance)), result.parameters
    if vague := tuple(values.index[(sigmas > values.abs()) & (values.abs() > 1e-9 * sigmas)]):
        problem = "One set of readings gives these parameters a sigma larger than their value"
        yield Finding("observability", CAUTION, problem, vague, "Use better sensors, fewer parameters, or a prior.")


def check_loop(case: Case) -> Iterator[Finding]:
    """Two noise-free cycles, so that the plant is also read at the model's optimum. Once for each scenario."""
    try:
        loop = Loop(case)
    except (InputError, SolveError) as error:
        yield Finding("loop", ERROR, str(error), (), "Check the sensors, setpoints and aliases.", "case")
        return
    for scenario in (None, *case.scenarios):
        try:
            table = loop.run(cycles=2, noise=0, scenario=scenario).table
            reasons = list(table["reason"][table["status"] == FAILED])
        except (InputError, SolveError) as error:
            reasons = [str(error)]
        if reasons:
            advice = "Simulate the plant there, and check that the model's bounds allow what the plant does."
            where = "case" if scenario is None else f"scenario {scenario!r}"
            yield Finding("loop", ERROR, f"A noise-free cycle fails. {reasons[0]}", (), advice, where)
            if scenario is None:
                return
