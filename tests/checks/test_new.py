"""`rto new` writes a flowsheet that works, and never overwrites."""

import json
import runpy

import pytest
from click.testing import CliRunner

import rto
from rto.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def new(*arguments):
    return CliRunner().invoke(main, ["new", *arguments])


def test_what_it_writes_passes_its_own_tests_and_every_check(folder):
    assert "rto check my_plant.py" in new("my-plant").stdout
    case = rto.load_case("my_plant.py")
    assert set(rto.check(case).status) == {"passed"}
    tests = [test for name, test in runpy.run_path("test_my_plant.py").items() if name.startswith("test_")]
    assert len(tests) == 3
    for test in tests:
        test(case)


@pytest.mark.parametrize("arguments", [["tank", "--out", "plants"], ["plants/tank.py"]])
def test_other_folder(folder, arguments):
    written = json.loads(new(*arguments, "--json").stdout)
    assert (folder / written["flowsheet"]).samefile(folder / "plants" / "tank.py")
    assert (folder / "plants" / "test_tank.py").is_file()


@pytest.mark.parametrize("existing", ["tank.py", "test_tank.py"])
def test_nothing_is_overwritten(folder, existing):
    (folder / existing).write_text("mine")
    assert new("tank").exit_code == 2
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [(existing, "mine")]


@pytest.mark.parametrize("name", ["2tanks", "my plant", 'a"b', "class", "", "..", "random", "pyomo", "rto", "casadi"])
def test_unusable_name(folder, name):
    result = new(name)
    assert result.exit_code == 2
    assert "Error" in result.stderr
    assert not list(folder.iterdir())
