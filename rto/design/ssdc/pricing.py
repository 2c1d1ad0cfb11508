"""The linear design cost of a case's designs, which share their compiled problems (Fraleigh 1999).

A loop comes to rest with a bias b from the plant's optimum, and noise scatters its setpoints about that point with a
covariance Q. With H the curvature of the plant's loss, it loses about (b'Hb + trace(H Q)) / 2.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral

from rto.design.linear.linearize import Linearizer
from rto.design.linear.loop import LinearLoop, Unusable, margin_for
from rto.design.linear.response import HeldPlant
from rto.design.options import Scenario, Scenarios, WeightedScenario, by_name, flag, weighted
from rto.design.ssdc.outcome import Benchmark, Outcome
from rto.fitting.least_squares import METHODS
from rto.loop.lifecycle import checked
from rto.model.case import Case, Design, as_case
from rto.model.names import Reference
from rto.model.sensors import Sensors
from rto.model.snapshot import as_built, frozen
from rto.problems.optimization import Optimization, economics_of
from rto.problems.program import Program
from solvers.errors import InputError, unknown

# One of the case's designs by name, other sensors, or None for those installed.
DesignChoice = str | Sensors | Design | None


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What a design is priced under. `Ssdc.solve` describes each."""

    overrides: dict[str, float]
    scenarios: list[WeightedScenario]
    noise: float
    implementation_error: bool

    @classmethod
    def checked(
        cls,
        case: Case,
        overrides: Mapping[Reference, float] | None,
        scenario: Scenario,
        scenarios: Scenarios,
        noise: float,
        implementation_error: bool,
    ) -> Assumptions:
        return cls(
            by_name(as_case(case).model, overrides),
            weighted(case, scenario, scenarios),
            checked("noise", noise),
            flag("implementation_error", implementation_error),
        )


@dataclass(frozen=True, eq=False)
class Costing:
    """One design, which `case` has installed, priced in each scenario."""

    case: Case
    method: str
    outcomes: list[Outcome]

    @property
    def setpoints(self) -> list[str]:
        return list(self.case.design.setpoints or ())

    @property
    def round_off(self) -> float:
        """Losses that differ by less than this are equal."""
        return max(outcome.round_off for outcome in self.outcomes)


class Pricing:
    """The work behind `Ssdc`, which describes the arguments.

    Attributes:
        margin: the standard deviations by which the plant backs off from a limit.
    """

    def __init__(
        self, case: Case, method: str, *, closed_loop: bool = True, benchmark: str | None = None, alpha: float = 0.05
    ) -> None:
        self.case, self.method, self.benchmark = frozen(as_case(case)), method, benchmark
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        self.closed_loop = flag("closed_loop", closed_loop)
        self.margin = margin_for(alpha)
        self._optimizer = economics_of(Optimization(case.model))
        self._plant_optimizer = self._optimizer if case.plant is case.model else economics_of(Optimization(case.plant))
        self._plants: dict[tuple[str, ...], HeldPlant] = {}
        self._linearizers: dict[str | None, Linearizer] = {}
        self._last: tuple[object, LinearLoop, Benchmark] | None = None

    def price(self, design: DesignChoice, assumed: Assumptions) -> Costing:
        linearizer, outcomes = self.linearizer(design), []
        for name, weight, inputs in assumed.scenarios:
            try:
                loop, benchmark = self._linearized(linearizer, assumed.overrides, inputs)
            except Unusable as fault:
                outcomes.append(Outcome.unusable(name, weight, linearizer, fault))
                continue
            outcomes.append(
                Outcome.of(name, weight, loop, benchmark, assumed.implementation_error, assumed.noise, self.margin)
            )
        return Costing(linearizer.case, self.method, outcomes)

    def linearizer(self, design: DesignChoice) -> Linearizer:
        """A design's loop, compiled. Those of the case's own designs are kept."""
        design = str(design) if isinstance(design, Integral) else design
        if design is not None and not isinstance(design, str):
            return self._compiled(self.case.with_design(design))
        if design not in self._linearizers:
            self._linearizers[design] = self._compiled(self.case if design is None else self.case.with_design(design))
        return self._linearizers[design]

    def programs(self) -> Iterator[Program]:
        """Every problem that is kept compiled."""
        yield from (self._optimizer, self._plant_optimizer, *self._plants.values())
        yield from (linearizer.fit for linearizer in self._linearizers.values())

    def forget(self) -> None:
        """Drop the last linearization, so that the next is solved afresh."""
        self._last = None

    def _compiled(self, case: Case) -> Linearizer:
        with as_built(case.model, case.plant):
            return Linearizer(case, self.method, self._optimizer, self._plant_optimizer, self._plants)

    def _linearized(
        self, linearizer: Linearizer, overrides: dict[str, float], inputs: Mapping[str, float]
    ) -> tuple[LinearLoop, Benchmark]:
        """The last one is kept, because another noise level needs no new solve."""
        key = linearizer, overrides, dict(inputs)
        if self._last is None or key != self._last[0]:
            loop, _ = linearizer.linearize(linearizer.conditions(overrides, inputs), self.closed_loop)
            if self.benchmark is None:
                self._last = key, loop, Benchmark(loop.optimum, loss=0.0)
            else:
                self._last = key, loop, self._settled_benchmark(linearizer, overrides, inputs)
        return self._last[1:]

    def _settled_benchmark(
        self, linearizer: Linearizer, overrides: dict[str, float], inputs: Mapping[str, float]
    ) -> Benchmark:
        best = self.linearizer(self.benchmark)
        if best.setpoints != linearizer.setpoints:
            raise InputError(f"The benchmark {self.benchmark!r} sends other setpoints than this design. Leave it out.")
        try:
            loop, _ = best.linearize(best.conditions(overrides, inputs), self.closed_loop)
        except Unusable as fault:
            raise InputError(f"Design {self.benchmark!r} cannot be the benchmark. {fault}") from None
        return Benchmark(loop.settled, loop.loss)
