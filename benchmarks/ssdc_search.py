"""The sensor search on the deisobutanizer, and its speed: python -m benchmarks.ssdc_search [proof|speed] [--quick]"""

from __future__ import annotations

import time
from collections.abc import Callable
from itertools import combinations

import numpy as np

import rto
from benchmarks.timing import arguments, duration, print_table
from flowsheets import deisobutanizer

TRAYS = deisobutanizer.PLANT_TRAYS
# Horizons in days, and budgets in dollars.
QUESTIONS = [(1000, None), (3650, None), (36_500, None), (36_500, 20_000), (365_000, None)]


def column() -> tuple[rto.Case, list[rto.Instrument]]:
    """The column with a correct model and the sensors that its controls need; and 30 candidates, at assumed prices."""
    every = deisobutanizer.sensors(TRAYS)
    installed = rto.Design(every.select(["F", "D", "P_ov", "x_D[nC4]", "T25"]), setpoints=["P_ov", "x_D[nC4]", "T[25]"])
    instruments = [
        *(rto.Instrument(tag, every[tag], 8000) for tag in ("B", "R", "F_st")),
        rto.Instrument("top C3", every["x_D[C3]"], 20_000),
        rto.Instrument("bottom", every.select(deisobutanizer.ANALYZERS["bottom"]), 60_000),
        rto.Instrument("feed", every.select(deisobutanizer.ANALYZERS["feed"]), 80_000),
        rto.Instrument("T_F", rto.Sensor("T_F", 0.5), 2000),
        *(rto.Instrument(f"T{j}", rto.Sensor(f"T[{j}]", 0.5), 2000) for j in (*range(1, 21), 27, 29, 31)),
    ]
    return rto.Case(deisobutanizer.model(TRAYS), sensors=installed), instruments


def proof(quick: bool) -> None:
    case, instruments = column()
    search, rows = rto.SensorSearch(case, instruments), []
    for horizon, budget in QUESTIONS:
        result = search.solve(horizon=horizon, budget=budget)
        share = f"{100 * result.evaluations / 2 ** len(instruments):.5f} %"
        found = ", ".join(result.instruments), f"{result.loss:.4g}", result.proof, f"{result.evaluations:,}", share
        rows.append((f"{horizon:,}", f"{budget:,}" if budget else "none", *found))
    print_table(["Horizon, d", "Budget, $", "Best set", "Loss, $/d", "Proof", "Evaluations", "Of all subsets"], rows)

    few = instruments[:7] + instruments[7 :: 6 if quick else 3]
    search, names = rto.SensorSearch(case, few), {item.name: item.price for item in few}
    sets = [chosen for count in range(len(few) + 1) for chosen in combinations(names, count)]
    prices, losses = np.array([(sum(map(names.get, chosen)), search.loss(chosen)) for chosen in sets]).T
    equal = 0
    for horizon, budget in QUESTIONS:
        result = search.solve(horizon=horizon, budget=budget)
        least = (losses + prices / horizon)[prices <= (budget or np.inf)].min()
        equal += bool(np.isclose(result.loss + result.price / horizon, least, rtol=1e-9))
    print(f"On {len(few)} of them, {equal} of {len(QUESTIONS)} answers equal the best of all {len(sets):,} subsets.\n")


def speed(quick: bool) -> None:
    reactor = rto.load_case("williams-otto-reactor")
    optional = [rto.Instrument(tag, reactor.sensors[tag], 1) for tag in ("F_A", "F_R", "X[G]")]
    problems = {"reactor": (reactor.with_design("8"), optional, ["X[G]"])}
    if not quick:
        problems["deisobutanizer"] = *column(), ["B", "R", "T_F", "T1", "T31"]
    rows = []
    for name, (case, instruments, chosen) in problems.items():
        search = rto.SensorSearch(case, instruments)
        sensors = [*case.sensors, *(s for item in instruments if item.name in chosen for s in item.sensors)]
        design = rto.Design(rto.SensorSet(sensors, case.sensors.correlation), setpoints=case.design.setpoints)
        loop = rto.Loop(case.with_design(design))
        linear = _seconds(2000, search.loss, chosen)
        simulated = _seconds(1, loop.run, 1000)
        rows.append((name, duration(linear), duration(simulated), f"{simulated / linear:,.0f}"))
    print_table(["Case", "One more set", "1,000 cycles, once compiled", "Ratio"], rows)


def _seconds(repeats: int, function: Callable[..., object], argument: object) -> float:
    start = time.process_time()
    for _ in range(repeats):
        function(argument)
    return (time.process_time() - start) / repeats


if __name__ == "__main__":
    parts, quick = arguments(__doc__, ["proof", "speed"])
    for part in parts:
        {"proof": proof, "speed": speed}[part](quick)
