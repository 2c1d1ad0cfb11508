"""The nodal, GLR and subsystem tests of a fit, by the modeller's names."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Block, Constraint
from pyomo.core.base.component import ComponentBase
from scipy import sparse

from rto.fitting.glr import MOST_ERRORS, biases, identify
from rto.fitting.gross_errors import critical_value, global_test
from rto.fitting.least_squares import LeastSquares
from rto.fitting.linearization import WeightedLinearization
from rto.fitting.nodal_balances import imbalances, nodes
from rto.model.names import Reference
from rto.model.sensors import noise_of
from rto.problems.program import number
from rto.report.result import Result
from solvers.errors import InputError, Notice, listing
from solvers.solution import Solution

Equations = Reference | Iterable[Reference]
Leaks = bool | Equations | Mapping[str, Mapping[Reference, float | Reference]]


class Diagnosis:
    """Tests every reading, eliminated or not, at its stated sigma, on the model linearized at a solution.

    Attributes:
        linear: that linearization.
    """

    def __init__(self, fit: LeastSquares, solution: Solution, readings: np.ndarray, alpha: float) -> None:
        self._fit, self._solution, self._alpha, self._x = fit, solution, alpha, fit.consistent(solution)
        classes = fit.classification(solution)
        used, self._p = classes.used.copy(), solution.p.copy()
        used[: len(readings)] = present = ~np.isnan(readings)
        np.copyto(self._p[: len(readings)], readings, where=present)
        self._classes = replace(classes, used=used)
        self.linear = fit.residuals.linearize(self._x, self._p, self._classes)
        self._row = {id(equation): len(fit.terms) + i for i, equation in enumerate(fit.equations)}

    def nodal(self) -> pd.DataFrame:
        sums, terms, tags = nodes(self.linear), len(self._fit.terms), self._fit.terms.all.tags
        imbalance, sigma = imbalances(self.linear, sums)
        members = [sums.indices[sums.indptr[i] : sums.indptr[i + 1]].tolist() for i in range(len(sigma))]
        equations = [[self._name(row) for row in rows if row >= terms] for rows in members]
        read = [[tags[row] for row in rows if row < terms] for rows in members]
        labels = pd.Series([listing(a or b, 3) for a, b in zip(equations, read, strict=True)], dtype=str)
        if labels.duplicated().any():
            labels = labels.mask(
                labels.duplicated(keep=False), labels + " #" + (labels.groupby(labels).cumcount() + 1).astype(str)
            )
        statistic, limit = np.abs(imbalance) / sigma, critical_value(self._alpha, len(sigma))
        columns = {"imbalance": imbalance, "sigma": sigma, "statistic": statistic, "critical_value": limit}
        columns |= {"failed": statistic > limit, "tags": read, "equations": equations}
        return pd.DataFrame(columns, pd.Index(labels, name="node"))

    def glr(self, leaks: Leaks) -> GlrResult:
        linear, tags, places = self.linear, self._fit.sensors.tags, self._leaks(leaks)
        rows = sparse.lil_array((len(places), len(linear.used)))
        for k, place in enumerate(places.values()):
            rows.rows[k], rows.data[k] = sorted(place), [-place[row] for row in sorted(place)]
        signatures = sparse.vstack([biases(linear), rows.tocsr()], format="csr") if places else biases(linear)
        found, names = identify(linear, signatures, self._alpha), [*tags, *places]
        columns = {
            "kind": ["bias" if group[0] < len(tags) else "leak" for group in found.groups],
            "size": found.sizes,
            "sigma": found.sigmas,
            "statistic": found.statistics,
            "group": [[names[i] for i in group] for group in found.groups],
        }
        return GlrResult(
            columns,
            max(0.0, linear.chi_square - float(found.statistics.sum())),
            linear.redundancy - len(found.groups),
            [names[i] for i in np.flatnonzero(~found.testable)],
            [name for name, testable in zip(places, found.testable[len(tags) :], strict=True) if not testable]
            * (leaks is not True),
            self._alpha,
        )

    def subsystems(self, subsystems: Mapping[str, Equations] | None) -> pd.DataFrame:
        if subsystems is None:
            subsystems = self._blocks()
            if not subsystems:
                raise InputError("The flowsheet is not divided into blocks. Give the subsystems as a dict of lists.")
        if not (isinstance(subsystems, Mapping) and subsystems):
            raise InputError("Give the subsystems as a dict: by name, a list of each one's constraints or blocks.")
        parts = {name: self._part(self._rows(equations)) for name, equations in subsystems.items()}
        # Each gets a share of alpha, so that false alarms do not pile up.
        level = -math.expm1(math.log1p(-self._alpha) / max(1, sum(part.redundancy > 0 for part in parts.values())))
        tags, rows = self._fit.sensors.tags, []
        for part in parts.values():
            p_value = global_test(part.chi_square, part.redundancy)
            groups = identify(part, biases(part), level).groups if p_value < level else []
            suspects = [[tags[i] for i in group] for group in groups]
            rows.append((part.chi_square * (part.redundancy > 0), part.redundancy, p_value, p_value < level, suspects))
        columns = ["chi_square", "redundancy", "p_value", "failed", "suspect_groups"]
        return pd.DataFrame(rows, pd.Index(list(parts), name="subsystem"), columns)

    def _part(self, rows: list[int]) -> WeightedLinearization:
        """The linearization of some equations, with the sensors on their variables."""
        links, terms = abs(self.linear.jacobian), len(self._fit.terms)
        used = np.zeros(links.shape[0], dtype=bool)
        used[rows] = True
        used[:terms] = (links @ ((used @ links > 0) & self._classes.free) > 0)[:terms] & self._classes.used[:terms]
        classes = replace(self._classes, used=used, free=(used @ links > 0) & self._classes.free)
        return self._fit.residuals.linearize(self._x, self._p, classes)

    def _blocks(self) -> dict[str, Any]:
        """The outermost blocks that hold equations, or those within them if there is just one."""
        blocks = [self._fit.flowsheet.block]
        while len(blocks) == 1:
            inner = blocks[0].component_data_objects(Block, active=True, descend_into=False)
            blocks = [block for block in inner if self._within(block)]
        return {self._fit.names.of(block): block for block in blocks}

    def _leaks(self, leaks: Leaks) -> dict[str, dict[int, float]]:
        """By name, how much a unit of each leak takes from each row."""
        if not isinstance(leaks, Mapping):
            rows = self._row.values() if leaks is True else () if leaks in (False, None, (), []) else self._rows(leaks)
            return {self._name(row): {row: 1.0} for row in rows}
        places: dict[str, dict[int, float]] = {}
        for name, shares in leaks.items():
            if not isinstance(shares, Mapping) or name in noise_of(self._fit.sensors).position:
                raise InputError(f"The leak {name!r} needs a name that is no tag, and a dict of shares by constraint.")
            places[name] = {row: self._share(share) for key, share in shares.items() for row in self._rows(key)}
        return places

    def _share(self, share: Any) -> float:
        if isinstance(share, str | ComponentBase):
            return float(self._fit.named(share).values(self._solution)[0])
        return number("a leak's share", share)

    def _rows(self, references: Any) -> list[int]:
        """The rows of these constraints, and of all the equations in these blocks."""
        fit, rows = self._fit, []
        single = isinstance(references, str | ComponentBase) or not isinstance(references, Iterable)
        for reference in [references] if single else references:
            found = fit.names.lookup(reference) if isinstance(reference, str) else reference
            if isinstance(found, ComponentBase) and issubclass(found.ctype, Block):
                own = [
                    row for block in (found.values() if found.is_indexed() else [found]) for row in self._within(block)
                ]
            else:
                own = [self._row[id(c)] for c in fit.names.expand(reference, "constraint") if id(c) in self._row]
            if not own:
                raise InputError(
                    f"{reference} holds none of the flowsheet's equations. Limits and inequalities are not tested."
                )
            rows += own
        return rows

    def _within(self, block: Any) -> list[int]:
        return [self._row[id(c)] for c in block.component_data_objects(Constraint) if id(c) in self._row]

    def _name(self, row: int) -> str:
        return self._fit.names.of(self._fit.equations[row - len(self._fit.terms)])


class GlrResult(Result):
    """The biases and leaks that best explain the readings.

    Attributes:
        chi_square, redundancy: of the readings, once compensated for those errors.
    """

    chi_square: float
    redundancy: int
    _columns: dict[str, Any]
    _untestable: list[str]
    _in_vain: list[str]
    _alpha: float
    _fields = ("biases", "leaks", "suspect_groups", "table", "chi_square", "redundancy", "p_value", "untestable")

    def __init__(
        self,
        columns: dict[str, Any],
        chi_square: float,
        redundancy: int,
        untestable: list[str],
        in_vain: list[str],
        alpha: float,
    ) -> None:
        self.__dict__.update(chi_square=chi_square, redundancy=redundancy, _columns=columns)
        self.__dict__.update(_untestable=untestable, _in_vain=in_vain, _alpha=alpha)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each error, in the order found: its `kind`, `size`, `sigma`, `statistic` and `group`."""
        groups = self.suspect_groups
        return pd.DataFrame(
            {**self._columns, "group": groups}, pd.Index([g[0] for g in groups], name="error"), copy=True
        )

    @property
    def biases(self) -> dict[str, float]:
        """By tag, the reading less the true value, in the sensor's units."""
        return self._sizes("bias")

    @property
    def leaks(self) -> dict[str, float]:
        """By name, how far the equation's left side exceeds its right."""
        return self._sizes("leak")

    @property
    def suspect_groups(self) -> list[list[str]]:
        """For each error, the meters and leaks that would explain it equally well. The size is that of the first."""
        return [list(group) for group in self._columns["group"]]

    @property
    def untestable(self) -> list[str]:
        """The meters and leaks in which these readings could show no error."""
        return list(self._untestable)

    @property
    def p_value(self) -> float:
        """The global test of the compensated readings."""
        return global_test(self.chi_square, self.redundancy)

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        return list(self._doubts())

    def _doubts(self) -> Iterator[Notice]:
        groups = self.suspect_groups
        if tied := [f"({listing(group)})" for group in groups if len(group) > 1]:
            yield Notice(
                "tied-meters", f"The readings cannot tell which is at fault among {listing(tied, 3)}. Check them all."
            )
        if len(groups) == MOST_ERRORS:
            yield Notice(
                "too-many-errors", f"The search stopped at {MOST_ERRORS} errors. Check the sigmas and the model."
            )
        if self.p_value < self._alpha:
            yield Notice(
                "global-test", f"The global test still fails (p = {self.p_value:.2g}): the misfit is not all explained."
            )
        if not self.redundancy:
            yield Notice("no-redundancy", "No redundancy is left, so nothing checks this explanation.")
        if self._in_vain:
            yield Notice(
                "untestable-leak",
                f"No leak at {listing(self._in_vain)} can be tested: an unmeasured variable would absorb it, or other "
                "equations imply that one, and the leak must be given a share in them too.",
            )

    def _sizes(self, kind: str) -> dict[str, float]:
        rows = zip(*(self._columns[name] for name in ("group", "size", "kind")), strict=True)
        return {group[0]: float(size) for group, size, own in rows if own == kind}

    def _title(self) -> str:
        return "Generalized likelihood ratio test"

    def _facts(self) -> dict[str, Any]:
        return {"errors": len(self.suspect_groups), "chi-square left": self.chi_square, "redundancy": self.redundancy}

    def _table(self) -> pd.DataFrame:
        return self.table.drop(columns="group")
