"""What `auto` leaves in each cycle, for the table and for the stages that follow."""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.bands import band
from rto.loop.adaptation.auto.belief import Belief
from rto.loop.adaptation.auto.decision import Plan
from rto.loop.adaptation.auto.forecast import Forecast
from rto.loop.adaptation.auto.linear_model import LinearModel
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.analysis.confidence import record_band
from rto.loop.cycle import Cycle, context_of
from solvers.errors import listing


class Reporter:
    """Args:
    balances: a row for each linear relation among the outputs' errors.
    """

    def __init__(self, corrected: CorrectedModel, model: LinearModel, balances: np.ndarray) -> None:
        self._corrected = corrected
        effects = np.abs(balances * model.spans[model.outputs])
        in_balances = (effects > 1e-6 * effects.max(axis=1, keepdims=True, initial=0.0)).any(axis=0)
        self._balanced = model.outputs[in_balances].tolist()

    def report(self, cycle: Cycle, belief: Belief, forecast: Forecast, bold: Plan, ideal: Plan) -> None:
        corrected, problems = self._corrected, cycle.problems
        cycle.estimates, cycle.optimizer, cycle.optimum = forecast.estimates, corrected.problem, bold.optimum
        cycle.covariance, context_of(cycle).best = forecast.covariance, bold.setpoints
        cycle.uncertainty = band(forecast, ideal, corrected, problems)
        record_band(cycle)
        corrected.record(cycle, forecast.modifiers)
        sigmas = np.sqrt(np.maximum(forecast.covariance.diagonal(), 0.0))
        cycle.record(tuple(f"sigma {name}" for name in problems.estimated), sigmas)
        if self._balanced and belief.doubts_balances:
            cycle.note(f"The linear balances on {listing(problems.tags[i] for i in self._balanced)} do not close.")
            cycle.record("balances open", 1.0)
        cycle.record(("mismatch", "expected gain", "sigma gain"), (belief.amplitude, bold.gain, bold.doubt))
        cycle.record(tuple(f"margin {name}" for name in problems.case.model.limits), bold.margins)
