"""Closed loops and sensor design costs as studies."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import is_dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import pandas as pd
import pyarrow as pa

from rto.batch import digest_v1
from rto.batch.study import Study, numbers
from rto.design.ssdc.cost import Ssdc, pricing_of
from rto.loop.cycle import FAILED as FAILED_CYCLE
from rto.loop.driver import Loop, parts_of
from rto.loop.lifecycle import checked, counted
from rto.loop.result import log_of
from rto.loop.warm_starts import restart
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from rto.model.imports import plain_name
from rto.model.labels import Labels, labels_of
from rto.model.options import case_of
from rto.model.snapshot import as_built
from rto.problems.optimization import Optimization, economics_of
from rto.problems.program import Program
from solvers.errors import InputError, SolveError, listing, unknown

# A column with this before its name sets the plant alone, and the optimizer is not told.
PLANT = "plant "
_COMPILED = ("solvers.", "rto.problems.", "rto.fitting.", "rto.loop.problems", "rto.loop.plants.truth")
INSTALLED, NOMINAL = "installed", "nominal"
_MONEY = {
    "mean_loss": "mean lost profit",
    "standard_error": "its standard error",
    "total_loss": "lost profit",
    "expected_loss": "loss without back-off",
    "bias_loss": "from bias",
    "variance_loss": "from noise",
    "back_off_loss": "from back-off",
}


class _CaseStudy(Study):
    """Args:
    case: the model, plant and sensors.
    build: the other arguments with which the loop or the cost was made.
    options: arguments of `call` that hold at every point.
    """

    call: Callable[..., Any]
    # The columns that are not inputs of the model.
    keywords: tuple[str, ...] = ("design", "scenario", "method", "noise", "implementation_error")

    def __init__(self, case: Case, build: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self.case, self.build, self.options = case, dict(build), dict(options)
        known = {*inspect.signature(type(self).call).parameters, *self.keywords} - {"self", "progress", "out", "resume"}
        for name in options.keys() - known:
            raise unknown("option", name, sorted(known))

    def labels(self) -> Labels:
        return labels_of(self.case.model).with_money(_MONEY)

    def main_outputs(self, outputs: Sequence[str]) -> list[str]:
        loss = [name for name in ("mean_loss", "total_loss") if name in outputs]
        return [*loss, *(name for name in outputs if name.startswith(("last ", "settled ")))]

    def settings(self) -> Mapping[str, Any]:
        return self._settings(vars(self.case))

    def settings_in_v1(self) -> Mapping[str, Any]:
        return self._settings(digest_v1.CASE)

    def _settings(self, attributes: Iterable[str]) -> dict[str, Any]:
        case = {name: getattr(self.case, name) for name in attributes if name != "description"}
        return {"model": [case.pop("model"), case.pop("plant")], "case": case, **self.build, **self.options}

    def prepare(self, points: pd.DataFrame) -> pd.DataFrame:
        if twice := [name for name in points if name in self.options]:
            raise InputError(f"{listing(twice)} is both a column of the points and an option. Keep one.")
        for name in points:
            if name not in self.keywords:
                self._check_input(name)
                numbers(points, name)
            else:
                for value in points[name].unique().tolist():
                    self._keyword(name, value)
        return points

    def _check_input(self, name: str) -> None:
        if name.startswith(PLANT):
            view_of(self.case.plant).names.find(name.removeprefix(PLANT))
        else:
            try:
                self._model.rows(name)
            except InputError as error:
                raise InputError(f"{error} Besides inputs, a column can be: {listing(self.keywords, 12)}.") from None

    def _keyword(self, name: str, value: Any) -> Any:
        """A cell as the argument that it stands for."""
        if isinstance(value, float) and value.is_integer() and name != "noise":
            value = int(value)
        if name in ("design", "scenario"):
            known, own = (self.case.designs, INSTALLED) if name == "design" else (self.case.scenarios, NOMINAL)
            if str(value) in known:
                return str(value)
            if pd.isna(value) or value in (own, ""):
                return None
            raise unknown(name, value, [*known, own])
        if name == "implementation_error":
            if value not in (True, False):
                raise InputError(f"implementation_error must be true or false; got {value!r}.")
            return bool(value)
        if name == "noise":
            return checked(name, value)
        return value if name == "method" else counted(name, value)

    def _arguments(self, point: dict[str, Any]) -> dict[str, Any]:
        arguments = {"design": None, "method": self.build["method"], **self.options}
        given = {
            k: v for k, v in (arguments | point).items() if k in self.keywords and isinstance(v, str | Real | None)
        }
        arguments |= {name: self._keyword(name, value) for name, value in given.items()}
        inputs = {name: value for name, value in point.items() if name not in self.keywords}
        if plant := {name.removeprefix(PLANT): inputs.pop(name) for name in list(inputs) if name.startswith(PLANT)}:
            view = PlantView(self.case)
            arguments["scenario"] = view.scenario(arguments.get("scenario")) | view.scenario(plant)
        return arguments | {"overrides": dict(arguments.get("overrides", {})) | inputs}

    @cached_property
    def _model(self) -> Program:
        with as_built(self.case.model):
            return economics_of(Optimization(self.case.model))

    @cached_property
    def _built(self) -> dict[Any, Any]:
        return {}


class LoopStudy(_CaseStudy):
    title = "closed loop"
    call = Loop.run
    keywords = (*_CaseStudy.keywords, "seed", "cycles", "warmup")

    def __init__(self, loop: Loop, options: Mapping[str, Any]) -> None:
        parts = parts_of(loop)
        stages = {kind: list(map(_unprepared, chosen)) for kind, chosen in parts.stages.items()}
        build = {"method": parts.problems.method, **stages, "plant": _unprepared(loop.plant)}
        super().__init__(case_of(loop), build, options)
        self._data = parts.link.identity()  # Such as the contents of a file that is replayed.

    def settings(self) -> Mapping[str, Any]:
        return {**super().settings(), "plant": [self.build["plant"], self._data]}

    def solve(self, point: dict[str, Any]) -> Mapping[str, Any]:
        arguments = self._arguments(point)
        design, method = arguments.pop("design"), arguments.pop("method")
        key = (design if isinstance(design, str | None) else id(design), method)
        if key not in self._built:
            case = self.case if design is None else self.case.with_design(design)
            with as_built(case.model, case.plant):
                self._built[key] = Loop(case, **self.build | {"method": method})
        run = self._built[key].run(**arguments)
        table, counts = run.table.iloc[log_of(run).warmup :], run.counts
        if counts[FAILED_CYCLE] == len(table):
            raise SolveError(f"Every cycle failed. The first: {table.reason.iloc[0]}")
        return {
            "reason": " ".join(run.warnings),
            "active": ", ".join(name for name in log_of(run).limits if (table[f"violation {name}"] > 0).any()),
            "mean_loss": run.mean_loss,
            "standard_error": run.standard_error,
            **{f"last {name}": value for name, value in run.setpoints.items()},
            **{f"{status} cycles": float(counts[status]) for status in ("implemented", "held", FAILED_CYCLE)},
        }


class CostStudy(_CaseStudy):
    title = "sensor system design cost"
    call = Ssdc.solve
    most_points = 64

    def __init__(self, cost: Ssdc, options: Mapping[str, Any]) -> None:
        build = {name: getattr(cost, name) for name in ("method", "closed_loop", "benchmark", "alpha")}
        super().__init__(case_of(cost), build, options)

    def run(self, points: pd.DataFrame) -> pa.Table:
        for cost in self._built.values():
            pricing = pricing_of(cost)
            pricing.forget()
            for program in pricing.programs():
                restart(program.solver, None, None)
        return super().run(points)

    def solve(self, point: dict[str, Any]) -> Mapping[str, Any]:
        arguments = self._arguments(point)
        if (method := arguments.pop("method")) not in self._built:
            with as_built(self.case.model, self.case.plant):
                self._built[method] = Ssdc(self.case, **self.build | {"method": method})
        cost = self._built[method].solve(**arguments)
        figures = ("expected_loss", "bias_loss", "variance_loss", "back_off_loss", "total_loss", "weighted")
        limits = cost.limits
        return {
            "status": cost.status,
            "reason": " ".join(cost.warnings),
            "active": ", ".join(limits.index[limits.price.notna()]),
            **{name: getattr(cost, name) for name in (*figures, "unweighted", "spectral_radius")},
            **{f"settled {name}": value for name, value in cost.setpoints.items()},
        }


def _unprepared(part: Any) -> Any:
    """A loop's stage or plant without what it has compiled, which the next loop compiles again."""
    maker = next(kind for kind in type(part).__mro__ if "__init__" in vars(kind))
    if is_dataclass(maker):
        return replace(part)
    part = copy(part)
    for name, held in list(vars(part).items()):
        if plain_name(type(held).__module__).startswith(_COMPILED):
            delattr(part, name)
    return part
