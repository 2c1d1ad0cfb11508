"""The loop on a real OPC UA server. The blender's optimum is u = w = 8, and it starts at 2."""

import json
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import pyomo.environ as pyo
import pytest
from asyncua import ua

import rto
from rto.online.session import Session
from tests.loop.toys import blender
from tests.online.dcs import node

LIMIT = {"name": "move-limit", "limits": {"u": 1, "w": 1}}


@dataclass
class Meanwhile(rto.Stage):
    """Does something between a cycle's read and its move."""

    actions: dict

    def step(self, cycle):
        self.actions.get(cycle.number, lambda: None)()


def closed(dcs, analysis=LIMIT, adaptation="two-step", case=None, **options):
    plant = rto.OpcUaPlant(**dcs.options(**{"mode": "closed", **options}))
    return rto.Loop(case or blender(), plant=plant, analysis=analysis, adaptation=adaptation)


def between(actions):
    """For `progress`: does something after so many cycles."""
    return lambda done: actions.get(done, lambda: None)()


def outcomes(folder):
    lines = map(json.loads, (folder / "moves.jsonl").read_text().splitlines())
    return [line["outcome"] for line in lines if "outcome" in line]


def test_it_advises_by_default_and_keeps_its_period(dcs):
    loop = rto.Loop(blender(), plant=rto.OpcUaPlant(**dcs.options(period=0.1)))
    began, table = time.monotonic(), loop.run(4).table
    assert time.monotonic() - began > 0.3
    assert table.status.eq("advice").all() and table.u.tolist() == pytest.approx([8] * 4)
    assert dcs.received == []


def test_a_solve_that_overruns_its_period_sends_nothing(dcs):
    table = closed(dcs, Meanwhile({0: lambda: time.sleep(0.06)}), period=0.05).run(1).table
    assert table.status[0] == "held" and "stale" in table.reason[0] and dcs.received == []


def test_a_slow_answer_counts_against_the_period_too(dcs, monkeypatch):
    read = Session.read
    monkeypatch.setattr(Session, "read", lambda session, items: (read(session, items), time.sleep(0.21))[0])
    assert "stale" in closed(dcs, period=0.2).run(1).table.reason[0] and dcs.received == []


@pytest.mark.usefixtures("no_waiting")
class TestClosedLoop:
    def test_it_walks_to_the_optimum_and_beats_the_heart(self, dcs, tmp_path):
        run = closed(dcs, heartbeat=node("beat")).run(6, out=tmp_path)
        assert dcs.written("u.SP") == pytest.approx([3, 4, 5, 6, 7, 8])
        assert dcs.written("beat") == [32_767, 0, 1, 2, 3, 4]
        assert outcomes(tmp_path) == [{"u": "applied", "w": "applied"}] * 6
        assert rto.load_run(tmp_path).table.u.equals(run.table.u) and str(run.table.time.dt.tz) == "UTC"

    def test_auto_finds_the_optimum(self, dcs):
        closed(dcs, adaptation="auto").run(12)
        assert dcs["u.SP"] == pytest.approx(8, abs=0.3) and np.abs(np.diff([2, *dcs.written("u.SP")])).max() <= 1 + 1e-9

    @pytest.mark.parametrize(("name", "kind", "last"), [("single", "Float", 3.4), ("whole", "Int16", 2)])
    def test_rounding_to_a_nodes_type_never_breaks_a_move_limit(self, dcs, name, kind, last):
        limit = {"name": "move-limit", "limits": {"w": 0.7}}
        closed(dcs, limit, setpoints={"u": node("u.SP"), "w": node(name)}).run(2)
        assert {variant.VariantType.name for to, variant in dcs.received if to == name} <= {kind}
        assert (np.diff([2, *dcs.written(name)]) <= 0.7).all() and dcs[name] == pytest.approx(last)

    @pytest.mark.parametrize(("name", "kind", "off"), [("flag", "Boolean", False), ("whole", "Int16", 0)])
    def test_a_unit_is_switched_in_its_nodes_own_type(self, dcs, name, kind, off):
        m = pyo.ConcreteModel()
        m.u, m.on = pyo.Var(initialize=2, bounds=(0, 20)), pyo.Var(within=pyo.Binary, initialize=1)
        m.k, m.y = pyo.Var(initialize=1.2), pyo.Var(initialize=2.4)
        m.blend = pyo.Constraint(expr=m.y == m.k * m.u)
        flowsheet = rto.Flowsheet(m, setpoints=[m.u, m.on], parameters=[m.k], cost=(m.y - 3) ** 2 + 5 * m.on)
        case = rto.Case(flowsheet, sensors=[rto.Sensor("y", 0.01)])
        dcs.set("whole", 1)
        nodes = {"readings": {"y": node("y")}, "setpoints": {"u": node("u.SP"), "on": node(name)}}
        closed(dcs, [], case=case, **nodes).run(3)
        assert [v for to, v in dcs.received if to == name] == [ua.Variant(off, ua.VariantType[kind])]

    def test_a_setpoint_without_a_meter_is_fitted_at_its_value_in_force(self, dcs):
        case = blender().with_design([rto.Sensor("d", 0), rto.Sensor("y", 0.01)])
        run = closed(dcs, case=case, readings={"d": node("d"), "y": node("y")}).run(3)
        assert run.table.k.tolist() == pytest.approx([1.25] * 3) and not run.warnings

    def test_switches_limits_and_prices_are_obeyed(self, dcs):
        nodes = {
            "on": {"w": node("w.ON")},
            "limits": {"u": {"high": node("u.HI")}},
            "prices": {"target": node("target")},
        }
        dcs.set("RTO.ON", False)
        actions = {
            1: lambda: (dcs.set("RTO.ON", True), dcs.set("w.ON", False)),
            2: lambda: dcs.set("u.HI", 5.0),
            3: lambda: (dcs.set("w.ON", True), dcs.set("target", 5.0)),
            4: lambda: dcs.set("target", 5.0, "BadNoCommunication"),
        }
        table = closed(dcs, [], enable=node("RTO.ON"), **nodes).run(5, progress=between(actions)).table
        assert table.status.tolist() == ["advice", *["implemented"] * 3, "held"]
        assert dcs.written("u.SP") == pytest.approx([14.5 / 2.5625, 5, 4]) and dcs.written("w.SP") == pytest.approx([4])

    @pytest.mark.parametrize(
        ("name", "value", "words"),
        [
            ("RTO.ON", False, "switched off"),
            ("u.ON", False, "u was"),
            ("u.SP", 1.0, "moved u"),
            ("u.HI", 2.5, "limits"),
        ],
    )
    def test_what_an_operator_does_during_the_solve_stops_the_move(self, dcs, name, value, words):
        nodes = {"enable": node("RTO.ON"), "on": {"u": node("u.ON")}, "limits": {"u": {"high": node("u.HI")}}}
        table = closed(dcs, [LIMIT, Meanwhile({0: lambda: dcs.set(name, value)})], **nodes).run(1).table
        assert table.status[0] == "held" and words in table.reason[0] and dcs.received == []

    def test_refused_and_clamped_writes_are_read_back_and_do_not_add_up(self, dcs, tmp_path):
        dcs.refused, dcs.clamps = {"u.SP": "BadOutOfRange"}, {"w.SP": 2.5}
        table = closed(dcs).run(4, out=tmp_path, progress=between({3: dcs.refused.clear})).table
        assert dcs.written("u.SP") == pytest.approx([3] * 4)
        assert outcomes(tmp_path)[0] == {"u": "refused: BadOutOfRange", "w": "accepted, but reads back 2.5"}
        assert table.status.tolist() == ["implemented", "failed", "failed", "implemented"] and table.unreached.all()

    def test_a_move_starts_from_the_working_setpoint(self, dcs):
        closed(dcs, setpoints={"u": node("u.RSP"), "w": node("w.SP")}, in_force={"u": node("u.SP")}).run(2)
        assert dcs.written("u.RSP") == pytest.approx([3, 4])

    @pytest.mark.parametrize(("value", "status"), [(2.5, "BadSensorFailure"), (2.5, "Uncertain"), (3.4e38, "Good")])
    def test_a_reading_that_is_not_good_is_missing(self, dcs, value, status):
        dcs.set("y", value, status)
        table = closed(dcs).run(2).table
        assert table.status.eq("held").all() and "Bad readings: y" in table.reason[0] and dcs.received == []

    def test_earlier_samples_do_not_stand_in_for_a_bad_reading(self, dcs):
        plant = rto.OpcUaPlant(**dcs.options(interval=30))
        loop = rto.Loop(
            blender(), plant=plant, validation={"name": "steady-state", "test": {"name": "band", "window": 4}}
        )
        table = loop.run(5, progress=between({4: lambda: dcs.set("y", 2.5, "BadSensorFailure")})).table
        assert table.status.tolist() == ["held"] * 3 + ["advice", "held"]

    def test_an_old_stamp_holds_the_plant(self, dcs):
        dcs.set("y", 2.5, stamp=datetime.now(UTC) - timedelta(hours=1))
        assert closed(dcs).run(2).counts["held"] == 2 and dcs.received == []

    def test_a_frozen_gateway_stops_the_moves(self, dcs):
        closed(dcs).run(6, progress=between({2: lambda: setattr(dcs, "is_frozen", True)}))
        assert dcs.written("u.SP") == pytest.approx([3, 4, 5])

    def test_a_sample_from_just_before_a_move_is_not_fitted_to_what_followed(self, dcs):
        dcs.is_frozen = True
        table = closed(dcs, [LIMIT, Meanwhile({0: lambda: dcs.set("y", 2.501)})]).run(2).table
        assert table.status.tolist() == ["implemented", "held"] and "left out: y" in table.reason[1]

    def test_it_reconnects_by_itself(self, dcs):
        actions = {1: dcs.stop, 3: dcs.start, 4: lambda: (dcs.stop(), dcs.start())}
        table = closed(dcs).run(5, progress=between(actions)).table
        assert table.status.tolist() == ["implemented", "failed", "failed", "implemented", "implemented"]
        assert dcs.written("u.SP") == pytest.approx([3, 4, 5])


def test_a_plant_can_be_read_outside_a_loop(dcs):
    readings = {"y": "nsu=urn:blender;s=y", "words": node("words"), "gone": node("gone")}
    plant = rto.OpcUaPlant(dcs.url, readings, {"u": node("u.SP")})
    snapshot = plant.read()
    plant.close()
    assert dict(snapshot) == {"y": 2.5} and snapshot.setpoints == {"u": 2}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mode": "close"}, "closed"),
        ({"period": 0}, "period"),
        ({"url": "http://127.0.0.1"}, "opc.tcp"),
        ({"readings": {"y": "FIC101.PV"}}, "reading y.*not a node id"),
        ({"readings": {"y": node("typo")}}, "no node ns=2;s=typo"),
        ({"readings": {"Y1": node("y")}}, "sensors' tags"),
        ({"setpoints": {"u": node("u.SP")}}, "setpoint w"),
        ({"setpoints": {"u": node("u.SP"), "w": node("u.SP")}}, "Two things"),
        ({"prices": {"u": node("target")}}, "is a setpoint"),
        ({"prices": {"tagret": node("target")}}, "target"),
    ],
)
def test_bad_settings_are_refused_by_name(dcs, options, words):
    with pytest.raises(rto.InputError, match=words):
        closed(dcs, **options).run(1)
