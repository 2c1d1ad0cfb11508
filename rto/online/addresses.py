"""Where on the server each thing is."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from rto.model.names import items
from solvers.errors import InputError, listing, unknown

_MOST_NODES = 200_000


class Address(NamedTuple):
    role: str  # "reading", "setpoint", "in force", "on", "low", "high", "price", "enable" or "heartbeat".
    name: str  # The tag, setpoint, limit or price. Empty for the last two roles.

    def __str__(self) -> str:
        return f"{self.role} {self.name}".strip()


def addresses(by_role: Mapping[str, Any], limits: Any, single: Mapping[str, Any]) -> dict[Address, str]:
    """The text of each node's id, from the options of an `OpcUaPlant`."""
    found = {
        Address(role, str(name)): node
        for role, nodes in by_role.items()
        for name, node in items(nodes, f"The {role} nodes", "a table of node ids by name")
    }
    for name, sides in items(limits, "limits", "a table by name"):
        for side, node in items(sides, f"The limits of {name}", 'a table such as {"low": node, "high": node}'):
            if side not in ("low", "high"):
                raise unknown(f"side of the limits of {name}", side, ("low", "high"))
            found[Address(side, str(name))] = node
    found |= {Address(role, ""): node for role, node in single.items() if node is not None}
    if len(found) > _MOST_NODES:
        raise InputError(f"There are {len(found):,} nodes; the most is {_MOST_NODES:,}.")
    texts = {address: _text(address, node) for address, node in found.items()}
    written = [text for address, text in texts.items() if address.role in ("setpoint", "heartbeat")]
    if shared := sorted({text for text in written if written.count(text) > 1}):
        raise InputError(f"Two things would be written to {listing(shared)}. Give each a node of its own.")
    return texts


def _text(address: Address, node: Any) -> str:
    node = getattr(node, "nodeid", node)  # asyncua's own Node and NodeId will do.
    text = node.to_string() if hasattr(node, "to_string") else node
    if not isinstance(text, str):
        advice = " In a study file, put a name with a dot in quotes." * isinstance(node, Mapping)
        raise InputError(f'The node of {address} must be an id such as "ns=2;s=FIC101.SP"; got {node!r}.{advice}')
    return text.strip()
