"""Send a study to a worker, and keep it compiled there."""

from __future__ import annotations

import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from types import ModuleType

import cloudpickle
import pandas as pd
import pyarrow as pa

from rto.batch.digest import Digest
from rto.batch.module_state import ModuleState
from rto.batch.outside import Outside, watching
from rto.batch.own_code import is_own
from rto.batch.study import Study
from rto.model.imports import accept_prefixed_names, case_namespaces
from rto.model.pickling import dumps
from solvers.errors import InputError, listing

_KEPT = 4  # Studies in a worker, which several clients may share.
# A pickled study means something else, or nothing, to another version of these.
_MUST_MATCH = ("Python", "pyomo-rto", "pyomo")
# These can change its numbers.
_SHOULD_MATCH = ("casadi", "idaes-pse", "numpy", "scipy", "pandas", "pyarrow", "cloudpickle")

_jobs: dict[str, tuple[Job, list[str]]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Chunk:
    """A finished chunk: its rows, what was read to make them, and the worker's libraries that differ from ours."""

    table: pa.Table
    outside: Outside
    other_versions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    """A study, and whether to watch what it reads from outside."""

    study: Study
    watched: bool

    def run(self, points: pd.DataFrame) -> Chunk:
        outside = Outside()
        with watching(outside) if self.watched else nullcontext():
            return Chunk(self.study.run(points), outside)


def pack(job: Job, *, with_modules: bool = False) -> bytes:
    """The job as bytes. What the user's script or notebook defines goes with it.

    Args:
        with_modules: whether the user's modules go too, for a worker that has not got their files.
    """
    found = Digest(job.study)
    state = ModuleState.of(found) if found.needs_imports or not with_modules else None
    try:
        with _by_value(_own_modules() if with_modules else []):
            body = zlib.compress(dumps(job), 1)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise InputError(
            f"The study cannot be sent to workers: {error}. Open files, connections and locks cannot travel: make "
            "them inside the function or stage that uses them, or use one worker."
        ) from error
    # The versions must be readable by a worker that could read nothing else.
    return pickle.dumps((_versions(), pickle.dumps(case_namespaces()), pickle.dumps(state), body), protocol=4)


def run_chunk(key: str, packed: bytes, points: pd.DataFrame) -> Chunk:
    """What a worker does. Its threads take turns, because a compiled study and Ipopt both hold state."""
    with _lock:
        job, others = _jobs[key] = _jobs.pop(key) if key in _jobs else _unpack(packed)
        if len(_jobs) > _KEPT:
            del _jobs[next(iter(_jobs))]
        return replace(job.run(points), other_versions=others)


def _unpack(packed: bytes) -> tuple[Job, list[str]]:
    versions, namespaces, modules, body = pickle.loads(packed)
    others = compare_versions(versions, _versions())
    accept_prefixed_names()
    for namespace in pickle.loads(namespaces):
        namespace.install()
    if state := pickle.loads(modules):
        state.apply()
    return pickle.loads(zlib.decompress(body)), others


def compare_versions(client: dict[str, str], worker: dict[str, str]) -> list[str]:
    """Raise if a worker cannot run the client's study. Returns the libraries that may give it other numbers."""
    others = {name: f"{name} {worker[name]} (here {client[name]})" for name in worker if worker[name] != client[name]}
    if unfit := [words for name, words in others.items() if name in _MUST_MATCH]:
        raise InputError(f"A worker has {listing(unfit)}. Install the same versions on every worker.")
    return list(others.values())


@cache
def _versions() -> dict[str, str]:
    found = dict.fromkeys((*_MUST_MATCH, *_SHOULD_MATCH), "none")
    for name in found:
        with suppress(ImportError):
            found[name] = ".".join(platform.python_version_tuple()[:2]) if name == "Python" else version(name)
    return found


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _own_modules() -> list[ModuleType]:
    modules = {name: module for name, module in list(sys.modules.items()) if type(module) is ModuleType}
    return [module for name, module in modules.items() if module.__name__ == name != "__main__" and is_own(name)]
