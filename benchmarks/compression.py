"""One simulated history, stored plainly and as historians store it: python -m benchmarks.compression [SEEDS]

A feed splits into two products, and a laboratory measures x = k * feed once a shift, with k constant. No meter is
biased. Each form is compared with the plain one: its steady hours, its means, and the false findings of an estimation.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import rto

SIGMAS = {"feed": 1.0, "top": 0.5, "bottom": 0.8}
LAB_SIGMA, LAB_EVERY, LAB_DELAY = 0.02, 480, 240  # The last two in minutes.
FORMS = ("dead band", "swinging door", "dead band, filled", "swinging door, filled")


class History(NamedTuple):
    flows: pd.DataFrame  # A reading a minute.
    samples: pd.Series  # At the times when they were taken.


def simulate(seed: int, noise: float, days: int = 6) -> History:
    """A new load about once a day, reached by a ramp or a lag. `noise` is in sigmas."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2024-03-14", periods=1440 * days, freq="min", name="Time")
    changes = np.arange(1, days) * 1440 + random.integers(-400, 400, days - 1)
    steps = random.uniform(10, 25, days) * (-1) ** np.arange(days) / 2
    target = pd.Series((100 + steps)[np.searchsorted(changes, np.arange(len(times)))], times)
    feed = target.rolling(60, min_periods=1).mean() if seed % 2 else target.ewm(span=30, adjust=False).mean()
    true = pd.DataFrame({"feed": feed, "top": 0.4 * feed, "bottom": 0.6 * feed})
    taken = feed.iloc[int(random.integers(LAB_EVERY)) :: LAB_EVERY]
    flows = true + noise * random.normal(size=true.shape) * list(SIGMAS.values())
    return History(flows.round(3), (0.01 * taken + random.normal(0, LAB_SIGMA, len(taken))).round(4))


def dead_band(values: list[float], deviation: float, heartbeat: int) -> Iterator[int]:
    """The places of the readings that differ from the last one kept by more than the deviation."""
    yield (last := 0)
    for i, value in enumerate(values):
        if abs(value - values[last]) > deviation or i - last >= heartbeat:
            yield (last := i)


def swinging_door(values: list[float], deviation: float, heartbeat: int) -> Iterator[int]:
    """The places of the readings between which straight lines pass within the deviation of all the others."""
    yield (last := 0)
    low, high = -np.inf, np.inf
    for i in range(1, len(values)):
        if not low <= (values[i] - values[last]) / (i - last) <= high or i - last > heartbeat:
            yield (last := i - 1)
            low, high = -np.inf, np.inf
        low = max(low, (values[i] - deviation - values[last]) / (i - last))
        high = min(high, (values[i] + deviation - values[last]) / (i - last))
    yield len(values) - 1


def stored(history: History, form: str, deviation: float = 0.0, heartbeat: int = 480) -> pd.DataFrame:
    """The history as an export. `deviation` is in sigmas. Except in the plain form, the laboratory reports late."""
    flows = history.flows
    if form == "plain":
        return flows.assign(x=history.samples)
    compress = dead_band if form.startswith("dead band") else swinging_door
    kept = {
        tag: flows[tag].iloc[list(compress(flows[tag].tolist(), deviation * SIGMAS[tag], heartbeat))] for tag in flows
    }
    kept["x"] = history.samples.shift(LAB_DELAY, "min").loc[: flows.index[-1]]
    if not form.endswith("filled"):
        return pd.concat(kept, names=["Tag"]).rename("Value").reset_index()
    table = pd.DataFrame(kept, flows.index)
    return table.ffill() if compress is dead_band else table.interpolate().assign(x=table.x.ffill())


def sensors(form: str) -> list[rto.Sensor]:
    delay = None if form == "plain" else f"{LAB_DELAY}min"
    return [*(rto.Sensor(tag, sigma) for tag, sigma in SIGMAS.items()), rto.Sensor("x", LAB_SIGMA, delay=delay)]


def estimation(form: str) -> rto.Estimation:
    m = pyo.ConcreteModel()
    m.feed, m.top, m.bottom = (pyo.Var(initialize=flow) for flow in (100, 40, 60))
    m.x, m.k = pyo.Var(initialize=1), pyo.Var(initialize=0.01)
    m.balance = pyo.Constraint(expr=m.feed == m.top + m.bottom)
    m.law = pyo.Constraint(expr=m.x == m.k * m.feed)
    flowsheet = rto.Flowsheet(m, disturbances=[m.feed, m.top], parameters=[m.k])
    return rto.Estimation(flowsheet, sensors(form), eliminate=True)


def steady_minutes(history: History, found: rto.HistoryResult) -> np.ndarray:
    steady = pd.Series(False, history.flows.index)
    for start, end in found.table.end.items():
        steady[start:end] = True
    return steady.to_numpy()


def compare(history: History, plain: rto.HistoryResult, found: rto.HistoryResult, deviation: float) -> dict[str, float]:
    """The share of the plain form's steady time that is found, and the worst mean, in deviations."""
    expected, steady = steady_minutes(history, plain), steady_minutes(history, found)
    means = pd.DataFrame([history.flows[start:end].mean() for start, end in found.table.end.items()], found.table.index)
    return {
        "same hours": (expected & steady).sum() / expected.sum(),
        "mean error": ((found.readings[list(SIGMAS)] - means).abs() / SIGMAS).max(axis=None, skipna=False) / deviation,
        "drift": bool(found.drifting),
        "suspect": bool(found.gross_errors),
    }


def main() -> None:
    problems = {form: estimation(form) for form in ("plain", *FORMS)}
    rows = []
    for seed, noise in product(range(int(sys.argv[1]) if len(sys.argv) > 1 else 20), (0.3, 0.6, 1.0)):
        history = simulate(seed, noise)
        plain = rto.fit_history(problems["plain"], stored(history, "plain"))
        rows.append({"form": "plain", "deviation": 0.0} | compare(history, plain, plain, 1.0))
        for form, deviation in product(FORMS, (0.5, 1.0, 2.0)):
            export = stored(history, form, deviation, heartbeat=480 if seed % 4 < 2 else 10**6)
            figures = compare(history, plain, rto.fit_history(problems[form], export), deviation)
            rows.append({"form": form, "deviation": deviation} | figures)
    worst = {"same hours": "min", "mean error": "max", "drift": "mean", "suspect": "mean"}
    print(pd.DataFrame(rows).groupby(["form", "deviation"], sort=False).agg(worst).round(3).to_string())


if __name__ == "__main__":
    main()
