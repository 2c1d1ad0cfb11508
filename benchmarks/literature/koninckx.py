"""Koninckx (1988): sensitivities and short-cut feasibility studies."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag
from scipy.optimize import brentq

import rto
from benchmarks.literature.table import Row, Table
from flowsheets import boiler_header as boilers
from flowsheets import splitter

# The slopes of the splitter's cost (Table 5.4.1) and of its best reflux ratio (Table 5.4.2).
SLOPES = {
    "c1": (0.206e10, -0.108e-10),
    "N": (-91.7, -0.0171),
    "U": (43_400, -0.172e-8),
    "W": (14_700, 0.320e-7),
    "lam": (47.4, -12.5),
    "alpha": (-0.133e6, -163),
    "xD": (0.124e6, 1170),
    "xF": (-14_000, -35.9),
    "F": (8.5e-3, 0.859e-2),
}
# Each input's variance, and its published term in the variance of the cost.
VARIANCES = {"c1": (2.5e-15, 10.6e3), "lam": (2, 4.5e3), "xF": (1e-4, 19.6e3), "F": (150e6, 10.8e3)}
RANGES = {"xF": (0.65, 0.75), "c1": (2.7e-6, 3.3e-6), "lam": (110, 150)}

LOADS = ["l[1]", "l[2]", "l[3]"]
# The slopes of the first boiler's load at a demand of 72.81 (equations 5.4.15 and 5.4.16).
LOAD_SLOPES = {"a[1]": 2.11, "b[1]": 107, "c[1]": 4108, "a[2]": -2.11, "b[2]": -128, "c[2]": -5833, "L": 0.6534}
RUN_9_LOADS = ((19.174, 22.355, 25.556, 28.753, 31.955), (19.170, 22.356, 25.553, 28.750, 31.945))
RUN_9_VARIANCES = (1.327e-4, 6.832e-4)  # Inferred from the printed covariances, which rounding makes indefinite.
DEMAND_VARIANCE = 0.3  # As equation 5.4.17 implies.

PROPORTIONAL = "the cost is proportional to F, so its slope must be cost / F"
UNKNOWN = "cause unknown"


def tables(quick: bool) -> Iterator[Table]:
    yield from _splitter_slopes()
    yield _accuracy_against_range()
    yield _boiler_slopes()
    yield _marginal_gains()
    yield _execution_period(200 if quick else 2000)


def _splitter_slopes() -> Iterator[Table]:
    model = splitter.model()
    slopes = rto.Simulation(model).solve().sensitivity(["f1"], list(SLOPES)).iloc[0]
    yield Table(
        "Table 5.4.1, slopes of the splitter's cost",
        [Row(e, SLOPES[e][0], slopes[e], *((None, PROPORTIONAL) if e == "F" else (0.005,))) for e in SLOPES],
        "At the thesis's optimum, R = 17.2. Ours is 17.28, which costs 0.40 $/day less.",
    )
    best = rto.Optimization(model).solve()
    moves = best.sensitivity(["R"], ["purity" if e == "xD" else e for e in SLOPES]).iloc[0].round(10) + 0.0
    yield Table(
        "Table 5.4.2, slopes of the best reflux ratio",
        [
            Row(e, f"{SLOPES[e][1]:g}", move, None, "the table is in error")
            for e, move in zip(SLOPES, moves, strict=True)
        ],
        "The best ratio cannot depend on F, and c1 and lam act only through their product. The table breaks both.",
    )


def _accuracy_against_range() -> Table:
    case, sigmas = rto.Case(splitter.model()), {name: math.sqrt(pair[0]) for name, pair in VARIANCES.items()}
    terms = rto.assess_feasibility(case, ranges=RANGES, sigmas=sigmas, overrides={"R.ub": 17.2}).accuracy["variance"]
    # In ln alpha and 1/N, all from the thesis's own numbers.
    slopes = np.array([1.105 * -0.132e6, -(94**2) * 83.7])
    fitted = slopes @ np.array([[0.3311e-8, -0.1829e-7], [-0.1829e-7, 0.1022e-6]]) @ slopes
    total = fitted + terms.drop("F").sum()
    rows = [Row("variance from alpha and N", 52e3, fitted, 0.01)]
    rows += [Row(f"variance from {name}", VARIANCES[name][1], terms[name], 0.01) for name in ("c1", "lam", "xF")]
    rows += [
        Row("their sum", 86e3, total, 0.01),
        Row("95 % half-width", 580, 1.96 * math.sqrt(total), 0.01),
        Row("variance from F", VARIANCES["F"][1], terms["F"], None, PROPORTIONAL),
    ]
    for name, published, feed in (("xF, c1 and lam", 4500, {}), ("F as well", 5900, {"F": (1.0e6, 1.4e6)})):
        low, high = rto.assess_feasibility(case, ranges={**RANGES, **feed}).objective_range
        rows.append(Row(f"range of the least cost over {name}", published, high - low, 0.01))
    return Table(
        "Section 5.4.1.2, the splitter's accuracy against its range, in $/day",
        rows,
        "The first row checks only the thesis's arithmetic. Its slope in N has the wrong sign.",
    )


def _boiler_slopes() -> Table:
    header = rto.Optimization(boilers.model())
    loads = header.solve().values[LOADS]
    rows = [
        Row(f"{name} at L = 80", p, loads[name], 0.01) for name, p in zip(LOADS, (27.19, 30.04, 22.81), strict=True)
    ]

    def loads_at(demand: float) -> np.ndarray:
        eased = {"min_load[3]": 10, **{f"max_load[{i}]": 50 for i in (1, 2, 3)}}
        return header.solve({"L": demand, **eased}).values[LOADS].to_numpy()

    limits = rto.assess_feasibility(rto.Case(boilers.model()), ranges={"L": (58, 62)}, overrides={"L": 60}).limits
    rows += [
        Row("L below which a minimum load binds", 71, brentq(lambda L: loads_at(L).min() - 17, 68, 80), 0.01),
        Row("L above which a maximum binds", 118, brentq(lambda L: loads_at(L).max() - 43, 100, 128), None, UNKNOWN),
        Row("sign of min_load[3]'s price at L = 60", "-", f"{limits.loc['min_load[3]', 'shadow_price']:+g}"[0], 0),
    ]

    best = rto.Optimization(boilers.model(curves=boilers.RUN_9_CURVES)).solve({"L": 72.81})
    rows += [
        Row(f"{name} at L = 72.81", p, best[name], 0.01) for name, p in zip(LOADS, (25.47, 30.34, 17), strict=True)
    ]
    ours = best.sensitivity(LOADS[:2], list(LOAD_SLOPES))
    rows += [Row(f"dl[1] / d{name}", p, ours.loc["l[1]", name], 0.05) for name, p in LOAD_SLOPES.items()]
    rows.append(Row("dl[2] / dL", 0.3465, ours.loc["l[2]", "L"], 0.05))

    powers = [np.vander(load, 3, increasing=True) for load in RUN_9_LOADS]
    fits = [variance * np.linalg.inv(x.T @ x) for variance, x in zip(RUN_9_VARIANCES, powers, strict=True)]
    inputs, first = block_diag(*fits, DEMAND_VARIANCE), list(LOAD_SLOPES.values())
    theirs = np.array([first, [*np.negative(first[:-1]), 0.3465]])
    cancelling = "its large terms nearly cancel, which magnifies the gaps in the slopes"
    for whose, slopes, note in (("its", theirs, ""), ("our", ours.to_numpy(), cancelling)):
        covariance = slopes @ inputs @ slopes.T
        for (i, j), published in {(0, 0): 0.3493, (0, 1): -0.1533, (1, 1): 0.2573}.items():
            name = f"covariance of l[{i + 1}] and l[{j + 1}], from {whose} slopes"
            rows.append(Row(name, published, covariance[i, j], 0.05, note))
    return Table(
        "Section 5.4.2, the boilers' best loads and their sensitivities",
        rows,
        "The rows from L = 72.81 on use our fit to the records of Run 9: the curves of Table 5.4.3 do not give them.",
    )


def _marginal_gains() -> Table:
    def gains(model: rto.Flowsheet, ranges: dict[str, tuple[float, float]]) -> dict[str, float]:
        ratios = dict.fromkeys(model.setpoints, "L")
        return dict(rto.assess_feasibility(rto.Case(model), ranges=ranges, ratios=ratios).gains["mog"])

    published = {"L": 2.18e-4, "a[1]": 1.16e-2, "b[1]": 34.4, "c[1]": 230_000}
    ours = gains(boilers.model(), {"L": (75, 85), "a[1]": (88, 89), "b[1]": (0.21, 0.23), "c[1]": (-0.005, -0.004)})
    rows = [Row(f"three boilers, {name}", p, ours[name], None, UNKNOWN) for name, p in published.items()]
    mog = gains(boilers.cho("efficiency"), {"L": (225_000, 275_000)})["L"]
    least = rto.Optimization(boilers.cho()).solve().objective
    equal = rto.Simulation(boilers.cho()).solve({f"l[{i}]": 62_500 for i in (2, 3, 4)})["cost"]
    rows += [
        Row("Cho's boilers, L", 6.43e-11, mog, 0.05),
        Row("their gain for 25,000 lb/h more, in points", 0.04, mog * 25_000**2, 0.05),
        Row("their least cost, $/h", 575.602, least, 1e-5),
        Row("their saving over equal loads, $/h", 4.381, equal - least, 0.001),
    ]
    return Table("Equations 5.4.19 and 5.4.20, marginal optimization gains", rows, "Against fixed shares of the load.")


def series_reactor() -> rto.Case:
    """A -> B -> C in a stirred tank, with one rate constant. The setpoint k is that times the residence time."""
    m = pyo.ConcreteModel()
    m.k, m.xBf = pyo.Var(initialize=0.6, bounds=(0, 5)), pyo.Var(initialize=0.2)
    m.xA, m.xB = pyo.Var(initialize=0.5), pyo.Var(initialize=0.3)
    m.a = pyo.Constraint(expr=1 - m.xBf - m.xA == m.k * m.xA)
    m.b = pyo.Constraint(expr=m.xB - m.xBf == m.k * (m.xA - m.xB))
    model = rto.Flowsheet(m, setpoints=[m.k], disturbances=[m.xBf], profit=m.xB)
    return rto.Case(model, sensors=[rto.Sensor("k", 0), rto.Sensor("xBf", 0.005)])


def _execution_period(cycles: int) -> Table:
    case = series_reactor()
    best = rto.Optimization(case.model).solve()
    study = rto.assess_feasibility(case, ranges={"xBf": (0, 0.4)}, periods=[0.1, 3], noises=[1], cycles=cycles)
    fast, slow = study.by_period["simulated_loss"] / study.fixed_loss
    lacking = "our copy of the thesis has no figures"
    return Table(
        "Section 5.5, execution period",
        [
            Row("series reactor, best k times residence time", 0.6, best["k"], 1e-6),
            Row("its yield of B", 5 / 16, best.objective, 1e-6),
            Row("a fast optimizer, against none", "better", "better" if fast < 1 else "worse", 0),
            Row("one as slow as the feed's changes, against none", "worse", "better" if slow < 1 else "worse", 0),
            Row("Figures 5.5.1 to 5.5.9, lost profit against frequency", "plots", None, None, lacking),
            Row("the boilers' closed-loop curves", "plots", None, None, "their dynamic model lacks data"),
        ],
        f"Our feed wanders at random, where the thesis's alternates. Over {cycles:,} executions, periods of 0.1 and 3 "
        f"time constants lose {fast:.2f} and {slow:.2f} times as much as constant setpoints.",
    )
