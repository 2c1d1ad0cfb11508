"""Every public name, signature and command-line flag is a promise. `interface.txt` lists them.

After adding to the interface, run this file as a script to rewrite the list. A line must never change or go.
"""

import inspect
import re
from pathlib import Path

import click

import rto
from rto.cli import COMMANDS, main

LIST = Path(__file__).with_name("fixtures") / "interface.txt"
DOCS = Path(__file__).parents[1] / "docs"


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name not in ("self", "cls")]))
    return re.sub(r"<[^>]*>", "...", text)


def members(kind):
    """A class's own and inherited public members, without those of Python's types."""
    for base in kind.__mro__:
        if base.__module__.startswith(("rto", "solvers")):
            yield from (name for name in (*vars(base), *vars(base).get("__annotations__", ())) if name[0] != "_")


def library():
    for name in rto.__all__:
        thing = getattr(rto, name)
        is_result = inspect.isclass(thing) and hasattr(thing, "to_dict")
        built = inspect.isfunction(thing) or (inspect.isfunction(thing.__init__) and not is_result)
        yield name + (signature(thing) if built else "")
        for member in sorted(set(members(thing))) if inspect.isclass(thing) else ():
            found = getattr(thing, member, None)
            yield f"{name}.{member}{signature(found) if callable(found) else ''}"


def flags(name):
    command = main.get_command(click.Context(main), name)
    return [flag for p in command.params if isinstance(p, click.Option) for flag in (*p.opts, *p.secondary_opts)]


def interface():
    return [*library(), *(f"rto {name} {flag}".strip() for name in COMMANDS for flag in ("", *sorted(flags(name))))]


def test_the_interface_is_as_promised():
    assert set(interface()) == set(LIST.read_text(encoding="utf-8").splitlines())


def test_every_public_name_has_a_docstring_and_is_in_the_manual():
    manual = (DOCS / "api.md").read_text(encoding="utf-8")
    assert [name for name in rto.__all__ if not getattr(rto, name).__doc__] == []
    assert [name for name in rto.__all__ if f"`{name}`" not in manual] == []


def test_every_command_is_in_the_manual():
    manual = (DOCS / "commands.md").read_text(encoding="utf-8")
    assert [name for name in COMMANDS if f"`rto {name}" not in manual] == []


if __name__ == "__main__":
    LIST.write_text("\n".join(interface()) + "\n", encoding="utf-8")
