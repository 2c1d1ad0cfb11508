"""A stored sweep notices whatever the user's code reads, and workers read the same."""

import pytest

import rto
from rto.batch.shipping import compare_versions

MODEL = """
import pyomo.environ as pyo, rto
top = pyo.ConcreteModel()
top.price = pyo.Param(initialize=VALUE, mutable=True)
top.fs = m = pyo.Block()
m.x, m.y = pyo.Var(initialize=1), pyo.Var()
m.balance = pyo.Constraint(expr=m.y == top.price * m.x)
flowsheet = rto.Flowsheet(m, setpoints=["x"])
def y(): return rto.Simulation(flowsheet).solve()["y"]
"""
# Each is a helper module with a function `y`, and what else that needs. VALUE is what the user edits.
HELPERS = {
    "a function": ("def y(): return VALUE", {}),
    "a class attribute": ("class Prices:\n steam = VALUE\ndef y(): return Prices.steam", {}),
    "a named tuple": ("import typing\nclass Row(typing.NamedTuple):\n a: int = VALUE\ndef y(): return Row().a", {}),
    "a late import": ("def y():\n from site_data import A\n return A", {"site_data/__init__.py": "A = VALUE"}),
    "a dispatch": (
        "import functools\ng = functools.singledispatch(abs)\ng.register(int, lambda x: VALUE)\ndef y(): return g(1)",
        {},
    ),
    "a library's object": ("import numpy\nline = numpy.poly1d([VALUE, 0])\ndef y(): return line(1.0)", {}),
    "a price outside the block": (MODEL, {}),
    "a file": ("import numpy\ndef y(): return float(numpy.loadtxt('a' + '.txt'))", {"a.txt": "VALUE"}),
    "a file that Arrow reads": (
        "from pyarrow import csv\ndef y(): return csv.read_csv('a.csv')['a'][0].as_py()",
        {"a.csv": "a\nVALUE"},
    ),
    "a file that was cached before": (
        "import functools, pathlib\n@functools.cache\ndef y(): return pathlib.Path('a.txt').read_text()\ny()",
        {"a.txt": "VALUE"},
    ),
}
STUDY = "import helper\ndef study(point): return {'y': helper.y()}"


def sweep(script, files, value=1, **options):
    module = script({name: text.replace("VALUE", str(value)) for name, text in {"study.py": STUDY, **files}.items()})
    return rto.sweep(module.study, {"x": [1.0]}, out="out", **options)


@pytest.mark.parametrize("kind", HELPERS)
def test_an_edit_is_refused_and_the_same_code_resumes(script, kind):
    helper, others = HELPERS[kind]
    files = {"helper.py": helper, **others}
    sweep(script, files)
    again = sweep(script, files)
    assert (again.resumed, again.warnings) == (1, [])
    with pytest.raises(rto.InputError, match="other settings"):
        sweep(script, files, 2)


def test_comments_and_unused_code_change_nothing(script):
    sweep(script, {"helper.py": "def y(): return 1"})
    assert sweep(script, {"helper.py": "OTHER = 2\n\n# The price.\ndef y():\n    return 1"}).resumed == 1


@pytest.mark.parametrize("body", ["eval('1')", "len(__import__('os').listdir())"])
def test_what_cannot_be_checked_is_said(script, body):
    files = {"helper.py": f"def y(): return {body}"}
    sweep(script, files)
    assert [warning.kind for warning in sweep(script, files).warnings] == ["unverified-resume"]


def test_a_restart_that_fails_keeps_the_old_sweep(script):
    sweep(script, {"helper.py": "def y(): return 1"})
    with pytest.raises(ZeroDivisionError):
        sweep(script, {"helper.py": "def y(): return 1 / 0"}, restart=True)
    assert sweep(script, {"helper.py": "def y(): return 1"}).resumed == 1


def test_workers_see_what_the_script_has_set_in_its_modules(script):
    helper = "PRICE = 10\nclass Site:\n tax = 1\ndef y(): return PRICE + Site.tax"
    module = script({"study.py": STUDY, "helper.py": helper})
    module.helper.PRICE, module.helper.Site.tax = 25, 2
    assert rto.sweep(module.study, {"x": [1.0]}, workers=2).table.y[0] == 27


def test_a_worker_with_other_versions_is_refused_or_remarked_on():
    ours = {"Python": "3.11", "pyomo": "6.9", "scipy": "1.15"}
    assert compare_versions(ours, ours | {"scipy": "1.14"}) == ["scipy 1.14 (here 1.15)"]
    with pytest.raises(rto.InputError, match=r"pyomo 6.8 \(here 6.9\)"):
        compare_versions(ours, ours | {"pyomo": "6.8"})
