"""Names for the objects of Pyomo and CasADi, which ship no usable annotations."""

from typing import Any

Component = Any  # A Pyomo variable, parameter, constraint, block or expression.
Symbolic = Any  # A CasADi expression, or a matrix of them.
Function = Any  # A CasADi function.
