"""What re-optimizing gains over a good fixed policy, and which limits hold it back (Koninckx 1988, 3.6.3).

When the inputs change by d, the fixed policy misses the optimal setpoints by M d. With H the curvature of the loss,
re-optimizing then gains d' (M'HM / 2) d. That matrix is the marginal optimization gain (MOG). Re-solves at the ends of
each range test how far this quadratic form holds.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from rto.design.inputs import Range
from rto.design.linear.optimum import Optimum
from rto.model.flowsheet import view_of
from rto.problems.limits import limit_values
from rto.problems.optimization import OptimizationResult, active_items
from solvers.errors import InputError, Notice, SolveError, listing
from solvers.newton.active_set import Override
from solvers.solution import Solution

_MISFIT = 0.3  # The share by which a re-solve may differ from the quadratic form.
_ROUND_OFF = 1e-9  # As a share of the objective.


class Gain:
    """Each input is spread evenly over its range, whatever the others do.

    Args:
        optimum: at the nominal inputs. The fixed policy keeps its setpoints.
        ratios: by setpoint, the input that the policy keeps it in proportion to.

    Attributes:
        spread, shift: how far the policy misses the optimal setpoints: at one sigma of each input, and on average.
        objectives: the optimal objective at every point solved, and `active` how often each limit bound there.
    """

    def __init__(self, optimum: Optimum, ranges: Mapping[str, Range], ratios: Mapping[str, str]) -> None:
        self.optimum, self.ranges, self.ratios, self.names = optimum, ranges, ratios, list(ranges)
        self.nominal = np.array([optimum.result[name] for name in ranges])
        self.low, self.high = np.array(list(ranges.values())).T
        self._policy = np.zeros((len(optimum.setpoints), len(ranges)))
        for setpoint, name in ratios.items():
            if not optimum.result[name]:
                raise InputError(f"{setpoint} cannot be kept in proportion to {name}, which is zero.")
            if name in ranges:
                row = optimum.model.setpoints.index(setpoint)
                self._policy[row, self.names.index(name)] = optimum.setpoints[row] / optimum.result[name]
        widths = self.high - self.low
        self.misses = optimum.cleaned((optimum.slopes(self.names) - self._policy) * widths) / widths
        self.matrix = self.misses.T @ optimum.hessian @ self.misses / 2
        self._first_order = -optimum.gradient @ self.misses * np.isfinite(optimum.limits.prices).any()
        self._first_order[np.abs(self._first_order * widths) <= _ROUND_OFF * abs(optimum.result.objective)] = 0.0
        self.offsets = (self.low + self.high) / 2 - self.nominal
        self.spread = self.misses * widths / math.sqrt(12)
        self.shift = self.misses @ self.offsets[:, None]
        errors = np.hstack([self.spread, self.shift])
        self.mean, self.back_off = float(optimum.loss(errors)), float(optimum.back_off(errors))

        self.warnings: list[Notice] = []
        self.objectives, self.active = [optimum.result.objective], Counter(optimum.result.active)
        self.table = self._table()

    def limits(self) -> pd.DataFrame:
        """Every limit, and each bound that binds, by the size of its shadow price."""
        result, program = self.optimum.result, self.optimum.model.optimizer
        solution, prices = self.optimum.solution, result.shadow_prices
        own = np.arange(program.first_limit, len(solution.y))
        items = np.union1d(active_items(program.flowsheet, solution.active), own)
        values, (lower, upper) = self.optimum.linear.values[items], solution.active.bounds.values[:, items]
        bounds = np.where(values - lower <= upper - values, lower, upper)
        active = prices.index.isin(result.active)
        table = pd.DataFrame(
            {
                "active": active,
                "shadow_price": prices,
                "bound": bounds,
                "slack": np.where(active, 0.0, np.abs(values - bounds)),
                "worth": np.where(active & (bounds == 0), np.nan, np.abs(prices * bounds) / 100),
            }
        )
        table = table.reindex([*table.index, *(name for name in self.active if name not in table.index)])
        table["active"] = table.index.isin(result.active)
        table.loc[~table["active"], ["shadow_price", "worth"]] = 0.0
        table["binds"] = [self.active[name] / len(self.objectives) for name in table.index]
        order = np.lexsort([-table["binds"], -table["shadow_price"].abs().fillna(np.inf)])
        return table.iloc[order].rename_axis("limit")

    def _table(self) -> pd.DataFrame:
        optimum, rows, ends = self.optimum, [], []
        slopes = optimum.objective_slopes(self.names)
        for i, (name, (low, high)) in enumerate(self.ranges.items()):
            mog, now = max(self.matrix[i, i], 0.0), self.nominal[i]
            f_low, at_low, why_low = self._at(name, low)
            f_high, at_high, why_high = self._at(name, high)
            ends.append((low, high) if not f_low > f_high else (high, low))
            rows.append(
                {
                    **{"nominal": now, "low": low, "high": high, "slope": slopes[i], "mog": mog},
                    "first_order": self._first_order[i],
                    "gain": mog * ((high - low) ** 2 / 12 + self.offsets[i] ** 2),
                    **{"gain_at_low": at_low, "gain_at_high": at_high},
                    "reason": " ".join(filter(None, (why_low, why_high))),
                }
            )
        # Where each input acts one way throughout, these two corners are the extremes.
        for corner in zip(*ends, strict=True) if len(ends) > 1 else ():
            self._optimized(dict(zip(self.names, corner, strict=True)), "a corner of the ranges")
        table = pd.DataFrame(rows, pd.Index(self.names, name="input"))
        if doubtful := list(table.index[table["reason"] != ""]):
            first = table.loc[doubtful[0], "reason"]
            words = f"The marginal gain does not hold over the range of {listing(doubtful)}. {first}"
            self.warnings.append(Notice("gain-not-quadratic", words))
        return table.sort_values("gain", ascending=False, kind="stable")

    def _at(self, name: str, end: float) -> tuple[float, float, str]:
        """The optimal objective with one input at this end, the policy's loss there, and what is amiss."""
        optimum, held, where = self.optimum, self.optimum.model.held, f"At {end:.6g}"
        if (best := self._optimized({name: end}, f"{name} = {end:.6g}")) is None:
            return math.nan, math.nan, f"{where} there is no optimum."
        i = self.names.index(name)
        change = end - self.nominal[i]
        p = optimum.model.inputs({**optimum.overrides, name: end})
        p[: len(held.sent)] = optimum.setpoints + self._policy[:, i] * change
        try:
            state = held.solver.solve(p, start=optimum.state)
        except SolveError:
            return best.objective, math.nan, f"{where} the fixed policy has no steady state."
        view = view_of(optimum.model.flowsheet)
        gain = view.sign * (held.quantities([view.objective]).values(state)[0] - best.objective)
        round_off = _ROUND_OFF * abs(best.objective)
        gain = 0.0 if abs(gain) < round_off else gain
        quadratic, reason = (self._first_order[i] + self.matrix[i, i] * change) * change, ""
        if broken := self._broken(state):
            reason = f"{where} the fixed policy breaks {listing(broken)}."
        elif changed := sorted(set(best.active) ^ set(optimum.result.active)):
            reason = f"{where} the active set differs in {listing(changed)}."
        elif abs(gain - quadratic) > _MISFIT * max(abs(gain), abs(quadratic)) + round_off:
            reason = f"{where} the gain is {gain:.3g}, not {quadratic:.3g}."
        return best.objective, gain, reason

    def _broken(self, state: Solution) -> list[str]:
        """The limits that this state exceeds, at their bounds in this study."""
        model, first = self.optimum.model, self.optimum.model.optimizer.first_limit
        lower, value, upper = limit_values(model.held, state)
        sides = np.full((2, first + len(value)), np.nan)
        moved = model.optimizer.apply(self.optimum.overrides)[1]
        sides.reshape(-1)[list(moved)] = list(moved.values())
        lower, upper = np.where(np.isnan(sides[:, first:]), [lower, upper], sides[:, first:])
        exceeded = np.maximum(lower - value, value - upper) > 1e-7 * np.maximum(np.abs(value), 1e-2)
        return [name for name, over in zip(model.flowsheet.limits, exceeded, strict=True) if over]

    def _optimized(self, inputs: Mapping[str, float], where: str) -> OptimizationResult | None:
        program = self.optimum.model.optimizer
        p, bounds = program.apply({**self.optimum.overrides, **inputs})
        try:
            solution = program.solver.solve(p, start=self.optimum.solution, override=Override.of(bounds))
        except SolveError as error:
            self.warnings.append(Notice("point-left-out", f"The objective's range leaves out {where}. {error}"))
            return None
        result = OptimizationResult(program, solution)
        self.objectives.append(result.objective)
        self.active.update(result.active)
        return result
