"""Hybrid RTO on transient data (Matias and Le Roux 2018), against waiting for a steady state.

python -m benchmarks.hybrid [--seeds N]

The study is `examples/hybrid-rto.toml`. A plant that runs down its stores can beat the steady optimum for a while, so
each cycle's setpoints are priced at steady state here.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rto
from benchmarks.adaptation import show
from benchmarks.earnings import FINAL_SEEDS
from rto.loop.study_file import read_study

STUDY = read_study(Path(__file__).parents[1] / "examples" / "hybrid-rto.toml")
SHORT_GATE = {"name": "steady-state", "test": {"name": "drift", "window": 20}}
STRATEGIES: dict[str, dict[str, Any]] = {
    "Waiting, default test": {"validation": "steady-state"},
    "Waiting, a test on 10 minutes": {"validation": SHORT_GATE},
    "Waiting, the same test, auto": {"validation": SHORT_GATE, "adaptation": "auto"},
    "Not waiting, steady fit": {},
    "Not waiting, auto": {"adaptation": "auto"},
    "Hybrid: kalman": {"update": "kalman"},
}


def steady_loss(case: rto.Case, table: pd.DataFrame, setpoints: pd.DataFrame) -> float:
    simulation, optimization = rto.Simulation(case.plant), rto.Optimization(case.plant)
    inputs = table[["true F_A", "true A[3]"]].set_axis(["F_A", "A[3]"], axis=1).to_dict("records")
    losses = [
        optimization.solve(given).objective - simulation.solve(given | sent)["profit"]
        for given, sent in zip(inputs, setpoints.to_dict("records"), strict=True)
    ]
    return float(np.mean(losses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, case = FINAL_SEEDS[: parser.parse_args().seeds], rto.load_case(STUDY["case"])
    conditions = {key: STUDY[key] for key in ("cycles", "scenario", "start")}
    rows = []
    for label, stages in STRATEGIES.items():
        loop = rto.Loop(case, plant=STUDY["plant"], **stages)
        tables = [loop.run(seed=seed, **conditions).table for seed in seeds]
        loss = np.mean([steady_loss(case, table, table[["F_B", "T_R"]]) for table in tables])
        rows.append([label, f"{loss:.2f}", f"{np.mean([table['status'] == 'held' for table in tables]):.0%}"])
    first = pd.DataFrame([rto.Optimization(case.plant).solve().setpoints] * STUDY["cycles"])
    rows.insert(0, ["Never moving", f"{steady_loss(case, tables[0], first):.2f}", "100%"])
    show(f"The mean loss at steady state, over {len(seeds)} seeds", "Strategy | Loss | Cycles held", rows)


if __name__ == "__main__":
    main()
