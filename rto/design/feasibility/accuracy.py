"""How well the optimal objective is known, and which information limits that (Koninckx 1988, 3.6.3.2).

If errors with covariance V move the optimal objective with slopes s, its variance is s'Vs. Source i has the part
s_i (V s)_i of that.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from rto.design.linear.estimator import estimator_gain
from rto.design.linear.linearize import Linearizer
from rto.design.linear.optimum import Optimum
from rto.model.sensors import noise_of
from solvers.sensitivity import Linearization


def sensor_terms(linearizer: Linearizer, overrides: Mapping[str, float]) -> pd.DataFrame:
    """Each sensor's part in the variance of the optimal objective, through one fit at the plant's optimum."""
    case, conditions = linearizer.case, linearizer.conditions(overrides, {})
    cycle = linearizer.cycle(conditions, linearizer.best_setpoints(conditions))
    optimizer = linearizer.optimizer
    in_updates = optimizer.derivatives(Linearization(cycle.optimum), [optimizer.nlp.objective], case.updates)
    in_fit = sparse.csr_array(in_updates) @ linearizer.fit.quantities(linearizer.updates).jacobians(cycle.fit)[0]
    size = np.array([abs(cycle.optimum.objective) or 1.0])
    [slopes], _ = estimator_gain(linearizer.fit, cycle.fit, in_fit, size)
    noise = noise_of(case.sensors).covariance(cycle.readings)
    return _terms("sensor", case.sensors.tags, np.sqrt(noise.diagonal()), slopes, slopes * (noise @ slopes))


def input_terms(optimum: Optimum, sigmas: Mapping[str, float]) -> pd.DataFrame:
    """The same for inputs with independent errors of their own, such as prices."""
    names, errors = list(sigmas), np.array(list(sigmas.values()), dtype=float)
    slopes = optimum.objective_slopes(names) if names else errors
    return _terms("input", names, errors, slopes, (slopes * errors) ** 2)


def _terms(kind: str, names: list[str], sigmas: np.ndarray, slopes: np.ndarray, variances: np.ndarray) -> pd.DataFrame:
    columns = {"kind": [kind] * len(names), "sigma": sigmas, "slope": slopes, "variance": variances}
    return pd.DataFrame(columns, pd.Index(names, name="source", dtype=str))
