"""A train of columns at 2,000, 20,000 and 200,000 equations: time and memory of each study, and a warm cycle."""

import gc
import json
import resource
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import rto
from benchmarks.peers import IpoptAlone
from benchmarks.timing import agreement, arguments, duration, print_table, timed
from benchmarks.train import train
from rto.model.flowsheet import view_of
from rto.problems.result import point_of
from solvers.compile.nlp import Nlp

SIZES = ("2000", "20000", "200000")
CYCLES = 2
STUDIES = ("Reconcile", "Estimate", "Optimize", "Setpoint covariance")


def compiling(flowsheet):
    """Seconds for Pyomo to write the optimization's NL file, and for us to compile it and its derivatives."""
    m = flowsheet.block
    m.objective = pyo.Objective(expr=m.cost)
    for setpoint in view_of(flowsheet).setpoints:
        setpoint.unfix()
    with tempfile.TemporaryDirectory() as folder:
        writing = timed(m.write, str(Path(folder, "train.nl")))[1]

    def compile_all():
        rows = Nlp.from_block(m).rows
        return rows.values, rows.jacobian, rows.hessian

    taken = timed(compile_all)[1]
    m.del_component(m.objective)
    for setpoint in view_of(flowsheet).setpoints:
        setpoint.fix()
    return writing, taken


def measure(equations):
    case, building = timed(train, equations)
    model, sensors, rng = case.model, case.sensors, np.random.default_rng(0)
    seconds = {"Build in Pyomo": building}
    seconds["Pyomo writes the NL file"], seconds["Compile"] = compiling(model)
    true = np.array([pyo.value(model.block.find_component(sensor.variable)) for sensor in sensors])
    sigmas = np.array([sensor.sigma for sensor in sensors])
    readings = [dict(zip(sensors.tags, rng.normal(true, sigmas), strict=True)) for _ in range(CYCLES + 2)]

    seconds["Reconcile"] = timed(lambda: rto.Reconciliation(model, sensors).solve(readings[0]).statistics)[1]
    gc.collect()
    (estimation, estimate), seconds["Estimate"] = timed(
        lambda: (problem := rto.Estimation(model, sensors), problem.solve(readings[0]))
    )
    covariance, taken = timed(lambda: estimate.covariance)
    seconds["Estimate"] += taken
    (optimization, optimum), seconds["Optimize"] = timed(
        lambda: (problem := rto.Optimization(model), problem.solve(estimate.parameters))
    )
    gains, seconds["Setpoint covariance"] = timed(optimum.sensitivity, model.setpoints, model.parameters)
    spread, taken = timed(lambda: gains @ covariance @ gains.T)
    seconds["Setpoint covariance"] += taken
    assert np.isfinite(spread.to_numpy()).all()

    def cycle(reading):
        fitted = estimation.solve(reading)
        return point_of(fitted).solution, point_of(optimization.solve(fitted.parameters)).solution

    first = cycle(readings[1])
    solved, taken = timed(list, map(cycle, readings[2:]))
    seconds["Warm cycle"] = taken / CYCLES
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    seconds["Warm cycle on Ipopt"] = 0.0
    for k, count in enumerate((len(model.parameters), len(model.setpoints))):
        peer = IpoptAlone(first[k])
        peer.solve(first[k].p)  # It may compile a kernel that we did not need.
        for solutions in solved:
            x, taken = timed(peer.solve, solutions[k].p)
            agreement(solutions[k].x[:count], x[:count], 1e-3)
            seconds["Warm cycle on Ipopt"] += taken / CYCLES
    return {"seconds": seconds, "memory": memory, "routes": [s.route for pair in solved for s in pair]}


def growth(values, show):
    steps = [f" ({after / before:.1f}x)" for before, after in pairwise(values)]
    return [show(value) + step for value, step in zip(values, ["", *steps], strict=True)]


def report(sizes, runs):
    seconds = {label: [run["seconds"][label] for run in runs] for label in runs[0]["seconds"]}
    rows = [[label, *growth(values, duration)] for label, values in seconds.items()]
    totals = np.sum([seconds[label] for label in STUDIES], axis=0)
    rows.insert(list(seconds).index(STUDIES[-1]) + 1, ["Those four together", *growth(totals, duration)])
    rows.append(["Peak memory", *growth([run["memory"] for run in runs], lambda value: f"{value:.2f} GB")])
    for label, above, below in (
        ("Compile / NL file", "Compile", "Pyomo writes the NL file"),
        ("Ipopt / our warm cycle", "Warm cycle on Ipopt", "Warm cycle"),
    ):
        rows.append([label, *(f"{a / b:.1f}" for a, b in zip(seconds[above], seconds[below], strict=True))])
    rows.append(["Warm solves that fell back", *(sum(r != "corrector" for r in run["routes"]) for run in runs)])
    print_table(["Equations", *(f"{int(size):,}" for size in sizes)], rows)


if __name__ == "__main__":
    sizes, quick = arguments(__doc__, SIZES)
    sizes = sizes[:2] if quick else sizes
    # A process for each size, so that each has its own peak memory.
    code = "import json, sys; from benchmarks.scale import measure; print(json.dumps(measure(int(sys.argv[1]))))"
    report(sizes, [json.loads(subprocess.check_output([sys.executable, "-c", code, size])) for size in sizes])
