"""A stream is a Pyomo port on the flowsheet's own variables. Units that share one are connected, with no equations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.network import Port

# A number, or a Pyomo variable, parameter or expression.
Quantity = Any


def stream(flow: Quantity, fractions: Mapping[str, Quantity] | None = None, temperature: Quantity = None) -> Port:
    """A port with the members `flow` and `temperature`, and each species' fraction under the species' name."""
    members = {"flow": flow, "temperature": temperature, **dict((fractions or {}).items())}
    return Port(initialize={name: member for name, member in members.items() if member is not None})


def composition(port: Port) -> dict[str, Quantity]:
    """The fractions of the species that a stream carries."""
    return {name: member for name, member in port.vars.items() if name not in ("flow", "temperature")}


def species_flow(port: Port, species: str) -> Quantity:
    """The flow of one species; zero if the stream does not carry it."""
    return port.flow * port.vars[species] if species in port.vars else 0
