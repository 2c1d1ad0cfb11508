"""Fraleigh (1999): estimators and sensor systems for the Williams-Otto reactor and plant."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

import rto
from benchmarks.literature.table import Row, Table
from flowsheets import williams_otto_reactor
from rto.design.linear.loop import criteria
from rto.model.sensors import noise_of

READINGS = {"F_A": 14_500, "F_B": 38_000, "F_R": 52_500, "T_R": 653.2}
READINGS |= {f"X[{i}]": x for i, x in zip("ABCEPG", (0.0874, 0.3896, 0.0153, 0.2907, 0.1095, 0.1075), strict=True)}
# By case: F_R's reading; then the squared error and the determinant, by back-substitution and by least squares.
TABLE_2_2 = {
    "clean": (52_500, (0.0037802, 0.0036608), (2066e5, 25.01e5)),
    "F_R biased": (57_500, (5.5808, 0.55815), (2997e5, 25.45e5)),
    "F_R missing": (None, ("fails", 0.0036853), (None, 2.337e5)),
}
# By system: the weighted SSDC, and the unweighted one times 1e4 in the thesis's scaled units.
TABLE_3_2 = (
    (10.23, 9.61, 10.16, 26.84, 9.40, 20.39, 22.66, 20.52),
    (5.8223, 5.8424, 5.8342, 15.973, 5.8152, 13.382, 13.599, 13.221),
)
TABLE_3_3 = 9.60, 8.98, 9.53, 25.95, 9.14, 20.26, 22.20, 19.86
SCALE = np.array([1e-5, 1e-3])

SETPOINTS = ["F_B", "T_R"]
TABLE_4_3 = {"F_B": 29_461.1, "F_L": 63_357.7, "T_R": 635.759, "F_P": 4763, "w_P": 0.95}
TABLE_4_4 = {"all": (27_871, 628.709), "1": (27_782, 629.93), "2": (27_576, 628.94)}
HESSIAN = 5.8560e-5, 3.7680e-3, 0.36080
# By system: the covariance (BB, BT, TT), the unweighted SSDC and the weighted one.
TABLE_4_5 = {"1": ((2.5002e6, 1761.5, 4.4527), 5.0082e6, 161.48), "2": ((1.9215e6, 1367.4, 1.8657), 3.9301e6, 128.08)}
TABLE_4_6 = {"1": ((3.3404e6, 2851.0, 6.0068), 6.6886e6, 219.45), "2": ((2.9707e6, 2697.0, 3.6059), 5.9492e6, 195.77)}
KINETICS = "we lack her model's kinetics"


def tables(quick: bool) -> Iterator[Table]:
    reactor = rto.load_case("williams-otto-reactor")
    yield _estimators(reactor)
    yield from _sensor_systems(reactor, cycles=200 if quick else 2000)
    yield from _plant(rto.load_case("williams-otto-plant"), draws=20 if quick else 300)


def _estimators(case: rto.Case) -> Table:
    true = np.array(list(williams_otto_reactor.FREQUENCY_FACTORS.values()))
    methods = {"back-substitution": [f"balance[{i}]" for i in "AEG"], "least-squares": ["balance"]}
    rows, determinants = [], []
    for k, (method, equations) in enumerate(methods.items()):
        estimation = rto.Estimation(case.model, case.sensors, method=method, equations=equations)
        for name, (flow, errors, spreads) in TABLE_2_2.items():
            try:
                found = estimation.solve({**READINGS, "F_R": flow}).parameters.to_numpy()
                ours: float | str = float((((found / true - 1) * [10, 15, 20]) ** 2).sum())
            except rto.InputError:
                ours = "fails"
            rows.append(Row(f"squared error, {method}, {name}", errors[k], ours, 0.02 if ours != "fails" else 0))
            if spreads[k]:
                why = "estimates go as 1/X_C, so their sample covariance never settles"
                determinants.append(Row(f"determinant, {method}, {name}", spreads[k], None, None, why))
    return Table("Table 2.2, back-substitution against least squares", rows + determinants)


def _sensor_systems(case: rto.Case, cycles: int) -> Iterator[Table]:
    designs = rto.rank_designs(case, method="least-squares", cycles=cycles).designs
    weighted, unweighted, simulated = [], [], []
    for name, linear, plain, by_simulation in zip(case.designs, *TABLE_3_2, TABLE_3_3, strict=True):
        result, why = designs[name], "cause unknown" * (name == "4")
        weighted.append(Row(f"weighted SSDC, system {name}", linear, result.weighted, 0.01, why))
        scaled = 2e4 * np.linalg.norm(result.covariance * np.outer(SCALE, SCALE), 2)
        unweighted.append(Row(f"unweighted SSDC x 1e4, system {name}", plain, float(scaled), 0.01, why))
        # The weighted SSDC is twice the loss, and so is its error.
        run = result.simulated
        simulated.append(
            Row(f"weighted SSDC, system {name}", by_simulation, run.weighted, 0.05, why, 2 * run.standard_error)
        )
    yield Table(
        "Table 3.2, the reactor's design cost by sensitivities",
        weighted + unweighted,
        "By equation-error least squares. The weighted SSDC is in $/h, and is twice the expected loss.",
    )
    yield Table(
        "Table 3.3, the same by simulation",
        simulated,
        f"{cycles:,} cycles of the closed loop, held when an estimate ends on a bound. ± is one standard error. "
        "Without the analyzer for G, in systems 4 and 6 to 8, ours run about a tenth higher; we do not know why.",
    )


def _plant(case: rto.Case, draws: int) -> Iterator[Table]:
    best = rto.Optimization(case.plant).solve()
    yield Table(
        "Table 4.3, the plant's optimum",
        [
            *(Row(name, value, best[name], 0.005) for name, value in TABLE_4_3.items()),
            Row("return, %", 56.663, best.objective, 0.005),
        ],
        "The return validates nothing: we calibrated the price of water to it.",
    )

    cost = rto.Ssdc(case, closed_loop=False, benchmark="all")
    results = {name: cost.solve(design=name) for name in TABLE_4_4}
    yield Table(
        "Table 4.4, setpoints after one update without noise",
        [
            Row(
                f"{setpoint}, {'every analyzer' if name == 'all' else f'system {name}'}",
                value,
                results[name].setpoints[setpoint],
                0.01,
            )
            for name, values in TABLE_4_4.items()
            for setpoint, value in zip(SETPOINTS, values, strict=True)
        ],
    )

    optimization = rto.Optimization(case.model)
    readings = {tag: best[case.aliases.get(tag, tag)] for tag in case.sensors.tags}
    hessian = _model_hessian(case, optimization, readings)
    linear = {name: results[name].covariance.loc[SETPOINTS, SETPOINTS].to_numpy() for name in TABLE_4_5}
    sampled = {name: _open_loop(case.with_design(name), optimization, readings, draws) for name in TABLE_4_6}
    for title, published, covariances in [
        ("Table 4.5, the plant's design cost by sensitivities", TABLE_4_5, linear),
        (f"Table 4.6, the same by {draws} open-loop updates", TABLE_4_6, sampled),
    ]:
        rows = []
        for name, (covariance, *figures) in published.items():
            hers = criteria(np.subtract(TABLE_4_4["all"], TABLE_4_4[name]), _matrix(covariance), _matrix(HESSIAN))
            ours = criteria(results[name].bias[SETPOINTS].to_numpy(), covariances[name], hessian)
            slip = "her figure follows from system 1's bias" * (published is TABLE_4_6 and name == "2")
            for kind, figure in zip(("unweighted", "weighted"), figures, strict=True):
                rows.append(Row(f"{kind} SSDC of her matrices, system {name}", figure, hers[kind], 0.001, slip))
                rows.append(Row(f"{kind} SSDC of our model, system {name}", figure, ours[kind], None, KINETICS))
            for setpoint, figure, variance in zip(
                SETPOINTS, covariance[::2], covariances[name].diagonal(), strict=True
            ):
                rows.append(Row(f"variance of {setpoint}, system {name}", figure, variance, None, KINETICS))
        yield Table(title, rows)


def _model_hessian(case: rto.Case, optimization: rto.Optimization, readings: dict[str, float]) -> np.ndarray:
    """The curvature of the model's loss in F_B and T_R, with the product's flow and purity on their limits."""
    parameters = rto.Estimation(case.model, case.sensors).solve(readings).parameters
    best, held = optimization.solve(parameters), [*SETPOINTS, "F_P", "w_P"]
    state = rto.Simulation(case.model, setpoints=held).solve({**parameters, **best.values[held]})
    moves = state.sensitivity(case.model.setpoints, SETPOINTS)
    return -(moves.T @ best.reduced_hessian @ moves).to_numpy()


def _open_loop(case: rto.Case, optimization: rto.Optimization, readings: dict[str, float], draws: int) -> np.ndarray:
    """The covariance of the setpoints over noisy readings of one steady state."""
    tags, estimation = case.sensors.tags, rto.Estimation(case.model, case.sensors)
    true = np.array([readings[tag] for tag in tags])
    root, setpoints = np.linalg.cholesky(noise_of(case.sensors).covariance(true).toarray()), []
    for draw in np.random.default_rng(0).normal(size=(draws, len(tags))):
        with suppress(rto.SolveError):
            parameters = estimation.solve(dict(zip(tags, true + root @ draw, strict=True))).parameters
            setpoints.append(optimization.solve(parameters).setpoints[SETPOINTS])
    if len(setpoints) < draws:
        print(f"{draws - len(setpoints)} of {draws} open-loop updates failed, and are left out.\n")
    return np.cov(np.array(setpoints).T)


def _matrix(entries: tuple[float, float, float]) -> np.ndarray:
    return np.array([entries[:2], entries[1:]])
