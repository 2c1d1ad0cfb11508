"""What a live plant needs beyond the link of any other: the clock, the deadline, and the nodes' own types."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

import numpy as np

from rto.loop.cycle import FAILED, Cycle, context_of
from rto.loop.link import Conditions
from rto.loop.plant import Plant, PlantLink
from rto.loop.problems import Problems
from rto.online.addresses import Address

if TYPE_CHECKING:
    from rto.online.gateway import Gateway


class OpcUaLink(PlantLink):
    clock = "UTC"

    def __init__(self, plant: Plant, problems: Problems, gateway: Gateway, delays: np.ndarray) -> None:
        super().__init__(plant, problems)
        self.gateway, self.delays = gateway, delays

    def start(self, conditions: Conditions) -> np.ndarray:
        first = super().start(conditions)
        self.period = None  # It is in seconds, which a model's derivatives need not be.
        self._is_first = True
        return first

    def stop(self) -> None:
        self.gateway.session.close()

    def read(self, cycle: Cycle) -> None:
        gateway = self.gateway
        if self._is_first and self.journal:
            gateway.moved_before(max(self.journal.seconds_since_move(), 0.0))
        self._is_first = False
        try:
            super().read(cycle)
        finally:
            cycle.record("time", gateway.clock.now())
        if (observation := context_of(cycle).observation) and gateway.last_move() < observation.time:
            # A sample from between the last read and the move that followed it has not seen that move.
            observation.since = max(observation.since, gateway.last_move())
        if cycle.samples is not None:  # Or an average of its earlier samples would stand in for a bad reading.
            cycle.samples = np.where(np.isnan(cycle.readings), np.nan, cycle.samples)
        for remark in gateway.remarks:
            cycle.note(remark)

    def read_again(self, cycle: Cycle) -> np.ndarray | None:
        """Nothing is sampled during a solve. After a long one, two new samples outvote those from before it."""
        gateway, interval = self.gateway, self.gateway.timing.interval or math.inf
        missed = gateway.age() // interval
        if missed >= 1:
            gateway.sample()
        if missed >= 2:
            time.sleep(interval)  # Or it would be the same sample, whose noise would pass for a change.
            gateway.sample()
        return self._samples(gateway.samples())

    def _move(self, cycle: Cycle, setpoints: dict[str, float]) -> None:
        gateway, before = self.gateway, self._by_name(cycle.current)
        if (age := gateway.age()) > gateway.timing.period:
            cycle.hold(f"The cycle took {age:.3g} s, longer than its period, so its setpoints are stale.")
            return
        moves, cycle.setpoints = self._changes(cycle, setpoints), cycle.current
        if not moves:
            return
        if self.journal:
            self.journal.sending(cycle.number, before, moves)
        remark = self.plant.send(dict(moves))
        if self.journal:
            self.journal.sent(gateway.outcome)
        if not gateway.in_force:
            cycle.hold(str(remark))
            return
        shown = {name: value for name, value in gateway.in_force.items() if not math.isnan(value)}
        cycle.setpoints = np.array(list((before | shown).values()))
        self.in_force.accept(cycle.setpoints)
        self._report(cycle, remark)
        if remark and np.array_equal(cycle.setpoints, cycle.current):
            cycle.status = FAILED

    def _changes(self, cycle: Cycle, setpoints: dict[str, float]) -> dict[str, float]:
        """What there is to write, rounded to each node's type without leaving the bounds or the move limits."""
        gateway, before = self.gateway, self._by_name(cycle.current)
        gateway.connect()
        lows, highs = map(self._by_name, context_of(cycle).window or ())
        rounded = {name: gateway.writable(name, to, lows[name], highs[name]) for name, to in setpoints.items()}
        # A node that is written apart from the working setpoint may hold anything, so it is written in any case.
        return {
            name: to
            for name, to in rounded.items()
            if not math.isnan(to) and (to != before[name] or Address("in force", name) in gateway.ids)
        }
