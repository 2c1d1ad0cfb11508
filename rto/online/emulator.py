"""A simulated plant behind an OPC UA server, in real time: a control system on which to rehearse."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from rto.loop.driver import Loop, parts_of
from rto.loop.link import Conditions
from rto.loop.plants.console import Console, RefusedMoves
from rto.loop.plants.lagged import LaggedLink, LaggedPlant
from rto.loop.problems import value_of
from rto.loop.signals import Schedule
from rto.online.addresses import Address
from rto.online.server import NodeServer
from rto.problems.program import SIDES
from solvers.errors import InputError

_PLANNED = 500_000  # Samples for which the signals are worked out. After those they keep their last values.
_REMEMBERED = 100_000  # Samples whose clock time is kept, for the laboratory's stamps.
_ROLES = dict(zip(SIDES, ("low", "high"), strict=True))


class Emulator:
    """Any OPC UA client can play the operator: the emulator changes a switch or a limit only when a fault says so.

    Args:
        period: how many seconds one of the plant's periods takes.

    Attributes:
        interval: the seconds between samples.
        nodes: what is served, with its first value.
    """

    server: NodeServer

    def __init__(self, loop: Loop, conditions: Conditions, period: float) -> None:
        parts = parts_of(loop)
        if not (isinstance(parts.link, LaggedLink) and isinstance(parts.plant, LaggedPlant)):
            raise InputError('Only the plants "steady", "lagged" and "dynamic" can be emulated.')
        self.problems, self.plant, self._link, self.period = parts.problems, parts.plant, parts.link, period
        self._step = self.plant.interval  # In the plant's own time.
        self.interval = period * self._step / self.plant.period
        self._link.start(replace(conditions, cycles=math.ceil(_PLANNED * self._step / self.plant.period)))
        self._console = self._link.console or Console([], self.problems)
        self._base = partial(value_of, self.problems.optimizer.program)
        self._overrides = Schedule(conditions.overrides, self._base, self._step * np.arange(_PLANNED), conditions.seed)
        self._readings = [Address("reading", tag) for tag in self.problems.tags]
        self._setpoints = [Address("setpoint", name) for name in self.problems.setpoints]
        self._gains, self._offsets = np.ones(len(self._setpoints)), np.zeros(len(self._setpoints))
        for i, _, gain, offset in self.problems.controls:  # A controller's setpoint is in the units of its meter.
            self._gains[i], self._offsets[i] = gain, offset
        self.first_setpoints = dict(zip(self.problems.setpoints, self._link.setpoints.tolist(), strict=True))
        self._clock: deque[float] = deque([time.time()], maxlen=_REMEMBERED)
        self._controls, self._is_locked = self._scripted(0), False
        self.nodes = dict(zip(self._readings, self._link.samples[-1].tolist(), strict=True))
        self.nodes |= self._shown(self._link.setpoints) | self._controls
        self.nodes |= {Address("enable", ""): 1.0, Address("heartbeat", ""): 0.0}

    def start(self, port: int) -> None:
        self.server = NodeServer(self.nodes, port)

    def run(self) -> None:
        """Without end. If the plant solves too slowly for the clock, its time runs slower."""
        due = time.monotonic()
        while True:
            self.tick()
            due = max(due + self.interval, time.monotonic())
            time.sleep(max(due - time.monotonic(), 0.0))

    def tick(self) -> None:
        """Take the setpoints from their nodes, let one interval pass, and show the readings."""
        link, server, now = self._link, self.server, self._link.time * self._step
        self._clock.append(time.time())
        written = (np.array(server.read(self._setpoints)) - self._offsets) / self._gains
        link.setpoints = self._console.operate(np.where(np.isfinite(written), written, link.setpoints), now)
        overruled = {
            address for address, differs in zip(self._setpoints, link.setpoints != written, strict=True) if differs
        }
        changes = {address: value for address, value in self._shown(link.setpoints).items() if address in overruled}
        before, self._controls = self._controls, self._scripted(link.time)
        changes |= {address: value for address, value in self._controls.items() if value != before[address]}
        if (is_locked := self._console.is_in(RefusedMoves, now)) != self._is_locked:
            server.lock(self._setpoints, is_locked=is_locked)
            self._is_locked = is_locked
        readings = dict(zip(self._readings, link.tick().tolist(), strict=True))
        server.write(changes | readings, self._stamps(now))

    def _stamps(self, now: float) -> dict[Address, float]:
        """Each reading has the clock time at which its sample was taken."""
        taken = self._link.console.sampled if self._link.console else np.full(len(self._readings), now)
        ages = np.minimum(np.rint(np.nan_to_num(now - taken) / self._step).astype(int), len(self._clock) - 1)
        return {address: self._clock[-1 - age] for address, age in zip(self._readings, ages.tolist(), strict=True)}

    def _shown(self, setpoints: np.ndarray) -> dict[Address, float]:
        return dict(zip(self._setpoints, (self._gains * setpoints + self._offsets).tolist(), strict=True))

    def _scripted(self, sample: int) -> dict[Address, float]:
        """The switches, limits and prices, as the faults and overrides have them at this sample."""
        problems, now = self.problems, sample * self._step
        told = {
            name + side: bound
            for name, *bounds in zip(problems.setpoints, problems.lower, problems.upper, strict=True)
            for side, bound in zip(SIDES, bounds, strict=True)
            if math.isfinite(bound)
        }
        for limit in self._console.limits:  # A node must be there before and after the episode too.
            for side, bound in zip(SIDES, (limit.low, limit.high), strict=True):
                if bound is not None:
                    told[limit.of + side] = float(np.clip(self._base(limit.of + side), -1e30, 1e30))
        told |= self._overrides[min(sample, _PLANNED - 1)] | self._console.told(now)
        off = zip(problems.setpoints, self._console.off(now), strict=True)
        return {Address("on", name): float(not is_off) for name, is_off in off} | self._in_nodes(told)

    def _in_nodes(self, told: Mapping[str, float]) -> dict[Address, float]:
        found, names = {}, self.problems.setpoints
        for name, value in told.items():
            address = Address(_ROLES[name[-3:]], name[:-3]) if name.endswith(SIDES) else Address("price", name)
            if address.name in names:
                value = self._gains[names.index(address.name)] * value + self._offsets[names.index(address.name)]
            found[address] = float(value)
        return found
