"""Our water against two independent programs of IAPWS-95, over a seeded map of states.

    pip install CoolProp iapws
    python -m benchmarks.water [--record FILE]

The tests use a smaller map, which `--record` writes, and so need neither program.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import rto

_CRITICAL_T, _CRITICAL_P = 647.096, 22_064.0
# Each property by IDAES's name: CoolProp's name and the factor to IDAES's units, and the same for iapws.
_PROPERTIES = {
    "h": (("H", 1e-3), ("h", 1.0)),
    "s": (("S", 1e-3), ("s", 1.0)),
    "u": (("U", 1e-3), ("u", 1.0)),
    "cv": (("Cvmass", 1e-3), ("cv", 1.0)),
    "cp": (("Cpmass", 1e-3), ("cp", 1.0)),
    "w": (("A", 1.0), ("w", 1.0)),
    "mu": (("V", 1e6), ("mu", 1e6)),
    "lambda": (("L", 1e3), ("k", 1e3)),
}


def states(count: int, seed: int = 0) -> pd.DataFrame:
    """Temperatures in K and pressures in kPa: as many over the whole range, in a steam plant and near critical."""
    draw = np.random.default_rng(seed).uniform
    regions = {
        "whole range": (draw(305, 1273, count), 10 ** draw(-1, 6, count)),
        "steam plant": (draw(275, 900, count), 30_000 * draw(0.01, 1, count) ** 2),
        "near critical": (_CRITICAL_T + draw(-10, 15, count), _CRITICAL_P + draw(-2000, 3000, count)),
    }
    return pd.concat(
        [pd.DataFrame({"region": name, "T": t, "p": p}) for name, (t, p) in regions.items()], ignore_index=True
    )


def by_coolprop(t: float, p: float) -> dict[str, float]:
    from CoolProp.CoolProp import PropsSI

    # Its search leaves the density a little off, and reports properties from the step before. So ask again.
    density = PropsSI("D", "T", t, "P", 1e3 * p, "Water")
    found = {
        name: factor * PropsSI(key, "T", t, "D", density, "Water") for name, ((key, factor), _) in _PROPERTIES.items()
    }
    return {"v": 1 / density, **found}


def by_iapws(t: float, p: float) -> dict[str, float]:
    from iapws import IAPWS95

    state = IAPWS95(T=t, P=p / 1e3)
    return {"v": state.v, **{name: factor * getattr(state, key) for name, (_, (key, factor)) in _PROPERTIES.items()}}


def errors(table: pd.DataFrame) -> pd.DataFrame:
    """Our relative error in each column of the table, when given its enthalpy and pressure."""
    found = {}
    for name in table.columns.difference(["region", "h", "p"], sort=False):
        with rto.as_ipopt():
            function = pyo.ExternalFunction(library=None, function=f"{name}_hp")
        ours = [function.evaluate(["h2o", h, p]) for h, p in zip(table["h"], table["p"], strict=True)]
        found[name] = (ours / table[name] - 1).abs()
    return pd.DataFrame(found).groupby(table["region"], sort=False).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--record", type=Path, help="write 60 of CoolProp's states to this CSV file")
    if path := parser.parse_args().record:
        table = states(20).round(3)
        table = table.join(pd.DataFrame(map(by_coolprop, table["T"], table["p"])))
        table.to_csv(path, index=False, float_format="%.11g")
        return
    for name, reference, count in (("CoolProp", by_coolprop, 1000), ("iapws", by_iapws, 100)):
        table = states(count)
        table = table.join(pd.DataFrame(map(reference, table["T"], table["p"])))
        print(f"\nLargest relative difference from {name}, over {len(table):,} states")
        print(errors(table).to_string(float_format="{:.0e}".format))


if __name__ == "__main__":
    main()
