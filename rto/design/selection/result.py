"""The outcome of parameter selection."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.design.omissions import omissions
from rto.design.selection import report
from rto.design.selection.measures import Gains
from rto.design.selection.point import Roles, ScaledPoint
from rto.design.selection.ranking import OK, SINGULAR, label
from rto.model.labels import Labels, labels_of
from rto.report.description import Part
from rto.report.reported import Reported
from rto.report.text import amount, with_yearly
from solvers.errors import InputError, Notice, listing, unknown

_SHOWN = 10
_EXPLAINED = 3


class ParameterSelection(Reported):
    """Sets of parameters, best first. A set is given by its parameters' names, and a point by its name.

    Attributes:
        candidates: the parameters that were tried.
    """

    _fields = ("best", "candidates", "points", "loss_without", "table", "effects", "moves")
    candidates: tuple[str, ...]
    _headings = report.HEADINGS
    _roles: Roles
    _scales: np.ndarray
    _stated: Sequence[str]
    _points: Mapping[str, ScaledPoint]
    _ranking: pd.DataFrame

    def __init__(
        self,
        roles: Roles,
        candidates: Sequence[str],
        scales: np.ndarray,
        stated: Sequence[str],
        points: Mapping[str, ScaledPoint],
        ranking: pd.DataFrame,
        warnings: Sequence[str],
    ) -> None:
        self.__dict__.update(_roles=roles, candidates=tuple(candidates), _scales=scales, _points=points)
        self.__dict__.update(_stated=stated, _ranking=ranking, _warnings=warnings)

    @property
    def best(self) -> list[str]:
        """The parameters of the best set. Empty if all sets are singular."""
        return [] if self._ranking["status"].iloc[0] == SINGULAR else self._names(self._ranking.index[0])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each set, with its reason. Losses are means over the points; other figures are the worst."""
        return self._ranking.copy()

    @property
    def points(self) -> list[str]:
        """The names of the operating points."""
        return list(self._points)

    @property
    def loss_without(self) -> float | None:
        """The loss if no parameter is updated. None without an objective."""
        return float(np.mean([point.idle_loss() for point in self._points.values()])) if self._economic else None

    @property
    def effects(self) -> pd.DataFrame:
        """What a change of one scale in each candidate or disturbance does, alone.

        "signal" is the shift of the readings in sigmas, at the point where it is least. "loss" is the mean lost profit,
        with its back-off, if the optimizer is not told.
        """
        points, sources = list(self._points.values()), self._roles.sources
        signal = np.min([np.linalg.norm(point.information, axis=0) for point in points], axis=0)
        roles = ["candidate" if name in self.candidates else "disturbance" for name in sources]
        table = pd.DataFrame({"role": roles, "scale": self._scales, "signal": signal}, self._sources)
        remarks = np.select([signal == 0, signal < 1], ["No sensor sees it.", "It is lost in the noise."], "")
        if not self._economic:
            return table.assign(reason=remarks).sort_values("signal", ascending=False, kind="stable")
        alone = [(point.optimum, point.moves.T[:, :, None]) for point in points if point.optimum]
        table["loss"] = np.mean([at.loss(moves) + at.back_off(moves) for at, moves in alone], axis=0)
        idle = np.where(self.moves.any(axis=1), "", "It moves no setpoint.")
        table["reason"] = [" ".join(filter(None, pair)) for pair in zip(remarks, idle, strict=True)]
        return table.sort_values("loss", ascending=False, kind="stable")

    @property
    def moves(self) -> pd.DataFrame:
        """How far a change of one scale moves each optimal setpoint (columns), at the point where that is most."""
        if not self._economic:
            return pd.DataFrame(index=self._sources)
        moves = np.array([point.moves.T for point in self._points.values()])
        largest = np.take_along_axis(moves, np.abs(moves).argmax(axis=0)[None], axis=0)[0]
        return pd.DataFrame(largest, self._sources, self._roles.setpoints)

    def gains(self, point: str | None = None) -> pd.DataFrame:
        """The scaled gains of the outputs (rows) in the candidates and disturbances. Defaults to the first point."""
        return pd.DataFrame(self._point(point).gains.copy(), self._outputs, self._roles.sources)

    def rga(self, parameters: Iterable[str], point: str | None = None) -> pd.DataFrame:
        """The relative gain array of a set, with a row for each output. NaN if the set is singular."""
        names = self._names(parameters)
        return pd.DataFrame(self._gains(names, point).rga(), self._outputs, names)

    def rdg(self, parameters: Iterable[str], disturbance: str, point: str | None = None) -> pd.DataFrame:
        """The relative disturbance gains. NaN in the rows of outputs that the disturbance or candidate leaves alone."""
        names, shift = self._names(parameters), self._point(point).gains[:, self._position(disturbance)]
        return pd.DataFrame(self._gains(names, point).rdg(shift), self._outputs, names)

    def dcn(self, parameters: Iterable[str], point: str | None = None) -> pd.Series:
        """The disturbance condition number of a set, for each candidate and disturbance."""
        return pd.Series(self._gains(self._names(parameters), point).dcn(self._point(point).gains), self._sources)

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        found, first = [*super().warnings, *omissions(self._roles.case)], self._ranking.iloc[0]
        if first["status"] != OK:
            words = f"{'The best set is doubtful' if self.best else 'Every set is singular'}. {first['reason']}"
            found.append(Notice("doubtful-set", words))
        if self.best and (idle := self.loss_without) is not None and idle < first["loss"] * (1 - 1e-6):
            words = "One steady state is too noisy: every set loses more than no updating. Filter the estimates."
            found.append(Notice("too-noisy", words))
        if self.best and self._economic and (still := [n for n in self.best if not self.moves.loc[n].any()]):
            words = f"{listing(still)} moves no setpoint, and can help only by sparing the other estimates a bias."
            found.append(Notice("moves-no-setpoint", words))
        read = {sensor.variable for sensor in self._roles.case.sensors}
        given = [*self._roles.setpoints, *self._roles.case.model.disturbances]
        if exact := [name for name in given if name not in read and name not in self._roles.sources]:
            found.append(
                Notice("taken-as-exact", f"No sensor reads {listing(exact)}. Such inputs are taken as known exactly.")
            )
        return found

    @property
    def _economic(self) -> bool:
        return "loss" in self._ranking

    @property
    def _sources(self) -> pd.Index:
        return pd.Index(self._roles.sources, name="input")

    @property
    def _outputs(self) -> pd.Index:
        return pd.Index(self._roles.tags, name="output")

    def _names(self, parameters: Iterable[str]) -> list[str]:
        """A set's names, from a list of them or from its label in the table."""
        names = parameters.split(", ") if isinstance(parameters, str) else list(parameters)
        if not names:
            raise InputError("A set needs at least one parameter.")
        return names

    def _position(self, name: str) -> int:
        if name not in self._roles.sources:
            raise unknown("candidate or disturbance", name, self._roles.sources)
        return self._roles.sources.index(name)

    def _point(self, name: str | None) -> ScaledPoint:
        if name is not None and name not in self._points:
            raise unknown("point", name, self._points)
        return self._points[self.points[0] if name is None else name]

    def _gains(self, names: Sequence[str], point: str | None) -> Gains:
        return Gains(self._point(point).gains[:, [self._position(name) for name in names]])

    def _subtitle(self) -> str:
        return self._roles.case.description

    def _body(self) -> Iterator[Part]:
        yield from report.ranking_parts(self.table, self.loss_without)
        yield from report.effect_parts(self.effects, self.moves)
        if best := self.best:
            dcn = pd.DataFrame({point: self.dcn(best, point) for point in self.points[:8]})
            yield from report.best_set_parts(label(best), self.points[0], self.rga(best), dcn)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"ranking": self.table, "effects": self.effects, "moves": self.moves, "gains": self.gains()}
        return {name: table for name, table in tables.items() if not table.empty}

    def _title(self) -> str:
        return "Parameter selection"

    def _labels(self) -> Labels:
        return labels_of(self._roles.case.model, self._roles.case.sensors)

    def _answer(self) -> str:
        if not self.best:
            return "The sensors cannot determine any of these sets of parameters."
        if (idle := self.loss_without) is None:
            return f"Update {label(self.best)}. {self._ranking['reason'].iloc[0]}"
        saving, units = idle - self._ranking["loss"].iloc[0], self._labels().objective_units
        if saving <= 0:
            return f"The best set is {label(self.best)}, but from one steady state it saves nothing over no updating."
        return f"Update {label(self.best)}. Compared with no updating, that saves {with_yearly(saving, units)}."

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"best set": label(self.best) or "none"}
        if (idle := self.loss_without) is not None:
            units = self._labels().objective_units
            facts |= {
                "its loss": amount(self._ranking["loss"].iloc[0], units),
                "loss without updating": amount(idle, units),
            }
        singular = int((self._ranking["status"] == SINGULAR).sum())
        facts |= {"sets": f"{len(self._ranking):,}, {singular:,} singular", "points": listing(self._points)}
        assumed = [name for name in self._roles.sources if name not in self._stated]
        return {**facts, "assumed scales": listing(assumed)} if assumed else facts

    def _table(self) -> pd.DataFrame:
        figures = ["loss" if self._economic else "offset", "sigma", "rga", "rdg", "dcn", "fisher_log_det", "status"]
        return self._ranking[figures].head(_SHOWN)

    def _more_text(self) -> list[str]:
        reasons = [f"{name}: {reason}" for name, reason in self._ranking["reason"].head(_EXPLAINED).items()]
        return ["\n".join(reasons), self._as_text(self.effects.drop(columns="role"))]
