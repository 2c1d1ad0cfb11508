"""Jacobians for IDAES's scalers and diagnostics, which ask PyNumero's compiled library for them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Objective
from scipy import sparse

from solvers.compile.expressions import Expressions
from solvers.compile.shapes import Shapes
from solvers.compile.types import Component
from solvers.errors import InputError, listing


class BlockJacobian:
    """A block's constraints, linearized at its present values: what IDAES uses of PyNumero's `PyomoNLP`."""

    def __init__(self, block: Component) -> None:
        self._constraints = list(block.component_data_objects(Constraint, active=True))
        rows = [*self._constraints, *block.component_data_objects(Objective, active=True)]
        bodies = [row.to_bounded_expression()[1] if row.ctype is Constraint else row.expr for row in rows]
        shapes = Shapes(bodies, lambda row: rows[row].name, _is_free)
        self._variables = list(filter(_is_free, shapes.symbols.values()))
        data = [symbol for symbol in shapes.symbols.values() if not _is_free(symbol)]
        position = {id(symbol): i for i, symbol in enumerate([*self._variables, *data])}
        # Like PyNumero, take a variable without a value for zero.
        x = np.array([variable.value or 0.0 for variable in self._variables], dtype=float)
        p = np.array([symbol() for symbol in data], dtype=float)
        self._jacobian = Expressions(shapes, position, len(x)).jacobian(x, p)[: len(self._constraints)].tocoo()
        if broken := np.unique(self._jacobian.row[np.isnan(self._jacobian.data)]).tolist():
            names = listing(self._constraints[row].name for row in broken)
            raise InputError(f"The derivatives of {names} cannot be evaluated. Give their variables better values.")

    def n_primals(self) -> int:
        return len(self._variables)

    def n_constraints(self) -> int:
        return len(self._constraints)

    def get_pyomo_variables(self) -> list[Component]:
        return list(self._variables)

    def get_pyomo_constraints(self) -> list[Component]:
        return list(self._constraints)

    def get_pyomo_equality_constraints(self) -> list[Component]:
        return [constraint for constraint in self._constraints if constraint.equality]

    def get_primal_indices(self, variables: Iterable[Component]) -> list[int]:
        return _positions(variables, self._variables)

    def get_constraint_indices(self, constraints: Iterable[Component]) -> list[int]:
        return _positions(constraints, self._constraints)

    def evaluate_jacobian(self) -> sparse.coo_matrix:
        return sparse.coo_matrix(self._jacobian)

    def evaluate_jacobian_eq(self) -> sparse.coo_matrix:
        rows = self.get_constraint_indices(self.get_pyomo_equality_constraints())
        return self.evaluate_jacobian().tocsr()[rows].tocoo()


def _is_free(symbol: Component) -> bool:
    return symbol.is_variable_type() and not symbol.fixed


def _positions(components: Iterable[Component], among: list[Component]) -> list[int]:
    position = ComponentMap((member, i) for i, member in enumerate(among))
    return [position[member] for given in components for member in (given.values() if given.is_indexed() else [given])]
