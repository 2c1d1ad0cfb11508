"""The stage that trusts the model as far as the readings bear it out, and moves when that pays.

Each cycle:

    tracking    corrects the belief about parameters, disturbances and mismatch (`belief.py`, `hypotheses.py`),
                having first told sudden changes from failed meters (`surprise.py`)
    forecast    turns the belief into modifiers for the cost and limits, with their covariance
    decision    plans a move that keeps clear of the limits, and compares its gain with the doubt in that gain
    probing     near the optimum, looks for a step whose lesson is worth more than it costs
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from rto.loop.adaptation.auto.bands import band
from rto.loop.adaptation.auto.decision import Plan, Planner
from rto.loop.adaptation.auto.forecast import Forecast, Forecaster
from rto.loop.adaptation.auto.hypotheses import Hypotheses
from rto.loop.adaptation.auto.linear_model import LinearModel
from rto.loop.adaptation.auto.probes import Knowledge
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.auto.tracking import Tracker
from rto.loop.adaptation.auto.transients import Transients
from rto.loop.adaptation.auto.upsets import far_beyond_limits, far_from_setpoints, fitted
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.adaptation.plant_performance import Basis
from rto.loop.adaptation.probing import Allowance, worthwhile_steps
from rto.loop.analysis.confidence import record_band
from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from rto.loop.uncertainty import Z95
from rto.model.flowsheet import view_of
from solvers.errors import InputError, Notice, SolveError, listing

_CURVED, _MOST = 500, 1500  # Coefficients of the mismatch: with its curvature, and at all.
_SLIGHT = 1e-7  # The least gain that is worth a move, in sizes of the cost.
_LATITUDE = 0.8  # The share of its back-off that a limit must keep, or the plant is moved whatever that costs.
_HORIZON = (15, 200)  # A lesson must pay within half the time for which the plant has been unchanged, in these cycles.
_DEAREST = 3.0  # A probe costs no more than this many cycles of not knowing the slopes.
_STAKE = 0.15  # Nor more than this share of the objective, unless that is all but zero.
_PATIENCE = 3  # Readings.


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
        self._hypotheses = Hypotheses(model, balances)
        self._forecaster = Forecaster(model, self._hypotheses, self._taylor, corrected)
        self.transients = None
        if view_of(problems.case.model).states and set(problems.setpoints) == set(problems.case.model.setpoints):
            self.transients = Transients(problems, corrected.response)
            self._dynamics = self.transients.program

    def start(self) -> None:
        self.tracker = Tracker(self._model, self._hypotheses, self._taylor, self._corrected.scales)
        self.allowance = Allowance(self._corrected.size)
        if self.transients:
            self.transients.start()
        self.home: np.ndarray | None = None  # Where the plant belongs, while it is away on a probe.
        self.rest = 0  # Readings until the next search for a probe, after one that found none.
        self.aim: np.ndarray | None = None  # The setpoints of the last bold plan, from which the next one starts.
        self.origin: np.ndarray | None = None  # The first setpoints, until others have proved better.

    def warnings(self) -> list[Notice]:
        # Equations without parameters are the ones that it trusts most, so they alone are no cause for a warning.
        return [doubt for basis, doubt in self._corrected.observability.warnings.items() if basis > Basis.EQUATIONS]

    def step(self, cycle: Cycle) -> None:
        problems, corrected = cycle.problems, self._corrected
        if (unknown := np.isnan(cycle.current + cycle.operating_point)).any():
            return cycle.hold(
                f"The plant has given no present value of {listing(np.array(problems.setpoints)[unknown])}."
            )
        if not self._learn(cycle):
            return None
        tracker = self.tracker
        home = cycle.current if self.home is None else self.home
        centre = np.clip(tracker.reached(home) if self.home is None else home, problems.lower, problems.upper)
        forecast = self._forecaster.near(centre, tracker)
        self._heed_suspects(cycle, forecast)
        planner = Planner(corrected, forecast, self.back_off)
        bold = planner.bold(self.aim if tracker.age > _PATIENCE else None)
        self.aim = bold.setpoints
        self._report(cycle, forecast, bold)

        # Without a key reading, doubt alone is no reason to move: only a limit that is surely broken is.
        lacking = corrected.observability.lacking(cycle.readings, corrected.observability.functions)
        close = planner.clearances(np.zeros(corrected.size)) < (-Z95 if lacking else _LATITUDE * self.back_off)
        names = listing(np.array(problems.case.model.limits)[close])
        urgency = f"Too near {names}, or beyond." if close.any() else ""
        if not np.allclose(np.clip(home, problems.lower, problems.upper), home, rtol=1e-7, atol=0):
            urgency = "A setpoint is outside its bounds."
        if lacking and not urgency:
            return cycle.hold(lacking)

        if not urgency and self._retreats(cycle, planner, forecast, bold):
            return None
        plan = bold
        if not self._pays(bold) and (urgency or bold.gain > self._least_gain):
            plan = planner.wary(bold)
        moves = bool(urgency) or self._pays(plan)
        shown = plan if moves else bold
        verdict = f"The expected gain is {shown.gain:.3g} ± {shown.doubt:.2g}"
        if moves:
            cycle.optimum, cycle.setpoints = plan.optimum, plan.setpoints
            cycle.note(f"{urgency} {verdict}.".strip())
            corrected.note_unmet(cycle)
        else:
            cycle.setpoints = home
        self.home = None
        if not lacking and self._probes(cycle, forecast, bold):
            return None
        if not moves:
            say = cycle.hold if np.array_equal(home, cycle.current) else cycle.note
            say(f"{verdict}, which is not worth a move.")
        return None

    def _learn(self, cycle: Cycle) -> bool:
        """Take in the readings. If the plant is in an upset, make a two-step move instead, and return false."""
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
        return plan.gain - plan.doubt > self._least_gain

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
        cycle.note(f"Back to the first setpoints: the gain over them now looks like {gain:.3g} ± {doubt:.2g}.")
        return True

    def _heed_suspects(self, cycle: Cycle, forecast: Forecast) -> None:
        """A meter that goes on saying that a limit is broken gets the benefit of the doubt, if it may be right."""
        tracker, model = self.tracker, self._model
        for output, sensor in enumerate(model.outputs.tolist()):
            bias = tracker.biases[sensor]
            if tracker.suspected[sensor] < _PATIENCE or abs(bias) > 0.5 * model.magnitudes[sensor]:
                continue
            effects = forecast.gains[1:, output] * bias
            values = forecast.expected.values[1:] + effects
            sides, bounds = self._optimizer.nearer_sides(values)
            if ((sides * (values - bounds) > 0) & (sides * effects > 0.5 * np.abs(values - bounds))).any():
                tracker.believe(sensor)
                cycle.note(
                    f"If {cycle.problems.tags[sensor]} is right a limit is broken, so it is believed from now on."
                )

    def _report(self, cycle: Cycle, forecast: Forecast, bold: Plan) -> None:
        corrected, problems = self._corrected, cycle.problems
        cycle.estimates, cycle.optimizer, cycle.optimum = forecast.estimates, self._optimizer, bold.optimum
        cycle.covariance = forecast.covariance
        optimum = corrected.optimum(
            bold.optimum, bold.setpoints, bold.step, forecast.expected.shifted(bold.step), self.back_off
        )
        cycle.uncertainty = band(forecast, bold, optimum, corrected.scales, problems)
        record_band(cycle)
        corrected.record(cycle, forecast.modifiers)
        cycle.record(
            ("mismatch", "expected gain", "sigma gain"), (self.tracker.belief.amplitude, bold.gain, bold.doubt)
        )
        cycle.record(tuple(f"margin {name}" for name in problems.case.model.limits), bold.margins)

    def _probes(self, cycle: Cycle, forecast: Forecast, bold: Plan) -> bool:
        """Send a probe around the cycle's setpoints, if one pays. A long move or a fresh start teaches enough."""
        corrected, home = self._corrected, cycle.setpoints
        step = (home - forecast.centre) / corrected.scales
        if not self.probe or context_of(cycle).plant.advisory:
            return False
        if self.tracker.age < _PATIENCE or np.abs(step).max() > self.probe / 2:
            self.allowance.renew()
            return False
        self.rest = max(self.rest - 1, 0)
        if not self.allowance.permits() or self.rest:
            return False
        optimum = corrected.optimum(bold.optimum, home, step, forecast.expected.shifted(step), self.back_off)
        knowledge = {k: Knowledge(forecast, k, size) for k, size in enumerate(corrected.sizes)}
        horizon = np.clip(self.tracker.age / 2, *_HORIZON)
        if fading := forecast.amplitudes[0] * self.tracker.drift.variances.sum():  # Drift wears every lesson away.
            slopes = forecast.mismatch[0].diagonal()[self._taylor.slopes]
            horizon = min(horizon, slopes.mean() / fading)
        most = max(_STAKE * abs(forecast.expected.values[0]) / corrected.sizes[0], 0.005)
        steps, prices = worthwhile_steps(optimum, knowledge, self.probe, horizon, _DEAREST, most)
        if (target := corrected.first_feasible(home, steps, forecast.estimates)) is None:
            self.rest = _PATIENCE
            return False
        self.home = home
        self.allowance.spend(prices[0])
        cycle.probe(target, "Probing: what this teaches of the plant's slopes is worth more than it costs.")
        return True
