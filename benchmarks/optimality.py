"""Check a solution with plain dense algebra, sharing nothing with the corrector but the compiled rows."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import lsq_linear


def faults(solution):
    """Each condition for a local optimum that fails. The active set and the multipliers are found afresh."""
    nlp, x, p = solution.nlp, solution.x, solution.p
    bounds = solution.active.bounds
    n, size = nlp.n, bounds.scaling.items
    values = np.concatenate([x, nlp.rows.values.vector(x, p)[:-1]])
    below, above = (values - bounds.lower) / size, (bounds.upper - values) / size
    if min(below.min(), above.min()) < -1e-8:
        return ["infeasible"]

    slopes = nlp.rows.jacobian(x, p).toarray() * size[:n]
    gradient = nlp.sign * slopes[-1] / bounds.scaling.objective
    held = (below < 1e-8) | (above < 1e-8)
    normals = np.vstack([np.eye(n), slopes[:-1] / size[n:, None]])[held]
    signs = np.where(below < 1e-8, -np.inf, 0.0)[held], np.where(above < 1e-8, np.inf, 0.0)[held]
    multipliers = np.zeros(len(size))
    if held.any():
        multipliers[held] = lsq_linear(normals.T, -gradient, signs, method="bvls", tol=1e-14).x
    if np.abs(gradient + normals.T @ multipliers[held]).max() > 1e-7:
        return ["not stationary with multipliers of the right sign"]

    weights = np.append(multipliers[n:] / size[n:], nlp.sign / bounds.scaling.objective)
    half = nlp.rows.hessian(x, p, weights).toarray() * np.outer(size[:n], size[:n])
    firm = ((np.abs(multipliers) > 1e-9) | (bounds.lower == bounds.upper))[held]
    free = null_space(normals[firm]) if firm.any() else np.eye(n)
    curvature = np.linalg.eigvalsh(free.T @ (half + half.T - np.diag(half.diagonal())) @ free)
    return ["a saddle"] if (curvature < -1e-9).any() else []
