"""A design's cost in one scenario."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from rto.design.linear.linearize import Linearizer
from rto.design.linear.loop import LinearLoop, Unusable, criteria
from solvers.errors import Notice, listing

LOSSES = ("expected_loss", "bias_loss", "variance_loss", "back_off_loss", "total_loss")
CRITERIA = ("weighted", "unweighted", "D", "weighted D", "T", "weighted T")
LIMIT_COLUMNS = ["slack", "sigma", "exceeded", "back_off", "price", "loss"]
_NOTHING = 1e-20  # Of the objective. A loss from noise is a square, so this is what round-off comes to.


class Benchmark(NamedTuple):
    """The setpoints that a bias is measured from, and what the plant loses there."""

    setpoints: np.ndarray
    loss: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """A design's losses, criteria and matrices in one scenario.

    Attributes:
        limits: a row of `LIMIT_COLUMNS` for each.
        benchmark_loss: what the benchmark loses. The figures are net of it.
        round_off: the size below which a loss means nothing.
    """

    scenario: str
    weight: float
    figures: dict[str, float]
    arrays: dict[str, np.ndarray]
    limits: dict[str, tuple[float, ...]] = field(default_factory=dict)
    warnings: Sequence[Notice] = ()
    status: str = "ok"
    reason: str = ""
    benchmark_loss: float = 0.0
    round_off: float = 0.0

    @classmethod
    def of(
        cls,
        scenario: str,
        weight: float,
        loop: LinearLoop,
        benchmark: Benchmark,
        implementation_error: bool,
        noise: float,
        margin: float,
    ) -> Outcome:
        covariance = noise**2 * loop.covariance(implementation_error)
        bias = benchmark.setpoints - loop.settled
        bias[np.abs(bias) < 1e-9 * np.abs(loop.settled)] = 0.0
        curved = float((loop.hessian * covariance).sum()) / 2
        if abs(curved) < _NOTHING * abs(loop.best_objective):
            curved = 0.0
        clipped = loop.limits.clipping_loss(covariance)
        bias_loss = loop.loss - benchmark.loss
        variance_loss = curved + clipped
        expected = bias_loss + variance_loss
        back_off = loop.limits.loss(covariance, margin) - clipped
        losses = expected, bias_loss, variance_loss, back_off, expected + back_off
        figures = {
            **dict(zip(LOSSES, losses, strict=True)),
            **criteria(bias, covariance, loop.hessian),
            "spectral_radius": round(loop.radius, 10),
            "best_objective": loop.best_objective,
        }
        # Back-off grows as the square root of the covariance, so it is twice its slope times the covariance.
        in_money = loop.hessian / 2 + 2 * loop.limits.slope(covariance, margin)
        arrays = {
            "setpoints": loop.settled,
            "bias": bias,
            "covariance": covariance,
            "hessian": loop.hessian,
            "gain": loop.gain,
            "shares": noise**2 * loop.contributions(in_money, implementation_error),
        }
        limits, warnings = _limits(loop, covariance, margin)
        if curved < -loop.round_off:
            words = "The plant's loss curves downwards where this loop settles, so noise seems to pay."
            warnings.append(Notice("concave-loss", words))
        warnings = [*loop.faults, *warnings]
        return cls(scenario, weight, figures, arrays, limits, warnings, "ok", "", benchmark.loss, loop.round_off)

    @classmethod
    def unusable(cls, scenario: str, weight: float, linearizer: Linearizer, fault: Unusable) -> Outcome:
        figures = dict.fromkeys((*LOSSES, *CRITERIA, "spectral_radius", "best_objective"), math.nan)
        if fault.status != "unreached":
            figures |= dict.fromkeys(
                ("expected_loss", "variance_loss", "total_loss", "weighted", "unweighted"), math.inf
            )
        s, z = len(linearizer.setpoints), len(linearizer.case.sensors)
        shapes: dict[str, tuple[int, ...]] = {"covariance": (s, s), "hessian": (s, s), "gain": (s, z), "shares": (2, z)}
        shapes |= dict.fromkeys(("setpoints", "bias"), (s,))
        arrays = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        return cls(scenario, weight, figures, arrays, {}, [Notice(fault.status, str(fault))], fault.status, str(fault))


def _limits(
    loop: LinearLoop, covariance: np.ndarray, margin: float
) -> tuple[dict[str, tuple[float, ...]], list[Notice]]:
    """A row for each limit that the optimizer rides or the plant comes near, and a warning for those exceeded."""
    rows: dict[str, tuple[float, ...]] = {}
    limits, warnings, unseen = loop.limits, [], []
    columns = limits.excess, limits.sigmas(covariance), limits.back_offs(covariance, margin), limits.prices
    for name, hard, excess, sigma, back_off, price in zip(limits.names, limits.hard, *columns, strict=True):
        if hard:
            rows[name] = 0.0 - excess, sigma, 0.0, 0.0, price, 0.0
            continue
        exceeded = float(ndtr(excess / sigma) if sigma else excess > 0)
        loss = max(price, 0.0) * back_off
        if back_off or not math.isnan(price):
            rows[name] = 0.0 - excess, sigma, exceeded, back_off, price, loss
        if back_off and math.isnan(price):
            unseen.append(f"{name} in {exceeded:.0%}")
        elif back_off:
            words = (
                f"Without a margin, the plant would break the limit {name} in {exceeded:.0%} of cycles. "
                f"The lost profit includes the cost of backing off from it by {back_off:.3g}."
            )
            warnings.append(Notice("back-off", words))
    if unseen:
        words = (
            f"No back-off is priced for limits that the optimizer finds slack, but the plant breaks "
            f"{listing(unseen, 3)} of cycles."
        )
        warnings.append(Notice("unpriced-limit", words))
    return rows, warnings
