"""Write reactor-export.csv: four SIMULATED days of the Williams-Otto reactor, as a historian might export them.

    python examples/make_reactor_export.py [FILE]

The feed changes every eight hours. From the third day FI-103 reads 2,500 lb/h high, and all along the second
reaction slows, by a quarter in the end. The sensors are those of reactor-sensors.csv.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rto

HERE = Path(__file__).parent
BIAS, DECAY = 2500.0, 0.25
FEEDS = [14_500, 13_000, 15_500, 14_000, 16_000, 13_500, 15_000, 12_500, 14_500, 16_000, 13_500, 15_000]
SHIFT = 120  # Rows, four minutes apart.


def readings(random: np.random.Generator) -> pd.DataFrame:
    """Steady states behind a first-order lag, with autocorrelated noise of about 0.7 sigma."""
    sensors, plant = rto.read_sensors(HERE / "reactor-sensors.csv"), rto.load_case("williams-otto-reactor").plant
    simulation, rows = rto.Simulation(plant), len(FEEDS) * SHIFT
    fresh, states = simulation.solve()["A[2]"], []
    for row in range(rows):
        feed = FEEDS[row // SHIFT]
        state = simulation.solve({"F_A": feed, "F_B": 2.6 * feed, "A[2]": fresh * (1 - DECAY * row / rows)})
        states.append([state[sensor.variable] for sensor in sensors])
    times = pd.date_range("2024-03-12", periods=rows, freq="4min", name="Timestamp")
    true = pd.DataFrame(states, times, sensors.tags).ewm(alpha=0.25, adjust=False).mean()
    true["TI-104"] -= 459.67
    noise = pd.DataFrame(random.normal(size=true.shape), times, sensors.tags).ewm(alpha=0.7, adjust=False).mean()
    table = true + noise * [0.95 * sensor.sigma for sensor in sensors]
    table.loc["2024-03-14":, "FI-103"] += BIAS
    return table


def export(table: pd.DataFrame, random: np.random.Generator) -> str:
    """With the faults of a real export."""
    digits = {"F": "{:.0f}", "T": "{:.2f}", "A": "{:.4f}"}
    cells = table.apply(lambda column: column.map(digits[column.name[0]].format))
    cells.iloc[250:295, 3] = cells.iloc[250, 3]  # The thermometer sticks.
    cells.iloc[530:536, 4:] = "Calibrating"
    for fault in ("Bad Input", "I/O Timeout", "", "-9999") * 4:
        cells.iloc[random.integers(len(cells)), random.integers(cells.shape[1])] = fault
    cells.iloc[1000, 0] = "99871"  # Beyond the meter's range.
    cells = pd.concat([cells.iloc[:835], cells.iloc[846:1200], cells.iloc[1197:]])  # An outage, and rows sent twice.
    units = ["lb/h"] * 3 + ["degF"] + [""] * 6
    head = [
        "Williams-Otto reactor: SIMULATED data",
        "",
        ",".join(["Timestamp", *table.columns]),
        ",".join(["", *units]),
    ]
    return "\n".join([*head, cells.to_csv(header=False, date_format="%d-%b-%y %H:%M", lineterminator="\n")])


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE / "reactor-export.csv"
    path.write_text(export(readings(generator), generator), encoding="utf-8")
