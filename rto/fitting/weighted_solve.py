"""One solve of a fit, under one classification: its weights, its first start, and why it may have failed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rto.fitting.classification import Classification
from rto.fitting.formulation import Formulation
from rto.fitting.noise import Noise
from rto.problems.matching import matched_rows
from solvers.compile.scaling import declared_sizes, scaling_at
from solvers.errors import InputError, SolveError, listing
from solvers.newton.active_set import Bounds
from solvers.solution import Solution

_SMALL = 100  # With fewer variables, Ipopt soon finds its way from anywhere.
_LARGE = 10_000  # With more, the scaling of a solved point takes as long as a solve.


def solve_weighted(
    fit: Formulation, classes: Classification, p: np.ndarray, start: Solution | None, noise: Noise | None
) -> Solution:
    """Complete p with the weights, and solve."""
    weights = fit.weights
    if noise is not None:
        p[weights.entries] = weights.values(weights.precision(classes.used, noise), noise.sigmas)
    elif fit.terms.relative:
        p[weights.entries] = weights.values(classes.precision, fit.terms.noise(p).sigmas)
    else:
        p[weights.entries] = classes.weights
    guess = None
    if not (start or fit.solver.last):
        guess, start = first_guess(fit, p, classes.missing), _at_rest(fit, p, classes)
    try:
        return fit.solver.solve(p, override=classes, start=start, guess=guess)
    except SolveError as error:
        if guess is not None and fit.method == "evm":
            _check_freedom(fit, error)
        raise


def first_guess(fit: Formulation, p: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The model's own values, with the readings in place of those that are read in the model's units."""
    nlp = fit.nlp
    x = np.nan_to_num(nlp.x, nan=1.0)
    lower, upper = nlp.bounds(p)[:, : nlp.n]
    for sensor, column in zip(fit.roles.meters, fit.roles.measured, strict=True):
        inside = lower[column] < p[sensor] < upper[column]
        if inside and not missing[sensor] and fit.measured[sensor] is nlp.variables[column]:
            x[column] = p[sensor]
    return np.clip(x, lower, upper)


def _at_rest(fit: Formulation, p: np.ndarray, classes: Classification) -> Solution | None:
    """A model that holds a steady state is the exact fit of its own values, and far the best start."""
    nlp, p = fit.nlp, p.copy()
    if nlp.n < _SMALL or fit.roles.auxiliary.size or not np.isfinite(nlp.x).all():
        return None
    p[: len(fit.terms)] -= fit.residuals.at(nlp.x, p)[1][: len(fit.terms)]
    scaling, sides = scaling_at(nlp, nlp.x, p, declared_sizes(nlp), solved=nlp.n < _LARGE), nlp.bounds(p)
    sides.reshape(-1)[classes.entries] = classes.values
    values = np.concatenate([nlp.x, nlp.rows.values.vector(nlp.x, p)[:-1]])
    if not (np.maximum(sides[0] - values, values - sides[1]) < 1e-6 * scaling.items).all():
        return None
    active = Bounds(nlp.n, sides, scaling, classes).active_set(np.zeros(len(values), dtype=np.int8))
    return Solution(nlp, p, np.concatenate([nlp.x, np.zeros(nlp.m)]), active, "cold start", 0)


def _check_freedom(fit: Formulation, error: SolveError) -> None:
    """Surplus equations are fine while they agree, but the likely cause if a model has never been solved."""
    jacobian, count = fit.nlp.rows.jacobian, len(fit.equations)
    incidence = sparse.csr_array((np.ones(len(jacobian.rows)), (jacobian.rows, jacobian.columns)), jacobian.shape)
    surplus = np.setdiff1d(np.arange(count), matched_rows(incidence[:count]))
    if surplus.size and any(fit.names.of(c) in error.worst_constraints for c in fit.equations):
        raise InputError(
            f"Wrong degrees of freedom: {len(surplus)} too many equations, such as "
            f"{listing(fit.names.of(fit.equations[i]) for i in surplus)}, and they disagree. Remove one, "
            f"or unfix a variable. {error}"
        ) from None
