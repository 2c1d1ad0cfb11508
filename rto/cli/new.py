"""`rto new`."""

from __future__ import annotations

import keyword
import re
import shlex
import sys
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template

import click

from rto.cli import common
from rto.report.files import write_text
from solvers.errors import InputError


@click.command()
@click.argument("name")
@common.out_option
@common.json_option
def command(name: str, out: Path | None, as_json: bool) -> None:
    """Write NAME.py, a small working flowsheet with its case, and test_NAME.py, its test.

    They go in the current folder, or the one given by --out. No file is overwritten.
    """
    folder = (out or Path()) / Path(name).parent
    module = Path(name).name.removesuffix(".py").replace("-", "_")
    if not re.fullmatch(r"[A-Za-z]\w{0,99}", module, re.ASCII) or keyword.iskeyword(module):
        raise InputError(f"{name!r} cannot name a Python module. Use letters, digits and _, such as my_plant.")
    flowsheet, test = folder / f"{module}.py", folder / f"test_{module}.py"
    for path in (flowsheet, test):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} already exists. Choose another name, or move it away.")
    if _is_taken(module):
        raise InputError(f"{module}.py would hide the Python module of that name. Choose another, such as my_{module}.")

    for path, template in ((flowsheet, "flowsheet"), (test, "test")):
        text = files("rto.cli").joinpath("templates", f"{template}.py.txt").read_text(encoding="utf-8")
        write_text(Template(text).safe_substitute(module=module), path)
    steps = [f"rto {verb} {_argument(flowsheet)}" for verb in ("check", "optimize", "run")]
    lines = [f"Wrote {flowsheet} and {test}. Next:", *steps, f"python -m pytest {_argument(test)}"]
    common.show({"flowsheet": flowsheet, "test": test} if as_json else "\n  ".join(lines), as_json)


def _is_taken(module: str) -> bool:
    """Whether a library has this name. A bare folder of that name is no obstacle."""
    if module in sys.stdlib_module_names or module in sys.modules:
        return True
    found = find_spec(module)
    return found is not None and found.origin is not None and not Path(found.origin).parent.samefile(".")


def _argument(path: Path) -> str:
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
