"""Ipopt's options, as its library takes them.

Its executable reads "60" as whatever type an option has. Its library wants 60 for some and 60.0 for the others.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from solvers.errors import InputError

# The options of Ipopt 3.14 that take a whole number.
_WHOLE = re.compile(
    r".*(_iter|_iters|_iter_max|_steps|_trigger|print_level|msglvl|_nemin|_order|_size|page|_resets|_index)"
    r"|max_soc|soc_method|num_linear_variables|limited_memory_max_(history|skipping)"
    r"|mumps_(mem_percent|permuting_scaling|scaling)|ma57_(node_amalgamation|small_pivot_flag)|ma77_maxstore"
    r"|pardiso_(iter_max_levels|iter_max_row_fill|max_droptol_corrections)"
)
_PATH = re.compile(r".*(_file|_file_name|lib)")


def typed_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options, each of the type that Ipopt has for it. Ipopt itself judges the names and values."""
    if options is None:
        return {}
    if not (isinstance(options, Mapping) and all(isinstance(name, str) for name in options)):
        raise InputError(f'Give Ipopt\'s options by name, as in {{"max_iter": 100}}; got {options!r}.')
    return {name: _typed(name, value) for name, value in options.items()}


def _typed(name: str, value: Any) -> int | float | str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    if not _WHOLE.fullmatch(name):
        return str(value) if _PATH.fullmatch(name) else number
    if not number.is_integer():
        raise InputError(f"Ipopt does not accept the option {name}={value!r}. Give a whole number.")
    return int(number)
