"""Bad scaling: numbers of extreme size, and declared scaling factors that do not fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rto.checks.findings import CAUTION, ERROR, Finding
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import declared_sizes

_EXTREME = 1e9  # Beside a number this large, one of size one keeps less than half its digits.
_MISFIT = 1e6


def check_scaling(nlp: Nlp, x: np.ndarray) -> Iterator[Finding]:
    """Judge the sizes at x: the steady state, or the initial values if none was found."""
    n, declared, jacobian = nlp.n, declared_sizes(nlp), nlp.rows.jacobian
    slopes = np.nan_to_num(np.abs(jacobian.entries(x, nlp.p)), posinf=0.0)
    # A variable that ends near zero may be of any size, so its initial value has a say.
    size = np.fmax(np.abs(x), np.where(np.abs(x) < 1, np.abs(nlp.x), 0.0))
    terms = np.zeros(nlp.m + 1)
    np.maximum.at(terms, jacobian.rows, slopes * size[jacobian.columns])
    sizes = np.concatenate([size, terms[:-1]])

    def names(chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(map(nlp.item_name, np.flatnonzero(chosen).tolist()))

    if misfit := names((sizes > _MISFIT * declared) | (declared > _MISFIT * np.maximum(sizes, 1.0))):
        problem = f"The solver uses declared scaling factors, and these are off by more than {_MISFIT:.0e}"
        advice = "Set each factor to about 1 / (the variable, or the equation's largest term), or remove it."
        yield Finding("scaling", ERROR, problem, misfit, advice)

    # One tiny member of an indexed component is a trace species or an absent phase, not a poor choice of units.
    _, family = np.unique(
        [id(item.parent_component()) for item in (*nlp.variables, *nlp.constraints)], return_inverse=True
    )
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, family, sizes)
    extreme = np.isnan(declared) & ((sizes >= _EXTREME) | ((sizes > 0) & (largest[family] <= 1 / _EXTREME)))
    is_variable = np.arange(len(sizes)) < n
    advice = (
        "Change the units or declare a scaling_factor. The rto solver scales by itself, but other solvers and the "
        "least-squares method do not."
    )
    for kind, chosen in (("variables", is_variable), ("equations' largest terms", ~is_variable)):
        if found := names(extreme & chosen):
            problem = f"Badly scaled: these {kind} lie outside {1 / _EXTREME:.0e} to {_EXTREME:.0e}"
            yield Finding("scaling", CAUTION, problem, found, advice)
