"""Write a compiled problem back out as an ordinary Pyomo model."""

from __future__ import annotations

import math
from copy import deepcopy
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Reals, Var, maximize, minimize
from pyomo.core.expr import replace_expressions

from rto.model.snapshot import as_built
from rto.problems.program import Program
from solvers.errors import InputError, listing
from solvers.solution import Solution


def pyomo_model(program: Program, solution: Solution | None = None) -> Any:
    """A copy of the flowsheet's model that states this problem; as last solved, if a solution is given."""
    if removed := program.snapshot.state.removed():
        names = listing(program.names.of_each(removed))
        raise InputError(f"{names} has been removed from the block since this problem was built. Build it again.")
    with as_built(program.flowsheet):
        return _exported(program, solution)


def _exported(program: Program, solution: Solution | None) -> Any:
    nlp, memo = program.nlp, {}  # type: ignore[var-annotated]
    model = program.flowsheet.block.model().clone(memo)
    for component in model.component_data_objects((Constraint, Objective), active=True):
        component.deactivate()
    added = Block(concrete=True)
    model.add_component(unique_component_name(model, "rto"), added)
    if program.extra is not None:
        added.transfer_attributes_from(program.extra.clone(memo))
    variables, parameters, constraints, bodies, objective = deepcopy(
        (nlp.variables, nlp.parameters, nlp.constraints, [body for _, body, _ in nlp.ranges], nlp.objective), memo
    )
    x, p = (nlp.x, nlp.p) if solution is None else (solution.x, solution.p)
    bounds = nlp.bounds(p) if solution is None else solution.active.bounds.values
    changed = (bounds != nlp.bounds(p)).any(axis=0)

    # Pyomo cannot solve for a parameter, so a variable takes its place.
    names = {id(copy): nlp.name(v) for copy, v in zip(variables, nlp.variables, strict=True) if v.ctype is not Var}
    added.freed = Var(list(names.values()))
    freed = {key: added.freed[name] for key, name in names.items()}
    for item, symbol in enumerate(variables):
        variable = freed.get(id(symbol), symbol)
        variable.unfix()
        variable.set_value(_finite(x[item]), skip_validation=True)
        if variable is not symbol or changed[item] or id(nlp.variables[item]) in program.bounds:
            variable.domain, variable.bounds = Reals, tuple(map(_finite, bounds[:, item]))
    for symbol, value in zip(parameters, p.tolist(), strict=True):
        if symbol.ctype is Var:
            symbol.fix(_finite(value), skip_validation=True)
        elif math.isfinite(value):
            symbol.set_value(value)
    for item, constraint in enumerate(constraints, nlp.n):
        lower, upper = map(_finite, bounds[:, item])
        if lower is None and upper is None:
            constraint.deactivate()
            continue
        constraint.activate()
        if changed[item]:
            constraint.set_value((lower, bodies[item - nlp.n], upper))
        if freed:
            constraint.set_value(replace_expressions(constraint.expr, freed))
    objective = replace_expressions(objective, freed) if freed else objective
    added.objective = Objective(expr=objective, sense=minimize if nlp.sign > 0 else maximize)
    return model


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
