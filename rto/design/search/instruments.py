"""Instruments that could be bought."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa

from rto.data.column_names import fold
from rto.data.files import Source, naming, open_sheet
from rto.data.header import find_header
from rto.data.numbers import NumberReader
from rto.data.sensor_table import sensors_in
from rto.data.sheet import cell_text, rows_of_sheet
from rto.loop.lifecycle import checked
from rto.model.sensors import Sensor, Sensors, SensorSet, as_sensor_set
from solvers.errors import InputError, unknown


@dataclass(frozen=True, eq=False, init=False)
class Instrument:
    """Something to buy: one sensor, or an analyzer that gives several readings.

    Args:
        name: what results call it.
        sensors: its readings. Their errors may be correlated with each other, but not with another instrument's.
        price: in the money of the objective, with whatever upkeep it needs over the horizon.
    """

    name: str
    sensors: SensorSet
    price: float

    def __init__(self, name: str, sensors: Sensor | Sensors, price: float) -> None:
        if not (isinstance(name, str) and name):
            raise InputError(
                f"An instrument needs a name first, as in rto.Instrument(name, sensors, price); got {name!r}."
            )
        reads = as_sensor_set(sensors if isinstance(sensors, Iterable) else [sensors])
        if not len(reads):
            raise InputError(f"Instrument {name!r} has no sensors.")
        self.__dict__.update(name=name, sensors=reads, price=checked(f"The price of {name!r}", price))


def combined(sets: Iterable[SensorSet]) -> SensorSet:
    sets = list(sets)
    correlation = {pair: value for sensors in sets for pair, value in sensors.correlation.items()}
    return SensorSet([sensor for sensors in sets for sensor in sensors], correlation)


def read_instruments(source: Source, *, decimal: str | None = None, sheet: str | None = None) -> list[Instrument]:
    """Read candidate instruments from a table with a row for each reading.

    It has the columns of `read_sensors`, a `price`, and optionally an `instrument`. Rows that name the same instrument
    are bought together, at the price that one of them gives. A row that names none is an instrument of its own.
    """
    sensors = sensors_in(source, decimal, None, None, sheet, read_elsewhere=("price", "instrument"))
    with naming(source):
        grid = open_sheet(source, None, None, sheet)
        header = find_header(grid, lambda name: fold(name) == "variable")
        names = [fold(name) for name in grid.head[header]]
        if "price" not in names:
            raise InputError(f"It needs a column 'price'. {unknown('column', 'price', names)}")
        lines = enumerate(rows_of_sheet(grid, header + 1), header + 2)
        rows = {number: dict(zip(names, map(cell_text, line), strict=True)) for number, line in lines}
        figures = [row.get(k, "").rstrip("% ") for row in rows.values() for k in ("price", "sigma", "relative")]
        numbers = NumberReader(decimal, [[pa.array(figures, pa.string())]], grid.separator)
        tags: dict[str, list[str]] = {}
        prices: dict[str, float] = {}
        listed = iter(sensors.tags)
        for number, row in rows.items():
            if not row["variable"]:
                if row["price"] and row.get("instrument"):
                    raise InputError(f"Row {number}: The variable is missing.")
                continue
            tag = next(listed)
            tags.setdefault(name := row.get("instrument") or tag, []).append(tag)
            if row["price"]:
                price = float(numbers(pa.array([row["price"]]))[0][0])
                if not 0 <= price < math.inf:
                    raise InputError(f"Row {number}: price must be a plain number, zero or more; got {row['price']!r}.")
                if prices.setdefault(name, price) != price:
                    raise InputError(f"Row {number}: {name} has two prices. Give the whole instrument's price once.")
        for name in tags.keys() - prices.keys():
            raise InputError(f"Instrument {name!r} has no price.")
        for note in numbers.warnings:
            warnings.warn(note, stacklevel=2)
        return [Instrument(name, sensors.select(own), prices[name]) for name, own in tags.items()]
