"""What is known of some inputs before the readings: each prior is one more sensor, whose reading is its mean."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core import value

from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component, items
from rto.problems.program import number
from solvers.errors import InputError

PriorLike = Any  # What `as_prior` takes.


@dataclass(frozen=True)
class Prior:
    """Attributes:
    components, means, sigmas: of each input that has a prior.
    follows: whether each mean is the input's given value, which overrides then change.
    correlation: by pair of positions.
    """

    components: list[Component] = field(default_factory=list)
    means: list[float] = field(default_factory=list)
    sigmas: list[float] = field(default_factory=list)
    follows: list[bool] = field(default_factory=list)
    correlation: dict[tuple[int, int], float] = field(default_factory=dict)


class EarlierEstimate(NamedTuple):
    """What a prior needs of an estimation's result."""

    parameters: pd.Series
    covariance: pd.DataFrame


def as_prior(flowsheet: Flowsheet, prior: PriorLike) -> Prior:
    """From a sigma or a (mean, sigma) by name, or from an earlier estimation's result."""
    if isinstance(prior, Prior):
        return prior
    view, found = view_of(flowsheet), Prior()
    names = view.names
    if hasattr(prior, "covariance") and hasattr(prior, "parameters"):
        covariance = prior.covariance
        sigmas = pd.Series(np.sqrt(np.diag(covariance)), covariance.columns).loc[lambda sigma: sigma > 0]
        correlation = covariance.loc[sigmas.index, sigmas.index].to_numpy() / np.outer(sigmas, sigmas)
        found.correlation.update({pair: float(correlation[pair]) for pair in combinations(range(len(sigmas)), 2)})
        prior = {name: (prior.parameters[name], sigma) for name, sigma in sigmas.items()}
    inputs = set(map(id, [*view.parameters, *view.disturbances, *view.setpoints]))
    for reference, belief in items(prior, "prior="):
        for component in names.expand(reference, "variable"):
            name, follows = names.of(component), np.ndim(belief) == 0
            if id(component) not in inputs:
                raise InputError(f"prior= lists {name}, which is not a parameter, disturbance or setpoint.")
            if not follows and len(belief) != 2:
                raise InputError(f"The prior of {name} must be a sigma or a (mean, sigma); got {belief!r}.")
            mean, sigma = (value(component, exception=False), belief) if follows else belief
            if not number(f"the prior sigma of {name}", sigma) > 0:
                raise InputError(f"The prior sigma of {name} must be positive. To fix a value, use overrides.")
            found.components.append(component)
            found.means.append(number(f"the prior mean of {name}", mean))
            found.sigmas.append(float(sigma))
            found.follows.append(follows)
    return found
