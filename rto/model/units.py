"""Express a model's quantity in the units of the sensor that reads it."""

from __future__ import annotations

from typing import Any

from rto.model.sensors import Sensor
from solvers.errors import InputError


def declared_units(quantity: Any) -> str:
    """The model's units of a quantity, or "" if it has none."""
    from pyomo.core.base.units_container import units

    declared = str(units.get_units(quantity))
    return "" if declared in ("None", "dimensionless") else declared


def conversion(sensor: Sensor, quantity: Any) -> tuple[float, float]:
    """The gain and offset that turn the model's value into the sensor's reading."""
    if sensor.units is None:
        return 1.0, 0.0
    from pyomo.core.base.units_container import units

    own, registry = declared_units(quantity), units.pint_registry
    try:
        zero, one = (registry.Quantity(value, own).to(sensor.units).magnitude for value in (0.0, 1.0))
    except Exception as error:  # Pint's parser raises many types, not all its own.
        has = f"is in {own}" if own else "declares no units"
        raise InputError(
            f"Sensor {sensor.tag!r} reads in {sensor.units!r}, but {sensor.variable} {has} ({error}). "
            "Correct the sensor's units, or give the variable units= in the model."
        ) from None
    return one - zero, zero


def as_read(sensor: Sensor, quantity: Any) -> Any:
    """The Pyomo expression of the sensor's true reading."""
    gain, offset = conversion(sensor, quantity)
    return quantity if (gain, offset) == (1.0, 0.0) else gain * quantity + offset
