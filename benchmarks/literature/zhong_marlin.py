"""Zhong and Marlin: sensor selection for a deisobutanizer."""

from __future__ import annotations

from collections.abc import Iterator

import rto
from benchmarks.literature.table import Row, Table

FEEDS = ("base", "case-1", "case-2", "case-3", "case-4")
TRUE_COST = (4251, 2948, 4514, 3982, 3761)
TABLE_6 = {
    "1": (153, 92, 165, 143, 133),
    "2": (151, 90, 163, 141, 131),
    "3": (73, 57, 94, 69, 69),
    "4": (40, 27, 53, 37, 42),
    "5": (62, 51, 61, 92, 90),
    "6": (198, 409, 136, 381, 397),
    "7": (21, 96, 20, 219, 223),
    "8": (116, 459, 77, 333, 385),
}
TABLE_7 = {"1": 156, "2": 155, "3": 189, "4": 183, "5": 2312, "6": 1917, "7": 1756, "8": 1830}
# Our copy of the paper lacks the last entry for candidates 2 and 3.
TABLE_8 = {
    "1": (156, 93, 164, 146, 132),
    "2": (154, 92, 165, 143),
    "3": (203, 149, 326, 165),
    "4": (176, 128, 226, 185, 150),
}
ON_T5 = ("5", "6", "7", "8")
TOLERANCE = 0.2
CYCLES, WARMUP, SAMPLES = 30, 6, 10

PROPERTIES = "our properties, hydraulics and flow windows are assumed"
WINDOWS = "in case 2, our assumed flow windows often stop candidate 2 short of its setpoints"
PRESSURES = "T5 control turns on the unpublished pressure profile"


def tables(quick: bool) -> Iterator[Table]:
    case = rto.load_case("deisobutanizer")
    feeds, designs, cycles = (FEEDS[:1], ["4"], 10) if quick else (FEEDS, list(TABLE_6), CYCLES)
    plant = rto.Optimization(case.plant)
    costs = [plant.solve(case.scenarios[feed]).objective for feed in feeds]
    yield Table(
        "Table 6, the plant's least cost in $/d",
        [Row(*row, 0.08) for row in zip(feeds, TRUE_COST, costs, strict=False)],
        "Our properties and hydraulics are our own. The printed feed of case 4 sums to 96 %, and we added iC5.",
    )

    found = rto.compare_designs(case, designs=designs, scenarios=feeds, cycles=cycles, warmup=WARMUP, samples=SAMPLES)
    ideal, real, table = found.without_error, found.with_error, found.table
    rows = [
        _row(name, feed, published, ideal.loc[name, feed])
        for name in designs
        for feed, published in zip(feeds, TABLE_6[name], strict=False)
    ]
    if not quick:
        order = ", ".join(table.loc[list(TABLE_8), "without_error"].sort_values().index)
        rows.append(Row("order of candidates 1 to 4", "4, 3, 2, 1", order, 0, WINDOWS))
    yield Table(
        "Table 6, cost offsets without implementation error in $/d",
        rows,
        f"The paper averages 100 or 200 cycles, and we {cycles} after a warm-up of {WARMUP}.",
    )

    rows = [_row(name, "base", TABLE_7[name], *table.loc[name, ["screening", "screening_se"]]) for name in designs]
    if not quick:
        dropped = ", ".join(sorted(table.index[table["status"] == "screened out"])) or "none"
        rows.append(Row("screened out", ", ".join(ON_T5), dropped, 0, PRESSURES))
    yield Table(
        "Table 7, cost offsets by screening in $/d",
        rows,
        f"The mean of four sets of setpoints, each applied {SAMPLES} times here and 100 times in the paper.",
    )

    rows = [
        _row(name, feed, published, real.loc[name, feed] if name in real.index else None)
        for name in TABLE_8
        if name in designs
        for feed, published in zip(feeds, TABLE_8[name], strict=False)
    ]
    if not quick:
        best = "1 or 2" if found.best in ("1", "2") else str(found.best)
        rows.append(Row("best candidate", "1 or 2", best, 0, PROPERTIES))
    yield Table("Table 8, cost offsets with implementation error in $/d", rows)


def _row(design: str, feed: str, published: float, ours: float | None, error: float = 0.0) -> Row:
    tolerance, note = (None, PRESSURES) if design in ON_T5 else (TOLERANCE, PROPERTIES)
    note = WINDOWS if (design, feed) == ("2", "case-2") else note
    shown = None if ours is None else float(f"{ours:.4g}")
    return Row(f"candidate {design}, {feed}", published, shown, tolerance, note, error)
