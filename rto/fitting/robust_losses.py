"""Robust losses of the standardized error e. Each is known by its weight psi(e) / e, scaled to one at zero."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit

from solvers.errors import InputError, unknown


@dataclass(frozen=True)
class Loss:
    """Attributes:
    formula: the weight, of |e| and the constants.
    constants: the defaults are about 95 % efficient on normal errors.
    convex: whether the fit has a single minimum when the model is linear.
    """

    formula: Callable[..., np.ndarray]
    constants: tuple[float, ...]
    convex: bool = False

    def weight(self, errors: np.ndarray) -> np.ndarray:
        return self.formula(np.maximum(np.abs(errors), 1e-12), *self.constants)


def _contaminated_normal(t: np.ndarray, share: float, width: float) -> np.ndarray:
    def weight(t: Any) -> Any:
        sound = expit(math.log((1 - share) * width / share) - t**2 / 2 * (1 - width**-2))
        return sound + (1 - sound) / width**2

    return weight(t) / weight(0.0)


def _hampel(t: np.ndarray, a: float, b: float, c: float) -> np.ndarray:
    return np.minimum(1.0, a / t) * np.clip((c - t) / (c - b), 0.0, 1.0)


LOSSES = {
    "huber": Loss(lambda t, c: np.minimum(1.0, c / t), (1.345,), convex=True),
    "fair": Loss(lambda t, c: 1 / (1 + t / c), (1.3998,), convex=True),
    "logistic": Loss(lambda t, c: np.tanh(t / (2 * c)) / (t / (2 * c)), (0.602,), convex=True),
    "cauchy": Loss(lambda t, c: 1 / (1 + (t / c) ** 2), (2.3849,)),
    "lorentzian": Loss(lambda t, c: 1 / (1 + (t / c) ** 2 / 2) ** 2, (2.6,)),
    "contaminated-normal": Loss(_contaminated_normal, (0.235, 10.0)),
    "biweight": Loss(lambda t, c: np.maximum(1 - (t / c) ** 2, 0.0) ** 2, (4.685,)),
    "welsch": Loss(lambda t, c: np.exp(-((t / c) ** 2)), (2.9846,)),
    "hampel": Loss(_hampel, (1.35, 2.7, 5.4)),
}


def as_loss(robust: Any) -> Loss:
    """From a name, or from a name followed by its constants."""
    name, *constants = robust if isinstance(robust, tuple | list) and robust else [robust]
    if not isinstance(name, str) or name not in LOSSES:
        raise unknown("robust loss", name, LOSSES)
    loss = LOSSES[name]
    if not constants:
        return loss
    valid = len(constants) == len(loss.constants) and all(
        isinstance(c, Real) and 0 < float(c) < math.inf for c in constants
    )
    if name == "hampel":
        rule, valid = ", with a <= b < c", valid and constants[0] <= constants[1] < constants[2]
    elif name == "contaminated-normal":
        rule, valid = ": a share below 1 and a width above 1", valid and constants[0] < 1 < constants[1]
    else:
        rule = ""
    if not valid:
        raise InputError(f"Give positive constants as in robust={(name, *loss.constants)}{rule}; got {robust!r}.")
    return replace(loss, constants=tuple(map(float, constants)))
