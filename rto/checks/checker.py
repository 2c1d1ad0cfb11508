"""Run the checks in order, each as far as those before it allow."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rto.checks import initialization, observability, scaling, structure, studies, units
from rto.checks.findings import CHECKS, ERROR, CheckResult, Finding
from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.source_line import modellers_line
from rto.problems.program import Program
from rto.problems.simulation import SimulationResult
from solvers.errors import InputError, SolveError, unknown

_PREVENTED = "an error comes first"


def check(case: Case | Flowsheet) -> CheckResult:
    """Look for what would make a study fail or mislead, and say what to try next.

    It checks the degrees of freedom, singularities, units, initialization and scaling of the model and the plant, then
    the optimization, the observability of the parameters and a few cycles of the loop. Nothing is modified.

    Args:
        case: a case, or a flowsheet by itself.
    """
    if not isinstance(case, Case | Flowsheet):
        advice = "Use rto.load_case(name)." if isinstance(case, str) else "Wrap a block: rto.Flowsheet(block)."
        raise InputError(f"Expected an rto.Case or rto.Flowsheet, got {type(case).__name__}. {advice}")
    return _Checker(case if isinstance(case, Case) else Case(case)).run()


def assert_checks_pass(case: Case | Flowsheet, *, strict: bool = False, ignore: Iterable[str] = ()) -> None:
    """For tests: raise `AssertionError`, with the findings, unless `check` finds no error.

    Args:
        case: a case, or a flowsheet by itself.
        strict: whether a caution fails too.
        ignore: the names of checks whose findings do not count, such as "units".
    """
    __tracebackhide__ = True  # Pytest then points at the caller.
    ignored = [ignore] if isinstance(ignore, str) else list(ignore)
    for name in ignored:
        if name not in CHECKS:
            raise unknown("check", name, CHECKS)
    findings = [f for f in check(case).findings if f.check not in ignored and (strict or f.severity == ERROR)]
    if findings:
        raise AssertionError("\n".join(["The checks found:", *(f"- {finding}" for finding in findings)]))


def unbuilt(error: Exception) -> CheckResult:
    """The report on a case whose own code raised this error."""
    place = " at {} ({})".format(*found) if (found := modellers_line(error)) else ""
    problem = f"Building it fails{place}. {type(error).__name__}: {error}"
    if isinstance(error, SolveError) or type(error).__name__ == "InitializationError":
        name = "initialization"
        advice = "Check that unit's degrees of freedom and inputs, or start it nearer its answer."
    elif "ipopt" in str(error).lower():
        name = "initialization"
        advice = 'Initialize with solver="rto", or inside `with rto.as_ipopt():`.'
    else:
        name = "equations"
        advice = "Correct the code. `rto --traceback simulate` on this case prints the whole traceback."
    return CheckResult([Finding(name, ERROR, problem, (), advice, "case")], dict.fromkeys(CHECKS, _PREVENTED), {})


class _Checker:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.findings: list[Finding] = []
        self.counts: dict[str, dict[str, int]] = {}
        # A check leaves this list when it runs on the model.
        self.skipped = dict.fromkeys(CHECKS, _PREVENTED)

    def run(self) -> CheckResult:
        case, model = self.case, self.case.model
        state = self._flowsheet(model, "model")
        plant_solves = case.plant is model or self._flowsheet(case.plant, "plant") is not None
        if view_of(model).objective is None or not view_of(model).setpoints:
            self.skipped |= dict.fromkeys(("optimization", "loop"), "nothing to optimize")
            self.counts.pop("optimization", None)
        elif state is not None:
            self._add("optimization", "model", studies.check_optimization(model))
        if not len(case.sensors):
            self.skipped |= dict.fromkeys(("observability", "loop"), "no sensors")
        if state is not None and len(case.sensors):
            self._add_observability(*observability.check_sensors(state, case))
        if state is not None and case.designs:
            self._add("observability", "", observability.check_designs(state, case))
        sound = not any(finding.severity == ERROR and finding.check != "units" for finding in self.findings)
        if sound and plant_solves and len(case.sensors) and "optimization" not in self.skipped:
            self._add("loop", "", studies.check_loop(case))
        return CheckResult(self.findings, self.skipped, self.counts)

    def _add(self, name: str, where: str, findings: Iterable[Finding]) -> bool:
        """Record that a check ran, and what it found. Returns whether it found no error."""
        found = [replace(finding, where=where or finding.where) for finding in findings]
        for finding in found:
            if (twin := replace(finding, where="model")) in self.findings and where == "plant":
                self.findings[self.findings.index(twin)] = replace(finding, where="model and plant")
            else:
                self.findings.append(finding)
        if where != "plant":
            self.skipped.pop(name, None)
        return all(finding.severity != ERROR for finding in found)

    def _add_observability(self, findings: list[Finding], redundancy: dict[str, int]) -> None:
        self._add("observability", "model", findings)
        for problem, count in redundancy.items():
            self.counts[problem]["redundancy"] = count

    def _balances(self, program: Program) -> None:
        """Check a model that is there to be reconciled, and cannot be simulated."""
        is_measured = bool(len(self.case.sensors))
        self._add("degrees-of-freedom", "model", [] if is_measured else [structure.check_unmeasured_balances(program)])
        self._add("initialization", "model", initialization.check_start(program))
        self._add("scaling", "model", scaling.check_scaling(program.nlp, np.nan_to_num(program.nlp.x, nan=1.0)))
        self.skipped["singularity"] = "balances alone cannot be simulated"
        if is_measured:
            self._add_observability(*observability.check_balances(program, self.case))

    def _flowsheet(self, flowsheet: Flowsheet, where: str) -> SimulationResult | None:
        """Check the model or the plant by itself. Returns its steady state, if it has one."""
        try:
            program = Program(flowsheet, view_of(flowsheet).equations())
        except InputError as error:
            problem, _, advice = str(error).rpartition(". ")
            self._add("equations", where, [Finding("equations", ERROR, f"{problem}.", (), advice)])
            return None
        nlp, counts = program.nlp, structure.counts(program)
        self.counts |= counts if where == "model" else {"plant simulation": counts["simulation"]}
        if units.declares_units(flowsheet):
            self._add("units", where, units.check_units(flowsheet))
        elif where == "model":
            self.skipped["units"] = "the model declares none"
        self._add("equations", where, structure.check_inputs(program))
        has_values = np.isfinite(nlp.p[nlp.required]).all()
        is_measured = bool(len(self.case.sensors))
        if where == "model" and has_values and structure.is_balances_only(program, is_measured=is_measured):
            self._balances(program)
            return None
        square = self._add("degrees-of-freedom", where, structure.check_structure(program))
        if not (square and has_values):
            return None

        self._add("initialization", where, initialization.check_start(program))
        try:
            solution = program.solve()
        except SolveError as error:
            self._add("initialization", where, [initialization.explain_failure(program, error)])
            self._add("scaling", where, scaling.check_scaling(nlp, np.nan_to_num(nlp.x, nan=1.0)))
            return None
        self._add("scaling", where, scaling.check_scaling(nlp, solution.x))
        regular = self._add("singularity", where, initialization.check_solution(program, solution))
        return SimulationResult(program, solution) if regular else None
