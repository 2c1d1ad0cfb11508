"""`rto online` and `rto emulate`."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from rto.cli import main
from rto.online.emulated_study import write_study
from rto.online.emulator import Emulator
from tests.online.dcs import PASSWORD

TESTS = Path(__file__).parents[1]
BLENDER = f"{(TESTS / 'loop' / 'toys.py').as_posix()}:blender"
pytestmark = pytest.mark.usefixtures("no_waiting")


def command(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def study(dcs, tmp_path, monkeypatch):
    """The fixture of version 2, with this server's port."""
    monkeypatch.setenv("BLENDER_PASSWORD", PASSWORD)
    shutil.copytree(dcs.folder, tmp_path, dirs_exist_ok=True)
    text = (TESTS / "fixtures" / "study-2.toml").read_text().replace("../loop/toys.py:blender", BLENDER)
    (tmp_path / "blender.toml").write_text(text.replace("opc.tcp://127.0.0.1:14840", dcs.url))
    return tmp_path / "blender.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_study_file_with_every_option_advises_and_then_closes_the_loop(dcs, study):
    advice = command("online", study, "--mode", "advise", "--cycles", 1, "--port", 0)
    assert "u 2 -> 3" in advice.stdout and "http://127.0.0.1:" in advice.stderr and not dcs.written("u.RSP")
    assert command("online", study, "--cycles", 2, "--no-page").exit_code == 0
    assert dcs.written("u.RSP") == pytest.approx([3, 4])
    assert (study.parent / "rto-results" / "blender" / "online" / "moves.jsonl").exists()


def test_check_tries_every_node_and_writes_to_none(dcs, study):
    edit(study, "u.RSP", "whole")
    edit(study, "s=target", "s=typo")
    dcs.set("u.SP", 200.0)
    dcs.set("d", 0.0, "BadOutOfService")
    dcs.lock("w.SP")
    result = command("online", study, "--check")
    dcs.lock("w.SP", False)
    assert result.exit_code == 1 and dcs.received == [] and "Nodes: 14. Errors: 2. Warnings: 3." in result.stdout
    for line in (
        "price target.*BadNodeIdUnknown",
        "setpoint w.*may not write",
        "in force u.*bounds",
        "setpoint u.*whole",
    ):
        assert re.search(line, result.stdout)


def test_a_new_certificate_serves_and_another_server_is_refused(study):
    for name in ("client.der", "client.pem"):
        (study.parent / name).unlink()
    assert "thumbprint" in command("online", study, "--new-certificate").stdout
    assert command("online", study, "--check").exit_code == 0
    edit(study, "server.der", "stranger.der")
    assert "not trusted" in command("online", study, "--check").stderr


def test_run_never_touches_a_live_plant_but_can_rehearse_its_study(dcs, study, monkeypatch):
    monkeypatch.setattr("rto.cli.common.save", lambda *_: None)
    assert "rto online" in command("run", study).stderr
    assert command("run", study, "--plant-type", "steady", "--cycles", 2, "--out", study.parent / "o").exit_code == 0
    assert dcs.received == []


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('user = "rto"', f'password = "{PASSWORD}"', "password_variable"),
        ("version = 2", "noise = 0", "only a simulated study"),
        ('d = "ns', 'fs.d = "ns', "in quotes"),
        ("url =", "address =", "table [plant] with a url"),
    ],
)
def test_bad_study_files_are_refused(study, old, new, words):
    edit(study, old, new)
    result = command("online", study, "--check")
    assert result.exit_code == 2 and words in result.stderr and PASSWORD not in result.output


def test_two_commands_show_the_whole_system(tmp_path, monkeypatch):
    """The emulator's time passes only between cycles, so the outcome does not depend on the computer's speed."""
    monkeypatch.chdir(tmp_path)
    lines = []

    def run(emulator):
        def wait(gateway):
            for _ in range(10):
                emulator.tick()
                gateway.sample()

        monkeypatch.setattr("rto.online.gateway.Gateway.wait", wait)
        (study,) = tmp_path.glob("*.toml")
        assert tomllib.loads(study.read_text())["adaptation"] == "auto"
        edit(study, '"auto"\nfull = true', '"two-step"')
        edit(study, ', "still-steady"', "")
        edit(study, "u = 0.2, w = 0.2", "u = 2, w = 2")
        lines.extend(command("online", study, "--mode", "closed", "--cycles", 6, "--no-page").stdout.splitlines())

    monkeypatch.setattr(Emulator, "run", run)
    faults = [
        "refusal:start=15,end=25",
        "failure:tag=y,start=25,end=31",
        "limit:of=u,high=7",
        "manual:setpoint=w,start=55,value=1",
    ]
    flags = [word for fault in faults for word in ("--fault", fault)]
    command(
        "emulate",
        BLENDER,
        "--port",
        0,
        "--period",
        100,
        "--plant-type",
        "lagged:period=10,lag=0",
        "--noise",
        0,
        "--disturb",
        "k=1.25",
        *flags,
    )
    assert [line.split()[3] for line in lines] == ["implemented", "failed", "held", *["implemented"] * 3], lines
    assert "u 2 -> 4" in lines[0] and "BadUserAccessDenied" in lines[1] and "BadSensorFailure" in lines[2]
    assert "u 6 -> 7" in lines[4] and "Off: w" in lines[5]


def test_the_emulator_keeps_an_edited_study(tmp_path):
    path = tmp_path / "live.toml"
    write_study("# (1)\nmode = 'advise'", path)
    edit(path, "advise", "closed")
    assert write_study("# (1)\nmode = 'advise'", path).startswith("Kept") and "closed" in path.read_text()
    write_study("# (2)\nmode = 'advise'", path)
    assert "advise" in path.read_text() and "closed" in (tmp_path / "live-old-1.toml").read_text()
