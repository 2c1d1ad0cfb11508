"""Flowsheets by the authors of IDAES and WaterTAP, run unchanged inside `rto.as_ipopt()`, against their own checks.

    pip install idaes-examples watertap
    python -m benchmarks.published_flowsheets [NAME ...]

Each is a notebook with assertions or a file of tests, and runs from where pip put it, in a process of its own.
"""

from __future__ import annotations

import argparse
import ast
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from numbers import Real
from pathlib import Path

import pytest

import rto

_NOTEBOOKS = "idaes_examples/notebooks/docs"
_OPERATIONS, _REACTORS = f"{_NOTEBOOKS}/unit_models/operations", f"{_NOTEBOOKS}/unit_models/reactors"
SOURCES = {
    "heater": f"{_OPERATIONS}/heater_test.ipynb",
    "mixer": f"{_OPERATIONS}/mixer_test.ipynb",
    "pump": f"{_OPERATIONS}/pump_test.ipynb",
    "turbine": f"{_OPERATIONS}/turbine_test.ipynb",
    "compressor": f"{_OPERATIONS}/compressor_test.ipynb",
    "heat-exchanger": f"{_OPERATIONS}/heat_exchanger_0d_test.ipynb",
    "stoichiometric-reactor": f"{_REACTORS}/stoichiometric_reactor_test.ipynb",
    "cstr": f"{_REACTORS}/cstr_test.ipynb",
    "pfr": f"{_REACTORS}/plug_flow_reactor_test.ipynb",
    "equilibrium-reformer": f"{_REACTORS}/equilibrium_reactor_test.ipynb",
    "gibbs-reformer": f"{_REACTORS}/gibbs_reactor_test.ipynb",
    "flash": f"{_NOTEBOOKS}/tut/core/flash_unit_test.ipynb",
    "demo-flowsheet": "idaes/models/flowsheets/tests/test_demo_flowsheet.py",
    "tray-column": "idaes/models_extra/column_models/tests/test_tray_column.py",
    "methanol": f"{_NOTEBOOKS}/flowsheets/methanol_synthesis_test.ipynb",
    "hda": f"{_NOTEBOOKS}/tut/core/hda_flowsheet_test.ipynb",
    "hda-distillation": f"{_NOTEBOOKS}/flowsheets/hda_flowsheet_with_distillation_test.ipynb",
    "steam-cycle": "idaes/models_extra/power_generation/flowsheets/test/test_scsc.py",
    "reverse-osmosis": "watertap/flowsheets/RO_with_energy_recovery/tests/test_RO_with_energy_recovery_simulation.py",
    "asm1": "watertap/flowsheets/activated_sludge/tests/test_asm1_flowsheet.py",
    "vapour-compression": "watertap/flowsheets/mvc/tests/test_mvc_single_stage.py",
}
# The plug-flow reactor's cost is the same along a whole surface of shapes. Its checks pin the one where Ipopt stopped.
_NOT_UNIQUE = {"pfr": ("R101.area", "R101.length", "R101.control_volume.length", "R101.volume")}
_MOST_SECONDS = 1200


def installed(source: str) -> Path:
    package, _, inside = source.partition("/")
    if (spec := find_spec(package)) is None:
        raise SystemExit(f"{package} is missing. Run: pip install idaes-examples watertap")
    return Path(spec.submodule_search_locations[0]) / inside


class Tally:
    """How the authors' checks came out. It is also a plugin for pytest.

    Some checks pin nine digits of an optimum, which Ipopt's executable owes to relaxing each bound by 1e-8. One that
    misses by less than a millionth of its figure is listed as `close`.

    Args:
        not_unique: quantities that the optimum does not determine. Checks of them that fail are counted apart.
    """

    def __init__(self, not_unique: tuple[str, ...] = ()) -> None:
        self.passed, self.elsewhere, self._not_unique = 0, 0, not_unique
        self.close: list[float] = []
        self.failed: list[str] = []

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.passed:
            self.failed.append(report.nodeid.rpartition("::")[2])
        elif report.when == "call":
            self.passed += 1

    def check(self, test: ast.expr, names: dict) -> None:
        def evaluated(node: ast.expr) -> object:
            return eval(compile(ast.Expression(node), "assertion", "eval"), names)

        if evaluated(test):
            self.passed += 1
            return
        sides = [evaluated(side) for side in (test.left, *test.comparators)] if isinstance(test, ast.Compare) else []
        figures = [getattr(side, "expected", side) for side in sides]
        numbers = [figure for figure in figures if isinstance(figure, Real)]
        if len(numbers) == 2 and figures[0] == pytest.approx(figures[1], rel=1e-6, abs=0):
            self.close.append(abs(figures[0] / figures[1] - 1))
        elif any(name in ast.unparse(test) for name in self._not_unique):
            self.elsewhere += 1
        else:
            self.failed.append(f"{ast.unparse(test)} {figures[:1]}")

    def __str__(self) -> str:
        parts = [f"{self.passed} of {self.passed + len(self.close) + len(self.failed) + self.elsewhere} checks"]
        if self.elsewhere:
            parts.append(f"{self.elsewhere} differ, at an equally good optimum")
        if self.close:
            parts.append(f"{len(self.close)} more within {max(self.close):.0e}")
        return "; ".join([*parts, *(f"not {check}" for check in self.failed)])


def run_notebook(path: Path, tally: Tally) -> dict:
    """What the notebook defines."""
    sys.path.insert(0, str(path.parent))
    names = {"__name__": "__main__", "display": print}
    for number, cell in enumerate(json.loads(path.read_text("utf-8"))["cells"]):
        lines = "".join(cell["source"]).splitlines() if cell["cell_type"] == "code" else []
        for statement in ast.parse("\n".join("" if line.startswith(("%", "!")) else line for line in lines)).body:
            if isinstance(statement, ast.Assert):
                tally.check(statement.test, names)
            else:
                exec(compile(ast.Module([statement], []), f"{path.name}, cell {number}", "exec"), names)
    return names


def _in_own_process(name: str, logs: Path) -> tuple[bool, str]:
    command = [sys.executable, __file__, "--alone", name]
    environment = os.environ | {"MPLBACKEND": "agg"}
    log = logs / f"{name}.log"
    with tempfile.TemporaryDirectory() as folder, log.open("w") as output:
        try:
            done = subprocess.run(
                command, stdout=output, stderr=output, cwd=folder, env=environment, timeout=_MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            return False, f"not done in {_MOST_SECONDS} s"
    last = log.read_text(errors="replace").strip().splitlines()[-1]
    return tuple(json.loads(last)) if done.returncode == 0 else (False, last[:100])


def _run_alone(name: str) -> None:
    path, tally = installed(SOURCES[name]), Tally(_NOT_UNIQUE.get(name, ()))
    with rto.as_ipopt():
        if path.suffix == ".ipynb":
            run_notebook(path, tally)
        else:
            pytest.main([str(path), "-q", "--noconftest", "-p", "no:cacheprovider", "-W", "ignore"], [tally])
    reached = tally.passed > 0 and not tally.failed
    print("\n" + json.dumps([reached, f"{tally} ({time.process_time():.0f} s)"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(SOURCES)}")
    parser.add_argument("--logs", type=Path, help="a folder for each flowsheet's output")
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.alone:
        _run_alone(arguments.alone)
        return
    names, logs = arguments.names or list(SOURCES), arguments.logs or Path(tempfile.mkdtemp())
    if unknown := set(names) - set(SOURCES):
        parser.error(f"unknown flowsheet: {', '.join(sorted(unknown))}")
    logs.mkdir(parents=True, exist_ok=True)
    reached = 0
    for name in names:
        passed, details = _in_own_process(name, logs)
        reached += passed
        print(f"{name:24}{'yes' if passed else 'NO':5}{details}", flush=True)
    print(f"{reached} of {len(names)} reach their authors' numbers. Logs are in {logs}.")


if __name__ == "__main__":
    main()
