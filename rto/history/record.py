"""What is kept of each period. A whole result holds a factorization, which is too much for thousands of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rto.fitting.estimation_result import EstimationResult
from solvers.errors import InputError, Notice


@dataclass(frozen=True)
class Period:
    """Attributes:
    error: why it failed, if it did. All else is then empty.
    values, sigmas: by quantity.
    meters: by sensor, the `METER_COLUMNS`.
    status: by sensor.
    parameters, covariance: of an estimation.
    """

    error: Any = None
    chi_square: float = math.nan
    redundancy: int | None = None
    p_value: float = math.nan
    groups: tuple[tuple[str, ...], ...] = ()
    gross_errors: tuple[str, ...] = ()
    at_bounds: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    values: Any = None
    sigmas: Any = None
    meters: Any = None
    status: Any = None
    parameters: Any = None
    covariance: Any = None


class Pooled(NamedTuple):
    """The estimate from all periods at once. It has a `result` if it comes from a single fit."""

    parameters: pd.Series
    covariance: pd.DataFrame
    warnings: list[Notice]
    result: EstimationResult | None = None

    def intervals(self, level: float, method: str, samples: int, seed: int) -> pd.DataFrame:
        if self.result is None:
            raise InputError("No single fit gave the overall estimate, so it has only its standard errors.")
        return self.result.intervals(level, method, samples=samples, seed=seed)


METER_COLUMNS = ["sigma", "estimate", "estimate_sigma", "adjustment", "statistic"]


def record(result: Any) -> Period:
    table, estimated = result.table, isinstance(result, EstimationResult)
    return Period(
        chi_square=result.chi_square,
        redundancy=result.redundancy,
        p_value=result.p_value,
        groups=tuple(map(tuple, result.suspect_groups)),
        gross_errors=tuple(result.gross_errors),
        at_bounds=tuple(result.at_bounds),
        held=tuple(result.held),
        values=result.values.to_numpy(),
        sigmas=result.sigmas.to_numpy(),
        meters=table[METER_COLUMNS].to_numpy(),
        status=np.asarray(table.status, dtype=object),
        parameters=result.parameters.to_numpy() if estimated else None,
        covariance=result.covariance.to_numpy() if estimated else None,
    )
