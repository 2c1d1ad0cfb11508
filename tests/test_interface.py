"""Every public name, signature and command-line flag is a promise. `interface.txt` lists them.

After adding to the interface, run this file as a script to extend the list. A line never changes or goes: a signature
that gains optional parameters gets a second line.
"""

import ast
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


def promised():
    return LIST.read_text(encoding="utf-8").splitlines()


def parameters(line):
    """The names of the positional parameters, and each parameter's default by name. "" stands for none."""
    arguments = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    positional = [argument.arg for argument in (*arguments.posonlyargs, *arguments.args)]
    padded = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    names = [*positional, *(argument.arg for argument in arguments.kwonlyargs)]
    defaults = ["" if default is None else ast.unparse(default) for default in (*padded, *arguments.kw_defaults)]
    stars = {f"*{star.arg}": "()" for star in (arguments.vararg, arguments.kwarg) if star}
    return positional, dict(zip(names, defaults, strict=True)) | stars


def extends(new, old):
    """Whether every call that suits the old signature means the same under the new one."""
    if "(" not in old or new.partition("(")[0] != old.partition("(")[0] or "(" not in new:
        return False
    (order, defaults), (old_order, old_defaults) = parameters(new), parameters(old)
    kept = all(name in defaults and default in ("", defaults[name]) for name, default in old_defaults.items())
    added_are_optional = all(default for name, default in defaults.items() if name not in old_defaults)
    return order[: len(old_order)] == old_order and kept and added_are_optional


def test_the_interface_is_as_promised():
    now = set(interface())
    assert now - set(promised()) == set()
    assert [old for old in promised() if old not in now and not any(extends(new, old) for new in now)] == []


def test_a_signature_may_only_gain_optional_parameters():
    old = "f(a, b=1, *, c=None)"
    assert extends("f(a, b=1, d=0, *, c=None, e=2)", old)
    broken = ["f(a, d=0, b=1, *, c=None)", "f(a, b=2, *, c=None)", "f(a, b=1)", "f(a, b=1, *, c=None, e)", "g(a, b=1)"]
    assert [new for new in broken if extends(new, old)] == []


def test_every_public_name_has_a_docstring_and_is_in_the_manual():
    manual = (DOCS / "api.md").read_text(encoding="utf-8")
    assert [name for name in rto.__all__ if not getattr(rto, name).__doc__] == []
    assert [name for name in rto.__all__ if f"`{name}`" not in manual] == []


def test_every_command_is_in_the_manual():
    manual = (DOCS / "commands.md").read_text(encoding="utf-8")
    assert [name for name in COMMANDS if f"`rto {name}" not in manual] == []


if __name__ == "__main__":
    lines = dict.fromkeys([*promised(), *interface()])
    LIST.write_text("\n".join(lines) + "\n", encoding="utf-8")
