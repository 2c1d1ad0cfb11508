"""Choose a probe: the step off the optimum whose lesson is worth the most over what it costs, if any is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr

from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.lifecycle import Part

_SIZES = 0.5 ** np.arange(9)
_SAVINGS, _INCOME = 5.0, 0.25  # The most allowance for each setpoint, and what a cycle adds to it.
_FLATTEST = 0.02  # The least curvature that is believed, in sizes of the cost.
_WORTHWHILE = 1e-7  # The least saving, in sizes of the cost, that justifies disturbing the plant.


class Learned(Protocol):
    """What is known of one function, and how well one reading gives it."""

    noise: float

    def variances(self, points: np.ndarray) -> np.ndarray:
        """Of its value at each row of points."""

    def gradient_covariances(self, point: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of its gradient at a point: with itself, and with its value at each row of others."""


@dataclass(frozen=True)
class Optimum:
    """The corrected model's optimum, scaled.

    Attributes:
        point: the setpoints, then the measured disturbances.
        local: the cost, then the excess over each limit and over each setpoint's bound, none of which may be positive.
        active: which of those functions bind. The cost never does.
        back_off: by how many standard deviations each keeps clear of zero.
        factors: what the cost and each limit were multiplied by, to scale them.
    """

    point: np.ndarray
    local: Quadratic
    active: np.ndarray
    back_off: np.ndarray
    factors: np.ndarray

    @cached_property
    def release(self) -> np.ndarray:
        """For each active function (columns), the shortest step that raises it by one and leaves the others."""
        return np.linalg.pinv(self.local.gradients[self.active])

    @cached_property
    def prices(self) -> np.ndarray:
        """The weight of each function in the Lagrangian."""
        prices = np.zeros(len(self.local.values))
        prices[0], prices[self.active] = 1.0, np.maximum(-self.local.gradients[0] @ self.release, 0.0)
        return prices

    @cached_property
    def hessian(self) -> np.ndarray:
        return np.tensordot(self.prices, self.local.hessians, 1)

    @cached_property
    def along(self) -> np.ndarray:
        """The principal directions (columns) that keep the active functions as they are."""
        free = null_space(self.local.gradients[self.active]) if len(self.active) else np.eye(len(self.hessian))
        return free @ np.linalg.eigh(free.T @ self.hessian @ free)[1]

    def curvatures(self, axes: np.ndarray) -> np.ndarray:
        """Of the Lagrangian, along each column."""
        return np.maximum(np.abs(np.einsum("ia,ij,ja->a", axes, self.hessian, axes)), _FLATTEST)


class Allowance(Part):
    """What may still be spent on probes, in cycles of the loss that not knowing the slopes is thought to cause.

    Noise and drift can undo what probes teach, and each would then go on looking worthwhile. With an allowance, probes
    take at most a quarter of the cycles in the long run, and cost at most a quarter of what ignorance does.
    """

    def __init__(self, size: int) -> None:
        self._most = _SAVINGS * size
        self.left = self._most

    def renew(self) -> None:
        """The plant has changed, so there is much to learn again."""
        self.left = self._most

    def permits(self) -> bool:
        """Call once in a cycle."""
        self.left = min(self.left + _INCOME, self._most)
        return self.left >= 1

    def spend(self, price: float) -> None:
        self.left -= max(price, 1.0)


def worthwhile_steps(
    optimum: Optimum,
    surfaces: Mapping[int, Learned],
    largest: float,
    horizon: float,
    dearest: float = np.inf,
    most: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """The steps that beat staying at the optimum, best first; and the price of each, as `Allowance` counts it.

    An error g in the gradient of the Lagrangian loses g' W g / 2 in every cycle, where W is the inverse curvature along
    the active limits. A probe saves the part of this that its reading explains, for `horizon` cycles. None may
    cost more than `dearest` times the whole of that loss in a cycle, or more than `most`.
    """
    local, size, active = optimum.local, len(optimum.hessian), optimum.active
    release, prices, along = optimum.release, optimum.prices, optimum.along
    axes = np.hstack([along, -release / np.maximum(np.linalg.norm(release, axis=0), 1e-300)])
    curvatures = optimum.curvatures(axes)

    # Leaving an active limit gains only if its price is really negative: weigh that by the tail's second moment.
    here = optimum.point[None]
    priced = {k: surface for k, surface in surfaces.items() if prices[k]}
    doubt = np.zeros((size, size))
    for k, surface in priced.items():
        doubt += prices[k] ** 2 * surface.gradient_covariances(optimum.point, here)[0]
    z = prices[active] / np.sqrt(np.maximum(np.einsum("ia,ij,ja->a", release, doubt, release), 1e-30))
    tails = (1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    weights = np.append(np.ones(along.shape[1]), tails) / curvatures
    directions = np.vstack([axes.T[weights > 1e-9], -along.T])
    if not len(directions):
        return directions, np.zeros(0)
    directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
    steps = _within_limits(optimum, surfaces, (largest * _SIZES[:, None, None] * directions).reshape(-1, size))
    steps = np.vstack([np.zeros(size), steps[np.abs(steps).max(axis=1) <= 1.001 * largest]])
    points = _points(optimum, steps)
    savings = np.zeros(len(steps))
    for k, surface in priced.items():
        links, variances = surface.gradient_covariances(optimum.point, points)[1], surface.variances(points)
        savings += prices[k] ** 2 * ((links @ axes) ** 2 @ weights) / (variances + surface.noise**2) / 2
    costs = np.maximum(
        np.abs(local.at(steps)[:, 0] - local.values[0]), (steps @ along) ** 2 @ curvatures[: along.shape[1]] / 2
    )
    # Staying teaches something too. A probe must teach twice as much, or the plant would never be left in peace.
    worth = horizon * (savings - 2 * savings[0]) - costs
    ignorance = np.einsum("ia,ij,ja->a", axes, doubt, axes) @ weights / 2
    worth[(costs / dearest > ignorance) | (costs > most)] = 0.0
    order = np.argsort(-worth, kind="stable")
    order = order[worth[order] > horizon * _WORTHWHILE]
    return steps[order], costs[order] / max(ignorance, 1e-300)


def _within_limits(optimum: Optimum, surfaces: Mapping[int, Learned], steps: np.ndarray) -> np.ndarray:
    """Move each step back inside the limits, by their doubt at that step. Drop those that stay outside."""
    gradients = optimum.local.gradients
    squares = np.maximum((gradients**2).sum(axis=1), 1e-300)
    for attempt in range(6):
        excess = optimum.local.at(steps)
        points = _points(optimum, steps)
        for k, surface in surfaces.items():
            if optimum.back_off[k]:
                excess[:, k] += optimum.back_off[k] * np.sqrt(surface.variances(points))
        excess[:, 0] = 0.0
        outside = (excess > 1e-9).any(axis=1)
        if attempt == 5 or not outside.any():
            break
        steps = np.clip(steps - 1.2 * (np.maximum(excess, 0.0) / squares) @ gradients, -10, 10)
    return steps[~outside]


def _points(optimum: Optimum, steps: np.ndarray) -> np.ndarray:
    return optimum.point + steps @ np.eye(steps.shape[1], len(optimum.point))
