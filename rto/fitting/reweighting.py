"""Criteria that are minimized by a sequence of weighted fits, each of which lowers them. Nothing is recompiled."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rto.fitting.least_squares import LeastSquares
from rto.fitting.noise import Noise
from rto.fitting.robust_losses import LOSSES, Loss
from solvers.errors import InputError, SolveError, listing
from solvers.solution import Solution

_MOST_FITS = 3000
_SETTLED = 1e-7  # The change of any error, in sigmas, from one fit to the next.
_LEAST_WEIGHT = 1e-8  # Keeps a variable observable when all its readings are rejected.
_MOST_PULL = 1e-4  # Sigmas. Even that weight would let an error code of 1e9 sigmas drag the fit along.


def robust_fit(
    fit: LeastSquares, solution: Solution, loss: Loss, bounds: Mapping[int, float]
) -> tuple[Solution, Noise]:
    """From the least-squares solution, minimize a robust loss. Returns the errors that its weights stand for too.

    A reading of weight w gets an independent error that multiplies its variance by 1 / w.
    """
    readings, stated = fit.readings(solution), fit.noise(solution.p)
    (first, second, correlation), measured = stated.correlation, fit.quantities(fit.measured)
    noisy = np.flatnonzero(~np.isnan(readings) & ~fit.terms.exact[: len(readings)])

    def errors(solution: Solution) -> np.ndarray:
        return (readings - measured.values(solution))[noisy] / stated.sigmas[noisy]

    # A redescending loss has local minima, so it starts from a convex one's answer.
    for stage, settled in [(loss, _SETTLED)] if loss.convex else [(LOSSES["fair"], 1e-3), (loss, _SETTLED)]:
        for _ in range(_MOST_FITS):
            before, weights = errors(solution), np.ones(len(stated.sigmas))
            least = np.minimum(_LEAST_WEIGHT, _MOST_PULL / np.maximum(np.abs(before), 1.0))
            weights[noisy] = np.maximum(stage.weight(before), least)
            roots = np.sqrt(weights)
            noise = Noise(stated.sigmas / roots, (first, second, correlation * roots[first] * roots[second]), weights)
            solution = fit.fit(readings, solution.p, solution, bounds=bounds, noise=noise)
            if (change := np.abs(errors(solution) - before).max(initial=0.0)) < settled:
                break
        else:
            # Between meters that cannot be told apart the loss is nearly flat, and the last digits never settle.
            if change > 1e-3:
                raise SolveError("No solution: the robust weights do not settle. Try another loss, or robust=None.")
    return solution, noise


def box_draper_fit(
    fit: LeastSquares, solution: Solution, responses: np.ndarray, tags: list[str], bounds: Mapping[int, float]
) -> tuple[Solution, Noise, np.ndarray]:
    """Minimize the determinant of the residuals' covariance (Box and Draper 1965). Returns that covariance too.

    Args:
        responses: the position of each response's sensor (columns) in each steady state (rows).
        tags: of the responses.
    """
    readings, stated, measured = fit.readings(solution), fit.noise(solution.p), fit.quantities(fit.measured)
    first, second = np.triu_indices(len(tags), 1)
    among_priors = stated.correlation[0] >= len(readings)
    covariance, sigmas = np.diag(np.median(stated.sigmas[responses], axis=0) ** 2), stated.sigmas.copy()
    size = np.nanmax(np.abs(readings[responses]), axis=0)
    for _ in range(_MOST_FITS):
        before, covariance = covariance, _covariance((readings - measured.values(solution))[responses], covariance)
        spread = np.sqrt(covariance.diagonal())
        correlation = covariance / np.maximum(np.outer(spread, spread), 1e-300)
        eigenvalues, directions = np.linalg.eigh(correlation)
        if (dependent := (spread <= 1e-9 * size) | ((eigenvalues[0] < 1e-9) & (np.abs(directions[:, 0]) > 0.01))).any():
            raise InputError(
                f"The residuals of {listing(np.array(tags)[dependent])} vanish or are linearly dependent, so the "
                "Box-Draper determinant is zero. Leave out a response that is computed from the others, measure every "
                'setpoint and disturbance, give more steady states, or use method="evm".'
            )
        sigmas[responses] = spread
        pairs = responses[:, first], responses[:, second], np.tile(correlation[first, second], len(responses))
        triplets = [np.append(new, old[among_priors]) for new, old in zip(pairs, stated.correlation, strict=True)]
        noise = Noise(sigmas, (triplets[0], triplets[1], triplets[2]))
        solution = fit.fit(readings, solution.p, solution, bounds=bounds, noise=noise)
        if np.abs(np.linalg.eigvals(np.linalg.solve(covariance, before)) - 1).max() < 10 * _SETTLED:
            return solution, noise, covariance
    raise SolveError('No solution: the Box-Draper weights do not settle. Give more steady states, or use method="evm".')


def _covariance(residuals: np.ndarray, current: np.ndarray) -> np.ndarray:
    """The mean of the residuals' outer products. A missing one counts by its expectation, as in the EM algorithm."""
    missing, filled, total = np.isnan(residuals), np.nan_to_num(residuals), np.zeros_like(current)
    for absent in np.unique(missing[missing.any(axis=1)], axis=0):
        rows, present = (missing == absent).all(axis=1), ~absent
        slopes = np.linalg.solve(current[np.ix_(present, present)], current[np.ix_(present, absent)])
        filled[np.ix_(rows, absent)] = filled[np.ix_(rows, present)] @ slopes
        total[np.ix_(absent, absent)] += rows.sum() * (
            current[absent][:, absent] - current[absent][:, present] @ slopes
        )
    return (total + filled.T @ filled) / len(residuals)
