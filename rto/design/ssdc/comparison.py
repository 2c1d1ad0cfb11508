"""Zhong and Marlin's procedure: compare designs in the simulated loop, with and without implementation error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.design.omissions import omissions
from rto.design.options import NOMINAL, Scenarios, by_name, chosen_designs, weighted
from rto.design.simulation import LEAST_CYCLES, MOST_CYCLES, Run, Runs, Trace, blend, mean_and_error
from rto.design.ssdc.ranking import by_design
from rto.design.ssdc.report import HEADINGS, comparison_parts
from rto.design.ssdc.simulated import Z_95
from rto.loop.lifecycle import checked, counted
from rto.model.case import Case, as_case
from rto.model.labels import Labels, labels_of
from rto.model.names import Reference
from rto.report.description import Part
from rto.report.reported import Reported
from rto.report.text import with_error, with_yearly
from solvers.errors import Notice, SolveError

SCREENING_POINTS = (0.2, 0.4, 0.6, 0.8)  # Of the way through a run.

# By design, a trace for each scenario or screening point.
Traces = Mapping[str, Sequence[Trace]]


def compare_designs(
    case: Case,
    *,
    designs: Iterable[str] | None = None,
    scenarios: Scenarios = None,
    method: str = "evm",
    overrides: Mapping[Reference, float] | None = None,
    cycles: int = 100,
    warmup: int = 10,
    samples: int = 100,
    cutoff: float | None = 3.0,
    noise: float = 1.0,
    seed: int = 0,
    workers: Any = 1,
    progress: Callable[[int], object] | None = None,
) -> DesignComparison:
    """Compare designs by Monte Carlo, all on the same noise.

    Every design runs in every scenario with perfect controls. Then four sets of its setpoints from the first scenario
    are applied to the plant alone, with implementation error. Designs that pass this screening run again with it.

    Args:
        case: with candidate designs.
        designs: their names. Defaults to all.
        scenarios: their names, or their weights by name. Defaults to all of the case's, or to the nominal plant.
        method, overrides, noise, seed: as for `Loop`.
        cycles, warmup: how many cycles count in each run, and how many come before them.
        samples: how often the plant is simulated at each screening point.
        cutoff: screening drops a design that clearly loses this many times as much as the best. None keeps all.
        workers: as for `sweep`.
        progress: called with the number of runs done.
    """
    names = chosen_designs(as_case(case), designs)
    chosen = weighted(case, None, (list(case.scenarios) or [NOMINAL]) if scenarios is None else scenarios)
    cycles, samples = (counted(k, v, LEAST_CYCLES, MOST_CYCLES) for k, v in (("cycles", cycles), ("samples", samples)))
    warmup, seed = counted("warmup", warmup, 0, MOST_CYCLES), counted("seed", seed)
    cutoff = None if cutoff is None else checked("cutoff", cutoff, 1)
    cases = {name: case.with_design(name) if name in case.designs else case for name in names}
    study, done = Runs(cases, method, by_name(case.model, overrides), checked("noise", noise)), 0

    def simulate(runs: Mapping[str, list[Run]]) -> Traces:
        nonlocal done
        flat = [run for own in runs.values() for run in own]
        traces = iter(study.simulate(flat, workers, progress and (lambda count: progress(done + count))))
        done += len(flat)
        return {name: [next(traces) for _ in own] for name, own in runs.items()}

    def loops(name: str, imperfect: bool) -> list[Run]:
        return [Run(name, inputs, cycles, seed, warmup, imperfect) for _, _, inputs in chosen]

    def screenings(name: str, trace: Trace) -> list[Run]:
        held = (trace.sent[int(share * cycles) - 1].tolist() for share in SCREENING_POINTS)
        return [
            Run(name, chosen[0][2], samples, seed + k, 0, True, sent, frozen=True) for k, sent in enumerate(held, 1)
        ]

    ideal = simulate({name: loops(name, False) for name in names})
    running = {name: traces for name, traces in ideal.items() if not any(trace.reason for trace in traces)}
    if not running:
        raise SolveError(next(trace.reason for trace in ideal[names[0]] if trace.reason))
    screened = simulate({name: screenings(name, traces[0]) for name, traces in running.items()})
    real = simulate({name: loops(name, True) for name in _passing(screened, cutoff)})
    return DesignComparison(case, {name: weight for name, weight, _ in chosen}, cycles, ideal, screened, real)


def _pooled(traces: Sequence[Trace]) -> np.ndarray:
    return np.zeros(0) if any(trace.reason for trace in traces) else np.concatenate([t.losses for t in traces])


def _passing(screened: Traces, cutoff: float | None) -> list[str]:
    """The designs that are not clearly beyond the cutoff. They share their noise, so they are compared in pairs."""
    losses = {name: _pooled(traces) for name, traces in screened.items()}
    known = {name: series for name, series in losses.items() if np.isfinite(series).any()}
    if cutoff is None or not known:
        return list(screened)
    best = min(known.values(), key=np.nanmean)
    limit = best * (1 + (cutoff - 1) * np.sign(np.nanmean(best)))
    beyond = {name: mean_and_error(series - limit) for name, series in known.items()}
    return [name for name in screened if not (name in beyond and beyond[name][0] > Z_95 * beyond[name][1])]


class DesignComparison(Reported):
    """Simulated losses: the plant's mean objective against its own optimum.

    Attributes:
        cycles: how many count in each run.
    """

    _fields = ("best", "best_without_error", "cycles", "table", "without_error", "screening", "with_error")
    cycles: int
    _headings = HEADINGS
    _case: Case
    _weights: Mapping[str, float]
    _ideal: Traces
    _screened: Traces
    _real: Traces

    def __init__(
        self, case: Case, weights: Mapping[str, float], cycles: int, ideal: Traces, screened: Traces, real: Traces
    ) -> None:
        self.__dict__.update(_case=case, _weights=weights, cycles=cycles, _ideal=ideal, _screened=screened, _real=real)

    @property
    def best(self) -> str | None:
        """The design that loses least with implementation error."""
        return self._least(self._real)

    @property
    def best_without_error(self) -> str | None:
        """The design that loses least if its controls are perfect."""
        return self._least(self._ideal)

    @property
    def without_error(self) -> pd.DataFrame:
        """The loss with perfect controls: a row for each design, and a column for each scenario."""
        return _means(self._ideal, list(self._weights))

    @property
    def screening(self) -> pd.DataFrame:
        """The loss with implementation error at fixed setpoints, by the cycle that they come from."""
        return _means(self._screened, [f"cycle {int(share * self.cycles)}" for share in SCREENING_POINTS])

    @property
    def with_error(self) -> pd.DataFrame:
        """The loss with implementation error of the designs that passed the screening, by scenario."""
        return _means(self._real, list(self._weights))

    @property
    def table(self) -> pd.DataFrame:
        """A row a design, best first: its three losses, each with its standard error, and its status.

        "behind" is the loss beyond the best design's. Shared noise makes it far more certain than either loss.
        """
        rows, best = {}, self.best
        for name, ideal in self._ideal.items():
            real = self._blend(self._real.get(name))
            figures = {
                "without_error": mean_and_error(self._blend(ideal)),
                "screening": mean_and_error(_pooled(self._screened.get(name, [Trace()]))),
                "with_error": mean_and_error(real),
                "behind": mean_and_error(real - self._blend(self._real[best]) if best and len(real) else real),
            }
            status = "ok" if len(real) else "screened out" if name in self._screened.keys() - self._real else "failed"
            rows[name] = {k: v for key, pair in figures.items() for k, v in zip((key, f"{key}_se"), pair, strict=True)}
            rows[name] |= {"status": status}  # type: ignore[dict-item]
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("design")
        return table.sort_values(["with_error", "screening"])

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        found: dict[str, list[str]] = {}
        for name, ideal in self._ideal.items():
            traces = [*ideal, *self._screened.get(name, ()), *self._real.get(name, ())]
            own = found[name] = [Notice("failed", trace.reason) for trace in traces if trace.reason]
            own += omissions(self._case.with_design(name) if name in self._case.designs else self._case)
            total = sum(len(trace.losses) for trace in traces)
            for kind, words in (("failed", "failed"), ("unreached", "missed a setpoint")):
                if count := sum(getattr(trace, kind) for trace in traces):
                    own.append(Notice(kind, f"{count:,} of {total:,} cycles {words}. They count like the rest."))
            if any(trace.exceeded for trace in traces):
                words = "The plant broke limits, which lowers these losses. rank_designs prices the back-off."
                own.append(Notice("limit-broken", words))
        table = self.table
        for name in table.index[table["behind"] < Z_95 * table["behind_se"]]:
            found[name].append(Notice("tie", f"Not clearly worse than design {self.best}. More cycles would tell."))
        return by_design(found)

    def _blend(self, traces: Sequence[Trace] | None) -> np.ndarray:
        return blend(list(self._weights.values()), traces) if traces else np.zeros(0)

    def _least(self, traces: Traces) -> str | None:
        means = {name: mean_and_error(self._blend(own))[0] for name, own in traces.items()}
        return min((name for name, mean in means.items() if math.isfinite(mean)), key=means.__getitem__, default=None)

    def _subtitle(self) -> str:
        return self._case.description

    def _body(self) -> Iterator[Part]:
        return comparison_parts(self._saved_tables(), self._table(), self._labels())

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        steps = {"without-error": self.without_error, "screening": self.screening, "with-error": self.with_error}
        return {"ranking": self.table, **steps}

    def _title(self) -> str:
        return "Designs in the simulated loop"

    def _labels(self) -> Labels:
        return labels_of(self._case.model)

    def _answer(self) -> str:
        if self.best is None:
            return "No design could be run with real controls."
        loss, units = self.table.with_error[self.best], self._labels().objective_units
        answer = f"Design {self.best} is the best of {len(self._ideal)}."
        if loss < 0:
            answer += " It beats the plant's optimum only by breaking limits, which is no gain."
        else:
            answer += f" With it the loop loses {with_yearly(loss, units)}."
        if self.best_without_error != self.best:
            answer += f" If controls were perfect, design {self.best_without_error} would be the best."
        return answer

    def _facts(self) -> dict[str, Any]:
        facts = {"best design": self.best or "none", "best with perfect controls": self.best_without_error}
        if self.best is not None and (row := self.table.loc[self.best]).with_error >= 0:
            facts = {
                "lost profit": with_error(row.with_error, row.with_error_se, self._labels().objective_units),
                **facts,
            }
        return {**facts, "runs": f"{self.cycles:,} cycles in each of {len(self._weights)} scenarios"}

    def _table(self) -> pd.DataFrame:
        return self.table.drop(columns=["without_error_se", "screening_se"])


def _means(traces: Traces, columns: list[str]) -> pd.DataFrame:
    rows = [[mean_and_error(trace.losses)[0] for trace in own] for own in traces.values()]
    return pd.DataFrame(rows, pd.Index(list(traces), name="design"), columns)
