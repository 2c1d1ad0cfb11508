"""The steady-state tests compared by false and missed transients: python -m benchmarks.steady_state"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.signal import lfilter

from rto.data.steady_state import TESTS, SteadyStateTest

WINDOW = SteadyStateTest.window
LEAD = 200  # Steady readings before each transient, so that the filters have settled.
EVENTS = 500
STEADY_READINGS = 500_000
LEVEL = 0.01

# Lag-1 correlation, readings for which a value is held, and true over stated standard deviation.
NOISES = {
    "white": (0.0, 1, 1.0),
    "r=0.7": (0.7, 1, 1.0),
    "r=0.95": (0.95, 1, 1.0),
    "held 5": (0.0, 5, 1.0),
    "half sigma": (0.7, 1, 0.5),
    "white, 2 sigma": (0.0, 1, 2.0),
    "r=0.7, 2 sigma": (0.7, 1, 2.0),
}
STATED = list(NOISES)[:5]

# Each fills one window, in sigmas.
TIME = np.arange(WINDOW) / WINDOW
TRANSIENTS = {
    "ramp 2": 2 * TIME,
    "ramp 5": 5 * TIME,
    "step 3": 3.0 * (TIME >= 0.5),
    "lag 6": 6 * (1 - np.exp(-3 * TIME)),
    "cycle 3": 3 * np.sin(4 * np.pi * TIME),
}
# The setting that trades one kind of error for the other, and a range that brackets it.
KNOBS = {
    "drift": ("alpha", 1e-12, 0.9),
    "band": ("width", 1, 30),
    "two-filter": ("threshold", 0.1, 30),
    "moving-average": ("threshold", 0.1, 30),
    "wilcoxon": ("alpha", 1e-15, 0.9),
    "ratio": ("threshold", 1, 100),
}


def noise(kind: str, size: int, seed: int) -> np.ndarray:
    correlation, hold, scale = NOISES[kind]
    white = np.random.default_rng(seed).normal(size=size + LEAD)
    return scale * np.repeat(lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[LEAD:], hold)[:size]


def false_transients(test: SteadyStateTest, kind: str, size: int = STEADY_READINGS, seed: int = 0) -> float:
    """The share of steady windows that fail."""
    return 1 - test.history(noise(kind, size, seed), 1.0).mean()


def missed_transients(test: SteadyStateTest, kind: str, transient: str) -> float:
    """The share of windows filled by a transient that pass."""
    shape = np.append(np.zeros(LEAD), TRANSIENTS[transient])
    signal = (shape + shape[-1] * np.arange(EVENTS)[:, None]).ravel()
    return test.history(signal + noise(kind, len(signal), 1), 1.0)[len(shape) - WINDOW :: len(shape)].mean()


def tuned(name: str) -> SteadyStateTest:
    """The test set so that its worst false rate, over the noises that the stated sigma covers, is LEVEL."""
    knob, low, high = KNOBS[name]

    def test(log_value: float) -> SteadyStateTest:
        return replace(TESTS[name](), **{knob: float(np.exp(log_value))})

    def excess(log_value: float) -> float:
        return max(false_transients(test(log_value), kind, 100_000, seed=2) for kind in STATED) - LEVEL

    return test(brentq(excess, np.log(low), np.log(high), xtol=0.01))


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    print(f"\n{title}, %\n{(100 * pd.DataFrame(rows).T).round(1).to_string()}")


def main() -> None:
    tests = {name: kind() for name, kind in TESTS.items()}
    show(
        "False transients at the default settings",
        {name: {kind: false_transients(test, kind) for kind in NOISES} for name, test in tests.items()},
    )
    show(
        "Missed transients at the default settings, white noise",
        {name: {t: missed_transients(test, "white", t) for t in TRANSIENTS} for name, test in tests.items()},
    )
    tests = {name: tuned(name) for name in TESTS}
    print("", *tests.values(), sep="\n")
    missed = {
        name: pd.DataFrame({t: {kind: missed_transients(test, kind, t) for kind in STATED} for t in TRANSIENTS})
        for name, test in tests.items()
    }
    show(
        f"Missed transients, averaged over {len(STATED)} noises, with each test set to {LEVEL:.0%} false at worst",
        {name: {**table.mean(), "mean": table.mean(axis=None)} for name, table in missed.items()},
    )


if __name__ == "__main__":
    main()
