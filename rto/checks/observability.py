"""What the readings of one steady state leave undetermined. The model stands in for the plant, without noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyomo.core import value

from rto.checks.findings import CAUTION, ERROR, Finding
from rto.fitting.estimation import Estimation, EstimationResult
from rto.model.case import Case
from rto.model.sensors import SensorSet, as_sensor_set
from rto.model.units import as_read
from rto.problems.program import Program
from rto.problems.result import point_of
from rto.problems.simulation import SimulationResult
from solvers.errors import InputError, SolveError, listing

_CHECK = "observability"


def check_sensors(state: SimulationResult, case: Case) -> tuple[list[Finding], dict[str, int]]:
    """The findings on the installed sensors, and the redundancy of each problem."""
    try:
        readings, problem = _readings(state, case.sensors), Estimation(case.model, case.sensors)
        result = problem.solve(readings)
        findings = [*_blind(result, case.updates), *_warnings(result)]
        reconciled = problem.solve(readings, {name: state[name] for name in case.model.parameters})
        return findings, {"reconciliation": reconciled.redundancy, "estimation": result.redundancy}
    except (InputError, SolveError) as error:
        return [_unfitted(error)], {}


def check_balances(program: Program, case: Case) -> tuple[list[Finding], dict[str, int]]:
    """The same for balances alone. They have no steady state of their own, so the initial values serve as readings."""
    nlp, sensors = program.nlp, case.sensors
    try:
        measured = program.quantities([as_read(sensor, program.names.find(sensor.variable)) for sensor in sensors])
        values = measured.values_many(np.nan_to_num(nlp.x, nan=1.0)[None], nlp.p[None])[0]
        readings, problem = dict(zip(sensors.tags, values.tolist(), strict=True)), Estimation(case.model, sensors)
        result = problem.solve(readings)
        given = {name: value(program.names.find(name)) for name in case.model.parameters}
        redundancy = {"reconciliation": problem.solve(readings, given).redundancy, "estimation": result.redundancy}
    except (InputError, SolveError) as error:
        return [_unfitted(error)], {}
    findings = [*_blind(result, []), *_warnings(result)]
    if blind := tuple(name for name in result.unobservable if name not in case.model.parameters):
        advice = "Measure one of them, or add a balance. Reconciliation gives NaN for these."
        findings.append(Finding(_CHECK, CAUTION, "These variables are unobservable", blind, advice))
    return findings, redundancy


def check_designs(state: SimulationResult, case: Case) -> Iterator[Finding]:
    """The candidates' unobservable parameters. One problem serves for all, with the other sensors' readings missing."""
    designs = {name: as_sensor_set(design.sensors) for name, design in case.designs.items()}
    by_variable = {sensor.variable: sensor for sensors in designs.values() for sensor in sensors}
    every = SensorSet(replace(sensor, tag=variable) for variable, sensor in by_variable.items())
    if not len(every) or not case.model.parameters:
        return
    where = "candidate designs"
    try:
        readings, problem = _readings(state, every), Estimation(case.model, every)
        for name, sensors in designs.items():
            where, read = f"design {name!r}", {sensor.variable for sensor in sensors}
            if read:
                result = problem.solve({tag: value if tag in read else np.nan for tag, value in readings.items()})
                yield from (replace(finding, where=where) for finding in _blind(result, []))
    except (InputError, SolveError) as error:
        yield replace(_unfitted(error), where=where)


def _readings(state: SimulationResult, sensors: SensorSet) -> dict[str, float]:
    point = point_of(state)
    find = point.program.names.find
    values = point.values([as_read(sensor, find(sensor.variable)) for sensor in sensors])
    return dict(zip(sensors.tags, values.tolist(), strict=True))


def _blind(result: EstimationResult, needed: list[str]) -> Iterator[Finding]:
    flowsheet, unobservable = point_of(result).program.flowsheet, result.unobservable
    if blind := tuple(name for name in flowsheet.parameters if name in unobservable):
        given = {*flowsheet.parameters, *flowsheet.disturbances}
        candidates = [name for name in unobservable if name not in given]
        measure = f"Measure one of {listing(candidates)}" if candidates else "No further sensor would tell them apart"
        yield Finding(
            _CHECK,
            ERROR if set(blind) & set(needed) else CAUTION,
            "These parameters are unobservable from one steady state",
            blind,
            f"{measure}. Otherwise take one off parameters=, give it a prior, or fit several steady states together.",
        )


def _warnings(result: EstimationResult) -> Iterator[Finding]:
    if held := tuple(result.held):
        problem = "These disturbances are unobservable, and keep their given values"
        yield Finding(_CHECK, CAUTION, problem, held, "Measure them, or their changes will go into the parameters.")
    unobservable = result.unobservable
    if lost := tuple(name for name in point_of(result).program.flowsheet.setpoints if name in unobservable):
        advice = "Measure them: the fit does not assume that the plant is at its setpoints."
        yield Finding(_CHECK, CAUTION, "These setpoints are unobservable", lost, advice)
    sigmas, sizes = np.sqrt(np.diag(result.covariance)), result.parameters.abs()
    # A bias is zero in the model, and that says nothing of how well it is known.
    if vague := tuple(sizes.index[(sigmas > sizes) & (sizes > 1e-6 * sigmas)]):
        problem = "One set of readings gives these parameters a sigma larger than their value"
        yield Finding(_CHECK, CAUTION, problem, vague, "Use better sensors, fewer parameters, or a prior.")


def _unfitted(error: Exception) -> Finding:
    return Finding(_CHECK, ERROR, f"The model's own readings cannot be fitted. {error}", (), "Check the sensors.")
