"""Is it the meter or the model? A model that is wrong makes sound meters fail their test.

A period that does not fit has three rival explanations: biased meters, other values of the parameters, and an error in
an equation. Biases and errors in equations are sought by generalized likelihood ratio (Narasimhan and Mah, 1987).
Rivals are compared by Akaike's (1974) criterion: here, the chi-square less twice the redundancy that is left. Even
where a meter wins, it is only accused if no wrong correlation would do nearly as well: see `rto.fitting.rivals`.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

from scipy.special import bdtrc

from rto.fitting.estimation import Estimation
from rto.fitting.gross_error_tests import GlrResult
from rto.fitting.problem import fit_of, options_of
from rto.fitting.reconciliation import Reconciliation
from rto.fitting.result import analysis_of
from rto.fitting.rivals import Correlations
from solvers.errors import InputError, Notice, SolveError, listing

_MOST_METERS = 2  # More than this, and than a quarter of the redundancy, seldom fail at once.
_CHANCE = 0.01


class Findings(NamedTuple):
    """Attributes:
    causes: by period, what its misfit most likely is: "meter", "meter or model", "parameters" or "model".
    doubted: the meters that are blamed mostly for what the model's side could explain.
    """

    causes: dict[Any, str]
    doubted: set[str]
    warnings: list[Notice]


class Mismatch:
    """Looks for a simpler explanation of each period that does not fit."""

    def __init__(self, problem: Reconciliation | Estimation, overrides: Any) -> None:
        self._problem, self._overrides, self._tested = problem, overrides, 0
        self._alpha = options_of(problem).alpha
        self._causes: dict[Any, str] = {}
        self._blamed: Counter[str] = Counter()
        self._cleared: Counter[str] = Counter()
        self._equations: Counter[str] = Counter()
        self._rivals: Counter[str] = Counter()
        self._rivalled: Counter[str] = Counter()

    def examine(self, label: Any, readings: dict[str, float], result: Any) -> None:
        alpha, blamed = self._alpha, result.gross_errors
        self._tested += bool(result.redundancy or blamed)
        if not (blamed or result.p_value < alpha):
            return
        self._blamed.update(blamed)
        self._causes[label] = "meter"
        with suppress(InputError, SolveError):
            self._causes[label], still = self._cause(readings, result)
            self._cleared.update(set(blamed) - still)

    def findings(self) -> Findings:
        counts, warnings = Counter(self._causes.values()), []
        doubted = {tag for tag, count in self._cleared.items() if 2 * count > self._blamed[tag]}

        if where := self._often(counts["model"]):
            equations = listing((name for name, _ in self._equations.most_common()), 3)
            hint = (
                f"An error in {equations} would explain it. " if 2 * self._equations.total() > counts["model"] else ""
            )
            words = (
                f"Model mismatch, rather than a meter, is the likely cause of the misfit{where}: neither a few bad "
                f"meters nor other parameter values explain it simply. {hint}Check the model and that the sigmas are "
                "not too small. Until then, eliminate=False keeps every reading."
            )
            warnings.append(Notice("model-mismatch", words))
        if where := self._often(counts["parameters"]):
            words = (
                f"Model mismatch, rather than a meter, is the likely cause of the misfit{where}: other values of the "
                f"parameters ({listing(self._problem.flowsheet.parameters)}) explain it better. Estimate them, or let "
                "them move with prior=."
            )
            warnings.append(Notice("parameter-mismatch", words))
        if where := self._often(counts["meter or model"]):
            equations, tags = (
                listing((name for name, _ in c.most_common()), 3) for c in (self._rivals, self._rivalled)
            )
            words = (
                f"Model mismatch explains the misfit{where} as well as a faulty meter does: an error in the equation "
                f"{equations} would look like a bias in {tags}. An independent measurement would tell them apart."
            )
            warnings.append(Notice("meter-or-model", words))
        if warnings and self._tested > 1:  # Under a wrong model, the statistic of a single failure proves nothing.
            doubted |= {tag for tag, count in self._blamed.items() if count == 1}
        return Findings(self._causes, doubted, warnings)

    def _often(self, count: int) -> str:
        """In how many periods, if that is most of them, or more than sound readings would fail in."""
        if not (2 * count > self._tested or (count and bdtrc(count - 1, self._tested, self._alpha) < _CHANCE)):
            return ""
        return f" in {count:,} of {self._tested:,} periods" if self._tested > 1 else " here"

    def _cause(self, readings: dict[str, float], result: Any) -> tuple[str, set[str]]:
        """The likely cause of a misfit, and the meters that stay suspect whatever the model's side may explain."""
        loose = self._free.solve(readings, self._overrides) if self._free else result
        diagnosis = analysis_of(loose).diagnosis
        free, any_fault = diagnosis.glr(leaks=False), diagnosis.glr(leaks=True)
        count = len(free.biases)
        if any_fault.leaks and len(any_fault.suspect_groups) < count:
            self._equations.update(any_fault.leaks.keys())
            return "model", set()
        too_many = count > max(_MOST_METERS, (free.redundancy + count) / 4) or (count > 1 and free.redundancy <= 1)
        if too_many or free.p_value < self._alpha:
            return "model", set()
        held = analysis_of(result).diagnosis.glr(leaks=False) if self._free else free
        unrivalled, rivals = self._unrivalled(result, held)
        still = {tag for group in free.suspect_groups for tag in group} if self._free else set(result.gross_errors)
        if rivals:
            still &= unrivalled
        # Free parameters always fit better, so Akaike's criterion charges for the redundancy that they use up.
        better = free.chi_square - 2 * free.redundancy < held.chi_square - 2 * held.redundancy
        if better or len(held.biases) - count > 1:
            return "parameters", still
        self._rivals.update(rivals)
        self._rivalled.update(tag for tag in result.gross_errors or held.biases if rivals and tag not in unrivalled)
        return "meter or model" if rivals else "meter", still

    def _unrivalled(self, result: Any, found: GlrResult) -> tuple[set[str], list[str]]:
        """The biased meters for which no correlation can stand in, and the correlations that can for the others."""
        groups, tags = found.suspect_groups, self._problem.sensors.tags
        rivals = self._correlations.rivals(analysis_of(result).diagnosis.linear, [tags.index(g[0]) for g in groups])
        unrivalled = {tag for group, rival in zip(groups, rivals, strict=True) if not rival for tag in group}
        return unrivalled, list(filter(None, rivals))

    @cached_property
    def _correlations(self) -> Correlations:
        return Correlations(fit_of(self._problem))

    @cached_property
    def _free(self) -> Estimation | None:
        """The same problem with the parameters free, if they are not already."""
        problem = self._problem
        if isinstance(problem, Estimation) or not problem.flowsheet.parameters:
            return None
        return Estimation(problem.flowsheet, problem.sensors, eliminate=True, alpha=self._alpha)
