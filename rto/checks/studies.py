"""Whether a model that simulates can also be optimized, and run in a loop."""

from __future__ import annotations

from collections.abc import Iterator

from rto.checks.findings import CAUTION, ERROR, Finding
from rto.loop.cycle import FAILED
from rto.loop.driver import Loop
from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, view_of
from rto.problems.optimization import Optimization
from rto.problems.result import point_of
from solvers.errors import InputError, SolveError, listing


def check_optimization(flowsheet: Flowsheet) -> Iterator[Finding]:
    view = view_of(flowsheet)
    variables = [v for v in view.setpoints if v.is_variable_type()]
    unbounded = view.names.of_each(v for v in variables if not (v.has_lb() and v.has_ub()))
    try:
        optimum = Optimization(flowsheet).solve()
    except InputError as error:
        advice = "Make each variable of the objective and limits follow from an equation."
        yield Finding("optimization", ERROR, str(error), (), advice)
        return
    except SolveError as error:
        worst, reason = tuple(error.worst_constraints), str(error).partition(". ")[0].removeprefix("No solution: ")
        advice = "Check that the limits can all be met within the setpoints' bounds."
        if unbounded and "infeasible" not in reason:
            advice = f"Give both bounds to {listing(unbounded)}, and check the signs in the objective."
        problem = f"The optimization fails: {reason}."
        yield Finding("optimization", ERROR, f"{problem} Furthest from being met" if worst else problem, worst, advice)
        return
    if not point_of(optimum).solution.strict:
        advice = "Each setpoint must change the objective or meet a limit. Fix any that does neither."
        advice += f" Give both bounds to {listing(unbounded)}." if unbounded else ""
        yield Finding("optimization", ERROR, " ".join(optimum.warnings), (), advice)
    declared = {*flowsheet.limits, *flowsheet.setpoints}
    if hidden := tuple(name for name in optimum.active if name not in declared and name[:-3] not in declared):
        advice = (
            "If the plant can pass them, declare them under limits=. As bounds they also restrict simulations and fits."
        )
        yield Finding("optimization", CAUTION, "The optimum rests on these bounds", hidden, advice)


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
