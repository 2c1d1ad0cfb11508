"""The endless run: its journal, its memory, its tables and its page."""

import json
import shutil
import time
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import pytest

import rto
from rto.online import service as service_module
from rto.online.gateway import Gateway
from rto.online.page import html, serving
from rto.online.service import Service
from rto.online.session import Session
from tests.loop.toys import blender
from tests.online.dcs import node

LIMIT = {"name": "move-limit", "limits": {"u": 1, "w": 1}}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "online-1"
waiting = Gateway.wait
pytestmark = pytest.mark.usefixtures("no_waiting")


class Killed(BaseException):
    pass


def service(dcs, folder, case=None, stages=None, **options):
    plant = rto.OpcUaPlant(**dcs.options(**{"mode": "closed", **options}))
    return Service(
        rto.Loop(case or blender(), plant=plant, **{"analysis": LIMIT, **(stages or {})}), folder, overrides={}
    )


def cycles(count, running, **options):
    with running.started(**options):
        return [running.cycle() for _ in range(count)]


def journal(folder):
    return [json.loads(line) for line in (folder / "moves.jsonl").read_text().splitlines()[1:]]


@pytest.mark.parametrize("has_arrived", [False, True])
def test_a_move_that_a_kill_cuts_off_is_neither_repeated_nor_lost(dcs, tmp_path, monkeypatch, has_arrived):
    cycles(1, service(dcs, tmp_path))
    write = Session.write

    def fatal(session, values):
        assert journal(tmp_path)[-1]["to"]["u"] == pytest.approx(4)
        if has_arrived:
            write(session, values)
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Session, "write", fatal)
        cycles(1, service(dcs, tmp_path))
    dcs.set("y", dcs["y"] + 1e-9)
    (status,) = cycles(1, service(dcs, tmp_path))
    assert dcs.written("u.SP") == pytest.approx([3, 4, 5] if has_arrived else [3, 4])
    outcomes = [entry["outcome"]["u"] for entry in journal(tmp_path) if "outcome" in entry]
    assert outcomes == ["applied", "applied" if has_arrived else "not applied", "applied"]
    assert status.latest.number == 2 and "Move 2 was cut off" in status.latest.reason


class Fussy(rto.Stage):
    def step(self, cycle):
        if cycle.readings[cycle.problems.tags.index("d")] < 0:
            raise rto.InputError("d cannot be negative.")


def test_data_that_a_stage_refuses_fail_one_cycle_and_the_service_goes_on(dcs, tmp_path):
    running = service(dcs, tmp_path, stages={"validation": Fussy()})
    with running.started():
        dcs.set("d", -1.0)
        refused = running.cycle().latest
        assert (refused.status, refused.reason) == ("failed", "d cannot be negative.") and not dcs.written("u.SP")
        dcs.set("d", 0.0)
        dcs.set("y", dcs["y"] + 1e-9)
        assert running.cycle().latest.status == "implemented" and dcs.written("u.SP") == pytest.approx([3])


def test_a_restart_goes_on_from_where_the_operators_left_the_plant(dcs, tmp_path):
    cycles(2, service(dcs, tmp_path))
    for name, value in {"u.SP": 12.0, "u": 12.0, "y": 15.0, "w.SP": 12.0}.items():
        dcs.set(name, value)
    cycles(1, service(dcs, tmp_path))
    assert dcs.written("u.SP") == pytest.approx([3, 4, 11])


def test_a_restart_does_not_take_frozen_readings_for_new(dcs, tmp_path):
    cycles(2, service(dcs, tmp_path))
    dcs.is_frozen = True
    statuses = [cycles(1, service(dcs, tmp_path))[0].latest.status for _ in range(3)]
    assert statuses == ["implemented", "held", "held"]


def test_a_restart_waits_out_the_period_of_the_last_move(dcs, tmp_path, monkeypatch):
    cycles(1, service(dcs, tmp_path))
    monkeypatch.setattr(Gateway, "wait", waiting)
    cycles(1, service(dcs, tmp_path, period=1, mode="advise"))
    assert time.time() - pd.Timestamp(journal(tmp_path)[0]["time"]).timestamp() >= 1


def test_what_advice_has_learned_serves_the_closed_loop_but_no_other_stages(dcs, tmp_path):
    def warnings(update, **options):
        return [one.kind for one in cycles(1, service(dcs, tmp_path, stages={"update": update}, **options))[0].warnings]

    assert warnings("filter", mode="advise") == warnings("filter") == []
    assert warnings("fit") == ["memory-lost"]
    (tmp_path / "memory.json").write_text("{")
    assert warnings("fit") == ["memory-lost"] and dcs.written("u.SP") == pytest.approx([3, 4, 5])


def test_the_first_stored_format_resumes_and_a_newer_one_is_refused(dcs, tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    (status,) = cycles(1, service(dcs, tmp_path))
    assert not status.warnings and status.latest.number == 2 and journal(tmp_path)[-1]["move"] == 3
    for name in ("memory.json", "moves.jsonl"):
        shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
        (tmp_path / name).write_text((FIXTURE / name).read_text().replace('"version": 1', '"version": 2'))
        with pytest.raises(rto.InputError, match="newer"):
            cycles(1, service(dcs, tmp_path))


def test_two_runs_cannot_share_a_folder(dcs, tmp_path):
    with service(dcs, tmp_path).started(), pytest.raises(rto.InputError, match="Another run"):
        cycles(1, service(dcs, tmp_path))


def test_the_table_has_every_cycle_though_the_record_forgets_and_excel_locks_it(dcs, tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "_ROOM", 4)
    running, opened = service(dcs, tmp_path), Path.open

    def locked(path, *arguments, **options):
        if path.suffix == ".csv":
            raise PermissionError(13, "Permission denied")
        return opened(path, *arguments, **options)

    with running.started():
        running.cycle()
        with monkeypatch.context() as patch:
            patch.setattr(Path, "open", locked)
            assert "Excel" in running.cycle().warnings[0]
        assert [running.cycle().warnings for _ in range(6)] == [[]] * 6
    table = pd.concat(map(pd.read_csv, sorted(tmp_path.glob("cycles-*.csv"))))
    assert table["in force u"].tolist() == pytest.approx([2, 3, 4, 5, 6, 7, 8, 8])
    assert table["expected gain"].tolist() == pytest.approx((1.25 * table["in force u"] - 10).pow(2).tolist(), abs=1e-6)


@pytest.mark.parametrize("adaptation", ["two-step", "auto"])
def test_the_expected_gain_of_a_profit_is_positive_too(dcs, tmp_path, adaptation):
    case = blender(profit=True)
    (status,) = cycles(1, service(dcs, tmp_path, case, {"adaptation": adaptation}, mode="advise"))
    assert (status.setpoints[0].optimum, status.gain) == pytest.approx((8, 7.5**2), rel=0.05)


def test_the_page_says_how_things_stand(dcs, tmp_path):
    case = blender()
    case.description = "<script>alert(1)</script>"
    running = service(dcs, tmp_path, case, on={"w": node("w.ON")}, enable=node("RTO.ON"))
    with running.started():
        assert "None yet" in html(running.status)
        dcs.set("w.ON", False)
        page = html(running.cycle())
        assert all(words in page for words in ("Closed loop", "Connected", "Written", "<b>3</b>", ">Off<", "<svg"))
        assert "<script>alert" not in page
        dcs.set("RTO.ON", False)
        dcs.set("y", 0.0, "BadSensorFailure")
        page = html(running.cycle())
        assert all(words in page for words in ("Switched off", "Why it held", "<td>BadSensorFailure</td>"))
        dcs.stop()
        try:
            assert "Down" in html(running.cycle())
        finally:
            dcs.start()


def test_the_page_is_read_only_and_for_this_computer_alone(dcs, tmp_path):
    (status,) = cycles(1, service(dcs, tmp_path))

    def answer(method="GET", path="/", **headers):
        connection = HTTPConnection(urlsplit(address).netloc)
        connection.request(method, path, headers=headers)
        with connection.getresponse() as response:
            return response.status

    with serving(lambda: status, 0) as address:
        assert urlsplit(address).hostname == "127.0.0.1"
        assert [answer(), answer("POST"), answer(path="/memory.json"), answer(Host="a.invalid")] == [200, 501, 404, 403]
