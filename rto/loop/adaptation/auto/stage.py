"""The stage that trusts the model as far as the readings bear it out, and moves when that pays.

Each cycle:

    tracking    corrects the belief about parameters, disturbances and mismatch (`belief.py`, `hypotheses.py`),
                having first told sudden changes from failed meters (`surprise.py`, `suspects.py`)
    forecast    turns the belief into modifiers for the cost and limits, with their covariance
    decision    plans a move that keeps clear of the limits, and compares its gain with the doubt in that gain
    probes      near the optimum, looks for a step whose lesson is worth more than it costs
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from rto.loop.adaptation.auto.decision import Plan, Planner
from rto.loop.adaptation.auto.forecast import Forecast, Forecaster
from rto.loop.adaptation.auto.hypotheses import Hypotheses
from rto.loop.adaptation.auto.linear_model import LinearModel
from rto.loop.adaptation.auto.probes import Prober
from rto.loop.adaptation.auto.reporter import Reporter
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.auto.tracking import Tracker
from rto.loop.adaptation.auto.transients import Transients
from rto.loop.adaptation.auto.upsets import far_beyond_limits, far_from_setpoints, fitted
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.adaptation.plant_performance import Basis
from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from rto.loop.uncertainty import Z95
from rto.model.flowsheet import view_of
from rto.report.text import with_error
from solvers.errors import InputError, Notice, SolveError, listing
from solvers.solution import Solution

_CURVED, _MOST = 500, 1500  # Coefficients of the mismatch: with its curvature, and at all.
_SLIGHT = 1e-7  # The least gain that is worth a move, in sizes of the cost.
_LATITUDE = 0.8  # The share of its back-off that a limit must keep, or the plant is moved whatever that costs.
_SURE = 1.1  # Only a slope of more than its own sigma can give a gain that pays; one just over gives a tiny one.
_PATIENCE = 3  # Readings.
_ABSURD = 1e4  # Times a reading's usual size: an error code, whose square would drown every test in round-off.


@dataclass(kw_only=True)
class Auto(Stage):
    """Learn the parameters and the model's errors together, and move only when the gain beats the doubt.

    Args:
        back_off: how many standard deviations to keep clear of each limit.
        move_cost: the least gain in a cycle that is worth a move, in the objective's units.
        probe: the largest probe, in scales. Zero for no probes.
        scales: by setpoint, a change that alters the plant a great deal. By default they come from the model.
    """

    back_off: float = 2.33
    move_cost: float = 0.0
    probe: float = 0.2
    scales: Mapping[str, float] = field(default_factory=dict)

    _traits = Traits(update="none", validation=("screen", "steady-state"), analysis=("still-steady",), estimates=True)

    def prepare(self, problems: Problems) -> None:
        checked("auto: back_off", self.back_off, 0, 10)
        checked("auto: move_cost", self.move_cost)
        checked("auto: probe", self.probe)
        self._corrected = corrected = CorrectedModel(problems, self.scales, updates=problems.estimated)
        # The driver saves the warm start of each program that it finds here.
        self._simulation, self._optimizer = corrected.response.program, corrected.problem
        self._model = model = LinearModel(problems, corrected.response)
        outputs, size = len(model.outputs) + model.parameters, corrected.size
        if outputs * (1 + size) > _MOST:
            raise InputError(
                f'With {size} setpoints, the adaptation "auto" takes up to {_MOST // (1 + size):,} parameters and '
                f'sensors on outputs; this case has {outputs:,}. Choose fewer, or the adaptation "modifier".'
            )
        self._taylor = Taylor(size, _CURVED // max(outputs, 1))
        balances = corrected.performance.balances(model.outputs)
        self._reporter = Reporter(corrected, model, balances)
        self._hypotheses = Hypotheses(model, balances)
        self._units = view_of(problems.case.model).objective_units
        self.transients = None
        if view_of(problems.case.model).states and set(problems.setpoints) == set(problems.case.model.setpoints):
            self.transients = Transients(problems, corrected.response)
            self._dynamics = self.transients.program

    def start(self) -> None:
        self.forecaster = Forecaster(self._model, self._taylor, self._corrected)
        self.tracker = Tracker(
            self._model, self._hypotheses, self._taylor, self._corrected.scales, self.forecaster.expansion
        )
        self.prober = Prober(self._corrected, self.probe, self.back_off)
        if self.transients:
            self.transients.start()
        self.home: np.ndarray | None = None  # Where the plant belongs, while it is away on a probe.
        self.aim: Solution | None = None  # The optimum of the last bold plan, from which the next one starts.
        self.ideal: Solution | None = None  # The same without back-off.
        self.origin: np.ndarray | None = None  # The first setpoints, until others have proved better.

    def warnings(self) -> list[Notice]:
        # Equations without parameters are the ones that it trusts most, so they alone are no cause for a warning.
        return [doubt for basis, doubt in self._corrected.observability.warnings.items() if basis > Basis.EQUATIONS]

    def step(self, cycle: Cycle) -> None:
        problems = cycle.problems
        if (unknown := np.isnan(cycle.current + cycle.operating_point)).any():
            return cycle.hold(
                f"The plant has given no present value of {listing(np.array(problems.setpoints)[unknown])}."
            )
        if not self._learn(cycle):
            return None
        tracker = self.tracker
        home = cycle.current if self.home is None else self.home
        centre = np.clip(tracker.reached(home) if self.home is None else home, problems.lower, problems.upper)
        forecast = self.forecaster.near(centre, tracker)
        if self._heeds_suspects(cycle, forecast):
            forecast = self.forecaster.near(centre, tracker)
        return self._decide(cycle, forecast, home)

    def _decide(self, cycle: Cycle, forecast: Forecast, home: np.ndarray) -> None:
        """Move, probe or stay. `home` is where the plant is, or where it belongs if it is away on a probe."""
        problems, corrected, tracker = cycle.problems, self._corrected, self.tracker
        planner = Planner(corrected, forecast, self.back_off)
        lacking = self._lacking(cycle)
        urgency = self._urgency(problems, planner, home, bool(lacking))
        may_pay = bool(urgency) or planner.surest_slope(problems.lower, problems.upper) > _SURE
        is_settled = tracker.age > _PATIENCE
        bold = planner.bold(self.aim if is_settled else None, thorough=may_pay)
        ideal = planner.ideal(bold, self.ideal if is_settled else None)
        self.aim, self.ideal = bold.optimum, ideal.optimum
        self._reporter.report(cycle, tracker.belief, forecast, bold, ideal)
        if lacking and not urgency:
            return cycle.hold(lacking)
        if not urgency and self._retreats(cycle, planner, forecast, bold):
            return None

        plan = bold
        if may_pay and not self._pays(bold) and (urgency or bold.gain > self._least_gain):
            plan = planner.wary(bold, must_move=bool(urgency))
        if urgency and plan.falls_short:
            if (eased := planner.eased(plan)) is None:
                cycle.setpoints, self.home = np.clip(home, problems.lower, problems.upper), None
                return _stay(cycle, f"{urgency} No move would take it further from the limits.")
            plan, urgency = eased, f"{urgency} The whole back-off is out of reach."
        if moves := bool(urgency) or self._pays(plan):
            cycle.optimum, cycle.setpoints = plan.optimum, plan.setpoints
            cycle.note(f"{urgency} The expected gain is {self._words(plan.gain, plan.doubt)}.".strip())
            corrected.note_unmet(cycle)
        else:
            cycle.setpoints = home
        self.home = None
        may_probe = self.probe and not lacking and not context_of(cycle).plant.advisory
        if may_probe and (target := self.prober.target(cycle.setpoints, forecast, bold, tracker)) is not None:
            self.home = cycle.setpoints
            cycle.probe(target, "Probing: what this teaches of the plant's slopes is worth more than it costs.")
        elif not moves:
            _stay(cycle, self._why_not(bold))
        return None

    def _urgency(self, problems: Problems, planner: Planner, home: np.ndarray, lacks_reading: bool) -> str:
        """Why the plant must be moved whatever that costs, if it must."""
        if not np.allclose(np.clip(home, problems.lower, problems.upper), home, rtol=1e-7, atol=0):
            return "A setpoint is outside its bounds."
        least = _LATITUDE * self.back_off
        if lacks_reading:  # Doubt alone is then no reason to move: only a limit that is surely broken is.
            least = -Z95
        elif self.origin is not None and self.tracker.age <= _PATIENCE and np.array_equal(home, self.origin):
            least = -1.0  # Operators have run the plant here, and the next readings will remove much of the doubt.
        close = planner.clearances(np.zeros(len(home))) < least
        names = listing(np.array(problems.case.model.limits)[close])
        return f"The plant is too near the limit {names}, or beyond it." if names else ""

    def _why_not(self, bold: Plan) -> str:
        if bold.gain <= _SLIGHT * self._corrected.sizes[0]:
            return "No move is expected to gain anything."
        but = "but too near the limits" if bold.falls_short else "which is not worth a move"
        return f"The expected gain is {self._words(bold.gain, bold.doubt)}, {but}."

    def _words(self, gain: float, doubt: float) -> str:
        return with_error(float(gain), float(doubt) if doubt > 0.01 * abs(gain) else 0.0, self._units)

    def _learn(self, cycle: Cycle) -> bool:
        """Take in the readings. If the plant is in an upset, make a two-step move instead, and return false."""
        for sensor in np.flatnonzero(np.abs(cycle.readings) > _ABSURD * self._model.magnitudes).tolist():
            cycle.drop(sensor, "Gross error")
        is_first = self.tracker.setpoints is None
        if fit := far_from_setpoints(cycle, self._corrected.scales):
            upset = "The plant is far from its setpoints"
        elif is_first and (fit := far_beyond_limits(cycle, self._corrected)):
            upset = "The plant is beyond a limit and far from any optimum"
        else:
            with suppress(SolveError):
                self.tracker.learn(cycle, self._transient(cycle))
                if cycle.number == 0:
                    self.origin = cycle.current
                return True
            # With the estimates so far, the model has no steady state where the plant has one.
            fit, upset = fitted(cycle, cycle.readings), "The model has no steady state at these setpoints"
            self.start()
            self.tracker.guess(cycle.problems.estimates.values(fit))
            with suppress(SolveError):
                self.tracker.learn(cycle, self._transient(cycle))
                return True
        self.start()
        cycle.fit, cycle.estimates = fit, cycle.problems.estimates.values(fit)
        cycle.note(f"{upset}, so the model is refitted and optimized as it is.")
        cycle.optimize()
        return False

    def _transient(self, cycle: Cycle) -> np.ndarray:
        if self.transients is None:
            return np.zeros(len(cycle.readings))
        return self.transients.in_readings(cycle, self.tracker.estimates)

    @property
    def _least_gain(self) -> float:
        return max(self.move_cost, _SLIGHT * self._corrected.sizes[0])

    def _pays(self, plan: Plan) -> bool:
        return plan.gain - plan.doubt > self._least_gain and not plan.falls_short

    def _retreats(self, cycle: Cycle, planner: Planner, forecast: Forecast, bold: Plan) -> bool:
        """Operators chose the first setpoints, so a move from them is undone if later readings do not bear it out."""
        if self.origin is None or not (step := (self.origin - forecast.centre) / self._corrected.scales).any():
            return False
        gain = forecast.expected.at(step[None])[0, 0] - forecast.expected.values[0]
        doubt = np.sqrt(forecast.variances(step)[0])
        if np.abs(step).max() > 0.5 or gain > 3 * doubt:
            self.origin = None
        if self.origin is None or gain > doubt / 2 or self._pays(bold):
            return False
        if (planner.clearances(step) < self.back_off).any():
            return False
        cycle.setpoints, self.home = self.origin, None
        cycle.note(f"Back to the first setpoints: the gain over them now looks like {self._words(gain, doubt)}.")
        return True

    def _heeds_suspects(self, cycle: Cycle, forecast: Forecast) -> bool:
        """Believe a suspect meter that repeats itself, if it has an excuse or says that a limit is broken."""
        suspects, model, believed = self.tracker.suspects, self._model, False
        for output in np.flatnonzero(suspects.counts[model.outputs] > 1):
            sensor = int(model.outputs[output])
            bias, tag = suspects.biases[sensor], cycle.problems.tags[sensor]
            effects = forecast.gains[1:, output] * bias
            values = forecast.expected.values[1:] + effects
            sides, bounds = self._optimizer.nearer_sides(values)
            breaks = (sides * (values - bounds) > 0) & (sides * effects > 0.5 * np.abs(values - bounds))
            if suspects.excused[sensor]:
                cycle.note(f"The model misjudged what the last move would do to {tag}, which is believed from now on.")
            elif breaks.any() and abs(bias) < 0.5 * model.magnitudes[sensor]:
                cycle.note(f"If {tag} is right a limit is broken, so it is believed from now on.")
            else:
                continue
            self.tracker.believe(sensor)
            cycle.record("meter believed", 1.0)
            believed = True
        return believed

    def _lacking(self, cycle: Cycle) -> str:
        """Why the readings are not enough for a move, if they are not."""
        observability, dropped = self._corrected.observability, dict(context_of(cycle).dropped)
        excused = compress(cycle.problems.tags, self.tracker.suspects.excused)
        if awaited := [tag for tag in excused if tag in dropped]:
            return f"A second reading of {listing(awaited)} will show whether the meter or the model is wrong."
        return observability.lacking(cycle.readings, observability.functions)


def _stay(cycle: Cycle, reason: str) -> None:
    if np.array_equal(cycle.setpoints, cycle.current):
        cycle.hold(reason)
    else:
        cycle.note(f"Back from the probe. {reason}")
