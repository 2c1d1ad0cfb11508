"""The linear design cost against simulation, and at size: python -m benchmarks.ssdc [agreement|size] [--quick]"""

from __future__ import annotations

import resource
import time

import numpy as np
import pyomo.environ as pyo

import rto
from benchmarks.timing import arguments, duration, print_table

NOISE = 0.1
# The case, its design, and the cycles to simulate.
CASES = [
    ("williams-otto-reactor", None, 4000),
    ("williams-otto-constrained", None, 4000),
    ("williams-otto-constrained", "AG", 4000),
    ("splitter", None, 2000),
    ("deisobutanizer", "4", 500),
]


def agreement(quick: bool) -> None:
    """Bias can swamp the noise in the loss, so the setpoints' scatter is compared as well."""
    print(f"Loss at {NOISE:g} of the noise, and the worst ratio of a setpoint's simulated sigma to its linear one.\n")
    rows = []
    for name, design, cycles in CASES[: 3 if quick else None]:
        result = rto.ssdc(rto.load_case(name), design=design, noise=NOISE, cycles=cycles // (10 if quick else 1))
        run, linear = result.simulated, np.sqrt(np.abs(np.diag(result.covariance)))
        moving = linear > 1e-9 * result.setpoints.abs()
        ratios = np.sqrt(np.diag(run.covariance))[moving] / linear[moving]
        low, high = run.interval
        inside = "yes" if low <= result.expected_loss <= high else "**no**"
        figures = (
            f"{result.expected_loss:.5g}",
            f"{low:.5g} to {high:.5g}",
            inside,
            f"{max(ratios, key=lambda r: abs(r - 1)):.3f}",
        )
        rows.append((name, design or "installed", f"{run.cycles:,}", *figures))
    print_table(["Case", "Design", "Cycles", "Linear", "Simulated, 95 %", "Inside", "Sigma ratio"], rows)


def tubular_reactor(equations: int, sensors: int) -> rto.Case:
    """A -> B -> C in a tube of many cells. Each of ten zones has a heater to set and an activity to estimate."""
    cells, zones = equations // 2, range(10)
    m = pyo.ConcreteModel()
    m.heat = pyo.Var(zones, initialize=1.0, bounds=(0.05, 5))
    m.activity = pyo.Var(zones, initialize=1.0, bounds=(0.1, 10))
    m.A = pyo.Var(range(cells), initialize=lambda _, j: np.exp(-2 * j / cells))
    m.B = pyo.Var(range(cells), initialize=lambda _, j: 0.6 * (j + 1) / cells)
    m.balances = pyo.ConstraintList()
    for j in range(cells):
        zone = j * len(zones) // cells
        made = 2 * m.activity[zone] * m.heat[zone] * m.A[j] / cells
        m.balances.add(m.A[j] == (m.A[j - 1] if j else 1) - made)
        m.balances.add(m.B[j] == (m.B[j - 1] if j else 0) + made - 0.5 * m.heat[zone] ** 2 * m.B[j] / cells)
    profit = 1000 * m.B[cells - 1] - 10 * sum(heat**2 for heat in m.heat.values())
    places = np.linspace(0, cells - 1, (sensors - len(zones)) // 2).astype(int).tolist()
    measured = [*m.heat.values(), *(species[j] for species in (m.A, m.B) for j in places)]
    flowsheet = rto.Flowsheet(m, setpoints=[m.heat], parameters=[m.activity], profit=profit)
    return rto.Case(flowsheet, sensors=[rto.Sensor(variable, 0.01) for variable in measured])


def size(quick: bool) -> None:
    rows = []
    for equations, sensors in [(2000, 300), (20_000, 1000), (200_000, 3000)][: 2 if quick else None]:
        case, times = tubular_reactor(equations, sensors), [time.process_time()]
        cost = rto.Ssdc(case)
        for overrides in ({}, {"activity[0]": 0.9}):
            result = cost.solve(overrides)
            times.append(time.process_time())
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        figures = f"{result.expected_loss:.4g}", result.status, *map(duration, np.diff(times)), f"{memory:.1f} GB"
        rows.append((f"{equations:,}", f"{sensors:,}", *figures))
    print_table(["Equations", "Sensors", "Loss", "Status", "First, with compiling", "Again", "Peak memory"], rows)


if __name__ == "__main__":
    parts, quick = arguments(__doc__, ["agreement", "size"])
    for part in parts:
        {"agreement": agreement, "size": size}[part](quick)
