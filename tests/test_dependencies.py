import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("rto", "solvers", "flowsheets")


def canonical(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported():
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_library_that_we_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [found for name, found in project["optional-dependencies"].items() if name not in ("test", "lint")]
    declared = {canonical(requirement) for group in (project["dependencies"], *extras) for requirement in group}
    providers = packages_distributions()
    libraries = set(imported()) - sys.stdlib_module_names - set(PACKAGES)
    assert "numpy" in libraries
    assert not {name for name in libraries if not declared & set(map(canonical, providers.get(name, [name])))}
