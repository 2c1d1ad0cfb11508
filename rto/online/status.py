"""How a live run stands, as the operators need to see it. Setpoints are in the control system's units."""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rto.loop.cycle import FAILED, HELD, Cycle, context_of
from rto.model.labels import labels_of
from rto.online.gain import outlook
from rto.online.link import OpcUaLink

RECENT = 240  # Cycles in the trends, and in the count of a meter's faults.
_MOST_TRENDS = 12  # Of setpoints, and again of estimates.
_MOST_SUSPECTS = 50


class Setpoint(NamedTuple):
    """Each number is NaN if it is unknown.

    Attributes:
        new: what the cycle advised, or wrote and read back.
        optimum: where the plant is bound, before any move limit.
    """

    name: str
    description: str
    units: str
    in_force: float
    new: float
    optimum: float
    low: float
    high: float
    is_on: bool


class Suspect(NamedTuple):
    tag: str
    fault: str  # The latest.
    is_now: bool
    cycles: int  # Of the recent ones.


class Trend(NamedTuple):
    title: str
    lines: dict[str, np.ndarray]


class Event(NamedTuple):
    time: float  # Seconds since 1970.
    number: int
    status: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Status:
    """Attributes:
    mode: "advise", "closed", or "off" while the operators have a closed loop switched off.
    problem: why the link is down, if it is.
    updated: when this was made, by this computer's monotonic clock.
    latest, last_hold: the last cycle, and the last that held or failed.
    """

    title: str
    url: str
    period: float
    mode: str
    problem: str
    reconnections: int
    updated: float
    warnings: Sequence[str]
    money: str  # The objective's units.
    latest: Event | None = None
    last_hold: Event | None = None
    gain: float = math.nan
    gain_sigma: float = math.nan
    setpoints: Sequence[Setpoint] = ()
    suspects: Sequence[Suspect] = ()
    times: Sequence[float] = ()
    trends: Sequence[Trend] = ()

    def warned(self, warning: str) -> Status:
        return replace(self, warnings=[*self.warnings, warning]) if warning else self


class Watch:
    """Follows the cycles, and keeps the `status` up to date."""

    def __init__(self, link: OpcUaLink, warnings: Sequence[str]) -> None:
        self._link, problems, gateway = link, link.problems, link.gateway
        self._labels = labels_of(problems.case.model)
        self._gains, self._offsets = np.array([gateway.units_of(n) for n in problems.setpoints]).reshape(-1, 2).T
        stated = {problems.setpoints[i]: list(problems.sensors)[j].units for i, j, _, _ in problems.controls}
        stated |= getattr(link.plant, "units", {})
        self._units = [stated.get(name) or self._labels[name].units for name in problems.setpoints]
        self._faults: deque[dict[str, str]] = deque(maxlen=RECENT)
        self._times: deque[float] = deque(maxlen=RECENT)
        self._points: deque[dict[tuple[str, str], float]] = deque(maxlen=RECENT)
        self.status = Status(
            title=problems.case.description,
            url=gateway.session.url,
            period=gateway.timing.period,
            warnings=warnings,
            money=self._labels.objective_units,
            **self._health(),
        )

    def follow(self, cycle: Cycle) -> tuple[datetime, dict[str, Any]]:
        """Returns the cycle's time, and its row for the logbook."""
        event = Event(self._link.gateway.clock.now(), cycle.number, cycle.status, cycle.reason)
        optimum, gain, sigma = outlook(cycle)
        setpoints = self._setpoints(cycle, optimum)
        estimates = _by_name(cycle.problems.estimated, getattr(cycle, "estimates", None))
        was_read = context_of(cycle).observation is not None
        self._faults.append(self._link.gateway.faults | dict(context_of(cycle).dropped) if was_read else {})
        self._times.append(event.time)
        self._points.append(self._trend_points(setpoints, estimates, gain))
        self.status = replace(
            self.status,
            latest=event,
            last_hold=event if cycle.status in (HELD, FAILED) else self.status.last_hold,
            gain=gain,
            gain_sigma=sigma,
            setpoints=setpoints,
            suspects=self._suspects(),
            times=list(self._times),
            trends=self._trends(),
            **self._health(),
        )
        row = {"cycle": cycle.number, "status": cycle.status, "reason": cycle.reason, "expected gain": gain}
        for one in setpoints:
            row |= {f"in force {one.name}": one.in_force, f"new {one.name}": one.new}
        row |= {f"estimated {name}": value for name, value in estimates.items()}
        readings = _by_name(cycle.problems.tags, getattr(cycle, "readings", None))
        return datetime.fromtimestamp(event.time, UTC), row | {f"reading {tag}": x for tag, x in readings.items()}

    def _health(self) -> dict[str, Any]:
        link, session = self._link, self._link.gateway.session
        return {
            "mode": "advise" if link.plant.advisory else "off" if link.advisory else "closed",
            "problem": session.problem,
            "reconnections": max(session.connections - 1, 0),
            "updated": time.monotonic(),
        }

    def _setpoints(self, cycle: Cycle, optimum: np.ndarray) -> list[Setpoint]:
        problems, observation = cycle.problems, context_of(cycle).observation
        unknown = np.full(len(problems.setpoints), np.nan)
        is_on = (
            np.ones(len(unknown), dtype=bool) if observation is None or observation.off is None else ~observation.off
        )
        columns = [
            unknown if observation is None else cycle.current,
            unknown if cycle.status in (HELD, FAILED) else cycle.setpoints,
            optimum,
            *np.where(is_on, [problems.lower, problems.upper], np.nan),
        ]
        rows = (np.array(columns) * self._gains + self._offsets).T.tolist()
        return [
            Setpoint(name, self._labels[name].description, units, in_force, new, optimum, low, high, bool(on))
            for name, units, (in_force, new, optimum, low, high), on in zip(
                problems.setpoints, self._units, rows, is_on, strict=True
            )
        ]

    def _suspects(self) -> list[Suspect]:
        counts = Counter(tag for faults in self._faults for tag in faults)
        latest = {tag: fault for faults in self._faults for tag, fault in faults.items()}
        suspects = [Suspect(tag, latest[tag], tag in self._faults[-1], count) for tag, count in counts.items()]
        return sorted(suspects, key=lambda one: (not one.is_now, -one.cycles))[:_MOST_SUSPECTS]

    def _trend_points(
        self, setpoints: Sequence[Setpoint], estimates: dict[str, float], gain: float
    ) -> dict[tuple[str, str], float]:
        """By the title of a trend and the name of its line."""
        points: dict[tuple[str, str], float] = {}
        for one in setpoints[:_MOST_TRENDS]:
            title = _titled(one.name, one.units)
            points |= {(title, "in force"): one.in_force, (title, "optimum"): one.optimum}
        if setpoints:
            points[_titled("Expected gain", self.status.money), "value"] = gain
        for name, value in list(estimates.items())[:_MOST_TRENDS]:
            points[_titled(f"Estimate of {name}", self._labels[name].units), "value"] = value
        return points

    def _trends(self) -> list[Trend]:
        trends: dict[str, dict[str, np.ndarray]] = {}
        for title, line in self._points[-1]:
            trends.setdefault(title, {})[line] = np.array([points[title, line] for points in self._points])
        return [Trend(title, lines) for title, lines in trends.items()]


def _by_name(names: Sequence[str], values: np.ndarray | None) -> dict[str, float]:
    """A cycle that ended early has no values."""
    return dict.fromkeys(names, math.nan) if values is None else dict(zip(names, values.tolist(), strict=True))


def _titled(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name
