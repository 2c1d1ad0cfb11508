"""Keep apart modules of one name: ours from the user's, and one case's helpers from another's.

Python has one `solvers`, one `flowsheets` and one `kinetics` a process. Where two claim a name, one side is imported
under a prefix, and its modules get an `__import__` that adds the prefix for them. Where none do, nothing here acts.

This module is imported before `solvers`, and so cannot use it.
"""

from __future__ import annotations

import builtins
import hashlib
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

OUR_ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = ("solvers", "flowsheets")
_BUNDLED = "rto._bundled"


class Namespace:
    """Modules in some folders, which are imported under a prefix and find each other by their plain names.

    Args:
        prefix: the name of the package that holds them.
        roots: the folders.
        names: the top-level names that get the prefix.
    """

    def __init__(self, prefix: str, roots: Sequence[str], names: Iterable[str]) -> None:
        self.prefix, self.roots, self.names = prefix, list(roots), set(names)

    def import_(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """The `__import__` of its modules."""
        top = name.partition(".")[0]
        if level or top not in self.names:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.prefix}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.prefix}.{top}"]

    def builtins(self) -> dict[str, Any]:
        return vars(builtins) | {"__import__": self.import_}

    def install(self) -> Namespace:
        """Make its prefix importable. Returns the namespace that has this prefix, with these names added."""
        if _finder not in sys.meta_path:
            sys.meta_path.insert(0, _finder)
        installed = _namespaces.setdefault(self.prefix, self)
        installed.names |= self.names
        return installed


_namespaces: dict[str, Namespace] = {}


def case_namespaces() -> list[Namespace]:
    """Those of case files, which a worker must install before it can import their modules."""
    return [namespace for prefix, namespace in _namespaces.items() if prefix != _BUNDLED]


def import_ours(module: str) -> ModuleType:
    """One of our modules, even if the user has a package or a file named `solvers` or `flowsheets`."""
    package = module.partition(".")[0]
    if package in _PACKAGES and not _is_plainly_ours(package):
        Namespace(_BUNDLED, [str(OUR_ROOT)], [package]).install()
    return import_module(f"{_BUNDLED}.{module}" if package in _bundled_names() else module)


def plain_name(module: str) -> str:
    """The name that one of our modules has when nothing of the user's is in its way."""
    return module.removeprefix(f"{_BUNDLED}.")


def accept_prefixed_names() -> None:
    """Let a worker read what a client pickled, whether or not that client had to give our modules a prefix."""
    Namespace(_BUNDLED, [str(OUR_ROOT)], []).install()


def neighbours_of(file: Path) -> Namespace | None:
    """A namespace for a case file's neighbours, if a plain import of any of them would give another module."""
    roots = [file.parent]
    while (roots[-1] / "__init__.py").is_file() or roots[-1].name in _PACKAGES:
        roots.append(roots[-1].parent)  # The file is in a package, and may import from it by the package's name.
    roots = list(dict.fromkeys([roots[0], roots[-1]]))
    places = {path.stem: path for root in reversed(roots) for path in root.iterdir() if _is_importable(path)}
    places = {name: path for name, path in places.items() if path != file}
    taken = {name for name, path in places.items() if _locations(name) not in ([], [path])}
    if not taken:
        sys.path += [root for root in map(str, roots) if root not in sys.path]
        return None
    # A neighbour that the script has imported itself stays the script's, with whatever the script has set in it.
    names = [name for name in places if name in taken or name not in sys.modules]
    prefix = f"_case_{hashlib.sha256(bytes(file.parent)).hexdigest()[:8]}"
    return Namespace(prefix, list(map(str, roots)), names).install()


def _is_importable(path: Path) -> bool:
    name = path.stem
    if not name.isidentifier() or name in (*sys.stdlib_module_names, "rto", "__init__", "__main__"):
        return False
    if path.suffix:
        return path.suffix == ".py"
    try:
        if (path / "__init__.py").is_file():
            return True
        # A plain folder of modules gives way to any proper package of its name, except ours.
        return any(path.glob("*.py")) and (name in _PACKAGES or not any(map(_is_proper, _locations(name))))
    except OSError:
        return False


def _is_proper(location: Path) -> bool:
    return location.is_file() or (location / "__init__.py").is_file()


def _locations(name: str) -> list[Path]:
    """The file or the folders that a plain import of a top-level name would read."""
    try:
        spec = find_spec(name)
    except ValueError:  # A module without a spec.
        return [Path(name)]
    if spec is None:
        return []
    return [Path(place).resolve() for place in spec.submodule_search_locations or [spec.origin or name]]


def _is_plainly_ours(package: str) -> bool:
    ours = [OUR_ROOT / package]
    # Importing it adds any plain folder of the user's that has this name.
    return _locations(package) == ours and [Path(p).resolve() for p in import_module(package).__path__] == ours


def _bundled_names() -> set[str]:
    return _namespaces[_BUNDLED].names if _BUNDLED in _namespaces else set()


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in _namespaces:
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = _namespaces[name].roots
            return spec
        prefix = _BUNDLED if name.startswith("rto.") else name.partition(".")[0]
        if (namespace := _namespaces.get(prefix)) is None:
            return None
        if name != plain_name(name) and plain_name(name).partition(".")[0] not in namespace.names:
            return ModuleSpec(name, _Alias(), is_package=True)
        if not namespace.names or (found := PathFinder.find_spec(name, path)) is None:
            return None
        if isinstance(found.loader, SourceFileLoader):
            found.loader = _Loader(name, found.loader.path, namespace)
        own_name, places = name.removeprefix(f"{prefix}."), found.submodule_search_locations
        if prefix != _BUNDLED and own_name == "flowsheets" and places is not None:
            found.submodule_search_locations = [*places, str(OUR_ROOT / own_name)]  # What the user's lacks is ours.
        return found


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, namespace: Namespace) -> None:
        super().__init__(name, path)
        self._namespace = namespace

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._namespace.builtins()
        super().exec_module(module)


class _Alias(Loader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(plain_name(module.__name__))


_finder = _Finder()
