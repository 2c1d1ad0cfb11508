"""A user's modules and ours keep out of each other's way. Each test needs a process of its own."""

import subprocess
import sys

import pytest

PLANT = """
import pyomo.environ as pyo, rto
from kinetics import RATE
def case():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(initialize=1), pyo.Var()
    m.balance = pyo.Constraint(expr=m.y == RATE * m.u)
    return rto.Case(rto.Flowsheet(m, setpoints=["u"]))
"""
SCRIPT = """
import rto
from solvers{module} import TOLERANCE
from flowsheets.splitter import OWNER

north, south = (rto.Simulation(rto.load_case(f"{{site}}/plant.py").model) for site in ("north", "south"))
for name in dir(rto):
    getattr(rto, name)
bundled = rto.load_case("splitter").model.setpoints
far = rto.sweep(south, {{"u": [2.0]}}, workers={workers}).table.y[0]
print(TOLERANCE, OWNER, round(north.solve()["y"]), round(far), bool(bundled))
"""


@pytest.mark.parametrize(
    ("own", "module", "workers"),
    [
        ({"solvers.py": "TOLERANCE = 3", "flowsheets/__init__.py": ""}, "", 2),
        ({"solvers/errors.py": "TOLERANCE = 3"}, ".errors", 1),
    ],
    ids=["module and package", "plain folders"],
)
def test_modules_of_one_name_stay_apart(tmp_path, own, module, workers):
    files = {
        **own,
        "flowsheets/splitter.py": "OWNER = 'mine'",
        **{"north/plant.py": PLANT, "north/kinetics.py": "RATE = 2"},
        **{"south/plant.py": PLANT, "south/kinetics.py": "RATE = 7"},
        "study.py": SCRIPT.format(module=module, workers=workers),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    done = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["3", "mine", "2", "14", "True"], done.stderr
