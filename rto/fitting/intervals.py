"""Confidence intervals that hold where the model is not linear in its parameters.

*Profile likelihood* (Bates and Watts 1988, chapter 6). Hold one parameter at theta and fit all the rest, which raises
the chi-square from S* to S(theta). The interval is where

    tau(theta) = sqrt((S(theta) - S*) / s^2)

stays below the normal or Student's quantile; s is the factor on the sigmas. In a linear model tau is the distance from
the estimate in standard errors, so the two intervals are the same.

*Parametric bootstrap* (Efron and Tibshirani 1993, chapter 14). Add fresh noise to the fitted readings, fit again, and
take percentiles of those estimates, corrected for their median bias.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr, ndtri

from rto.fitting.analysis import FitAnalysis
from rto.fitting.held_fit import HeldFit, aside
from rto.fitting.noise import Noise
from rto.fitting.weighted_solve import solve_weighted
from solvers.errors import SolveError

_ACCURACY = 1e-5  # Of a limit, in standard errors or as a share of its distance.
_FAR = 1e4  # Standard errors. A profile that is still low so far out never rises.
_MOST_TRIALS = 80
_MOST_FAILURES = 8
_FAILING = 0.02  # If a larger share of the bootstrap's fits fails, its tails mean nothing.


class Profile:
    """The profile of one parameter, to one side.

    Args:
        column: the parameter's position in x.
        step: one standard error, with the sign of that side.
    """

    def __init__(self, analysis: FitAnalysis, column: int, step: float) -> None:
        solution = analysis.solution
        self._analysis, self._estimate, self._step = analysis, solution.x[column], step
        self._held = HeldFit(analysis.fit, solution, np.array([column]), analysis.noise)
        self._near = solution
        self._bound = solution.active.bounds.values[int(step > 0), column]
        self._room = max((self._bound - self._estimate) / step, 0.0)  # In standard errors, like every distance here.

    def limit(self, quantile: float) -> float:
        """Where tau reaches the quantile; or the bound, if that comes first. NaN if the fits on the way fail."""
        inside, outside = (0.0, 0.0), (math.inf, math.inf)  # A distance and its tau, to either side of the limit.
        distance, failures = min(quantile, self._room), 0
        for _ in range(_MOST_TRIALS):
            try:
                tau = self._tau(distance, quantile)
            except SolveError as error:
                if (failures := failures + 1) > _MOST_FAILURES:  # Where the model ends, so does the interval.
                    return self._value(inside[0]) if error.kind == "infeasible" else math.nan
                tau = math.inf
            if tau <= quantile and (distance == self._room or distance > _FAR):
                return self._bound
            inside, outside = ((distance, tau), outside) if tau <= quantile else (inside, (distance, tau))
            if abs(tau - quantile) < _ACCURACY or outside[0] - inside[0] < _ACCURACY * inside[0]:
                return self._value(distance)
            distance = min(_next_trial(inside, outside, quantile), self._room)
        return math.nan

    def stretch(self, quantile: float) -> float:
        """About how many times as far out as the linear limit this one lies, from a single fit. NaN if that fails."""
        distance = min(quantile, self._room)
        try:
            tau = self._tau(distance, quantile)
        except SolveError:
            return math.nan
        return min(distance / tau if tau else math.inf, self._room / quantile)

    def _value(self, distance: float) -> float:
        return self._bound if distance == self._room else self._estimate + distance * self._step

    def _tau(self, distance: float, quantile: float) -> float:
        analysis = self._analysis
        with aside(analysis.fit):
            solution = self._held.solve(np.array([self._value(distance)]), self._near)
        tau = math.sqrt(max(solution.objective - analysis.chi_square, 0.0) / analysis.variance_factor)
        if tau <= quantile:  # Follow the profile outwards, and never start from beyond the limit.
            self._near = solution
        return tau


def _next_trial(inside: tuple[float, float], outside: tuple[float, float], quantile: float) -> float:
    """Extrapolate until the limit is passed, and then interpolate, but never right to an end."""
    (near, low), (far, high) = inside, outside
    if far == math.inf:
        return near * float(np.clip((quantile / max(low, 1e-9)) ** 1.5, 1.1, 3.0))
    share = 0.5 if high == math.inf else float(np.clip((quantile - low) / (high - low), 0.1, 0.9))
    return near + share * (far - near)


def bootstrap(analysis: FitAnalysis, columns: np.ndarray, samples: int, seed: int, freedom: float) -> np.ndarray:
    """The estimates of these variables (columns) from so many sets of simulated readings (rows).

    Args:
        freedom: the degrees of freedom of the factor on the sigmas, which is infinite if they are known. Drawing that
            factor too makes the interval Student's in a linear model.
    """
    fit, solution, linear = analysis.fit, analysis.solution, analysis.linear
    count, random = len(fit.terms), np.random.default_rng(seed)
    noisy = linear.used[:count] & ~fit.terms.exact
    fitted = solution.p[:count] - noisy * (linear.misfit[:count] if linear.adjusted else linear.errors)
    root = (analysis.noise or Noise(fit.terms.stated.sigmas(fitted), fit.terms.correlation)).root()

    estimates, failures = [], 0
    for _ in range(math.ceil(samples / 2)):
        variance = analysis.variance_factor * (freedom / random.chisquare(freedom) if freedom < math.inf else 1.0)
        errors = math.sqrt(variance) * noisy * (root @ random.standard_normal(count))
        for readings in (fitted + errors, fitted - errors):  # Opposite draws take the chance out of the median.
            p = np.concatenate([readings, solution.p[count:]])
            try:
                with aside(fit):
                    estimates.append(solve_weighted(fit, analysis.classes, p, solution, analysis.noise).x[columns])
            except SolveError:
                failures += 1
        if failures > _FAILING * samples:
            raise SolveError(
                f"No bootstrap interval: {failures} of the first {failures + len(estimates)} fits of simulated "
                'readings have no solution. Give the parameters bounds, or use method="profile".'
            )
    return np.array(estimates)


def corrected_percentiles(draws: np.ndarray, estimate: float, level: float) -> np.ndarray:
    """The lower and the upper limit, from the bootstrap's estimates of one parameter."""
    tied = np.isclose(draws, estimate, rtol=1e-9, atol=0)
    # On a bound, half of the draws equal the estimate, and their median says nothing of its bias.
    below = 0.5 if tied.mean() > _FAILING else np.clip((draws < estimate).mean(), 0.1, 0.9)
    quantile = ndtri((1 + level) / 2)
    return np.quantile(draws, ndtr(2 * ndtri(below) + np.array([-quantile, quantile])))
