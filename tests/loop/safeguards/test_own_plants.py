"""Behind a user's own plant, the loop goes by what it reads, and never by what it sent."""

import json

import numpy as np
import pytest

import rto
from tests.loop.toys import blender

LIMIT = {"name": "move-limit", "limits": {"u": 0.5}}


class Dcs(rto.Plant):
    """The blender with k = 1.25, whose optimum is u = w = 8. `script(dcs, cycle)` runs before each read."""

    def __init__(self, script=None, *, stated=False, noise=0.0):
        self._script, self._stated, self._noise = script or (lambda dcs, cycle: None), stated, noise

    def start(self, conditions):
        self._cycle, self._random = -1, np.random.default_rng(0)
        self.held, self.d, self.refuses, self.extras, self.moves = {"u": 2.0, "w": 2.0}, 0.0, False, {}, []
        return dict(self.held)

    def measure(self):
        y = 1.25 * self.held["u"] + self.d + self._noise * self._random.normal()
        return {"u": self.held["u"], "d": self.d, "y": y}

    def read(self):
        self._cycle += 1
        self._script(self, self._cycle)
        if not self._stated:
            return self.measure()
        return rto.Snapshot(self.measure(), **{"setpoints": dict(self.held), "time": self._cycle} | self.extras)

    def send(self, setpoints):
        if self.refuses:
            return self.refuses if isinstance(self.refuses, str) else None
        self.moves.append({name: value - self.held[name] for name, value in setpoints.items()})
        self.held.update(setpoints)
        return None


def run(plant, cycles, case=None, *, overrides=None, out=None, **stages):
    loop = rto.Loop(case or blender(), plant=plant, **stages)
    return loop.plant, loop.run(cycles, overrides=overrides, out=out).table


@pytest.mark.parametrize("refusal", ["Switched off.", True], ids=["said", "silent"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_refused_moves_do_not_add_up(refusal, noise):
    def script(dcs, cycle):
        dcs.refuses = cycle < 8 and refusal

    plant, _ = run(Dcs(script, noise=noise), 11, analysis=LIMIT)
    assert [move["u"] for move in plant.moves] == pytest.approx([0.5] * 3)


def test_a_move_starts_where_the_operator_left_the_setpoint():
    plant, table = run(Dcs(lambda dcs, cycle: cycle == 3 and dcs.held.update(u=15.0)), 5, analysis=LIMIT)
    assert [move["u"] for move in plant.moves] == pytest.approx([0.5, 0.5, 0.5, -0.5, -0.5])
    assert "u is at 15, not 3.5" in table.reason[3]
    assert table["in force u"].tolist() == pytest.approx([2, 2.5, 3, 15, 14.5])


def test_one_spike_of_a_noisy_meter_is_not_taken_for_the_setpoint():
    class Spiky(Dcs):
        def measure(self):
            return super().measure() | ({"u": 15.0} if self._cycle == 2 else {})

    case = blender().with_design([rto.Sensor("u", 0.01), rto.Sensor("d", 0), rto.Sensor("y", 0.01)])
    plant, table = run(Spiky(), 5, case, analysis=LIMIT)
    assert [move["u"] for move in plant.moves] == pytest.approx([0.5] * 4)
    assert table.status[2] == "held"


def test_a_setpoint_that_is_off_is_fixed_in_the_optimization_and_never_sent():
    plant, table = run(Dcs(lambda dcs, cycle: dcs.extras.update(on={"w": cycle >= 2}), stated=True), 3)
    # With w at 2, minimize (1.25 u - 10)^2 + (2 - u)^2.
    assert table.u.tolist() == pytest.approx([14.5 / 2.5625] * 2 + [8])
    assert [list(move) for move in plant.moves] == [["u"], ["u"], ["u", "w"]]


def test_a_plant_that_is_switched_off_gets_advice_and_no_moves():
    plant, table = run(Dcs(lambda dcs, cycle: dcs.extras.update(on=cycle >= 2), stated=True), 3, analysis=LIMIT)
    assert table.status.tolist() == ["advice", "advice", "implemented"]
    assert table.u.tolist() == pytest.approx([2.5] * 3) and len(plant.moves) == 1


def test_the_operators_limits_and_prices_count_in_the_cycle_that_reads_them():
    told = [
        {"limits": {"u": (None, 6)}},
        {"limits": {"cap": (None, 5)}},
        {"prices": {"target": 50}, "limits": {"u": (0, 99)}},  # Wider than its bounds.
        {"prices": {"target": np.nan}},
        {"limits": {"u": (30, 40)}},
        {"setpoints": {"u": np.nan}},
        {},
    ]
    _, table = run(Dcs(lambda dcs, cycle: setattr(dcs, "extras", told[cycle]), stated=True), len(told))
    assert table.u.tolist() == pytest.approx([6, 4, 20, 20, 20, 20, 8])
    assert table.status[3:6].eq("held").all()
    assert "target" in table.reason[3] and "no room" in table.reason[4] and "cannot be read: u" in table.reason[5]


def test_limits_and_move_limits_never_give_way_to_each_other():
    limits = [(2.3, 20), (10, 20)]
    plant, table = run(Dcs(lambda dcs, k: dcs.extras.update(limits={"u": limits[k]}), stated=True), 2, analysis=LIMIT)
    assert table.u.tolist() == pytest.approx([2.5, 2.5])
    assert list(plant.moves[1]) == ["w"] and "outside its limits" in table.reason[1]


def test_a_price_that_is_a_function_is_asked_in_its_own_cycle():
    market = [10.0]
    plant = Dcs(lambda dcs, cycle: market.append([10, 10, 15, None, 5][cycle]))
    _, table = run(plant, 5, overrides={"target": lambda time: market[-1]})
    assert table.u.tolist() == pytest.approx([8, 8, 12, 12, 4])
    assert table.status[3] == "held"


class Held(Dcs):
    """Shows a laboratory's value of y, sampled every fifth cycle and reported `delay` cycles later."""

    delay, stamps = 0, False

    def measure(self):
        now = super().measure()
        self._samples = {**(self._samples if self._cycle else {}), self._cycle: now["y"]}
        taken = (self._cycle - self.delay) // 5 * 5
        y = self._samples.get(taken)
        return now | {"y": rto.Reading(y, time=taken) if self.stamps else y}


@pytest.mark.parametrize("update", ["fit", "filter", "data-base", "kalman"])
def test_a_held_value_is_never_fitted_to_another_operating_point(update):
    _, table = run(Held(), 12, update=update, analysis=LIMIT)
    assert table.k.dropna().tolist() == pytest.approx([1.25] * table.k.count(), abs=0.01)
    assert "No new value: y" in table.reason[1]


@pytest.mark.parametrize("update", ["fit", "kalman"])
@pytest.mark.parametrize("stamps", [True, False], ids=["time stamps", "sensor's delay"])
def test_a_late_sample_is_fitted_to_its_own_time_and_the_move_is_for_now(update, stamps):
    def script(dcs, cycle):
        if cycle == 1:
            dcs.held["u"], dcs.d = 5.0, 2.5

    plant = Held(script, stated=True)
    plant.delay, plant.stamps = 3, stamps
    _, table = run(plant, 10, blender(None if stamps else 3), update=update)
    assert table.status[:3].eq("held").all()
    used = table[table.status == "implemented"]
    assert used.index.tolist() == [3, 8]
    assert used.k.tolist() == pytest.approx([1.25] * 2, abs=0.01)
    assert used.u.tolist() == pytest.approx([6] * 2, abs=0.05)


def test_a_bad_or_ancient_reading_is_missing():
    class Marked(Dcs):
        def measure(self):
            marks = [{"time": -50}, {"good": False}, {"time": 2}][self._cycle]
            return super().measure() | {"y": rto.Reading(2.5, **marks)}

    _, table = run(Marked(stated=True), 3)
    assert table.status.tolist() == ["held", "held", "implemented"]
    assert all("y" in reason.split("Without")[1] for reason in table.reason[:2])


@pytest.mark.parametrize("stages", [{}, {"update": "kalman"}, {"adaptation": "modifier"}, {"update": "none"}], ids=str)
def test_a_frozen_link_stops_the_moves(stages):
    class Hung(Dcs):
        def measure(self):
            self._last = super().measure() if self._cycle < 3 else self._last
            return self._last

    plant, table = run(Hung(noise=0.01), 10, analysis=LIMIT, **stages)
    assert len(plant.moves) == 3 and table.status[3:].eq("held").all()


def test_advice_stops_too_when_a_noisy_plant_freezes():
    class Hung(Dcs):
        advisory = True

        def measure(self):
            self._last = super().measure() if self._cycle < 12 else self._last
            return self._last

        def send(self, setpoints):
            pass

    _, table = run(Hung(noise=0.01), 15, update="kalman")
    assert table.status.tolist() == ["advice"] * 12 + ["held"] * 3
    assert table.u.iloc[-1] == pytest.approx(8, abs=0.1)


def test_every_move_is_in_the_store_and_a_resumed_run_starts_from_the_plant_as_it_is(tmp_path):
    dcs, steps = {"u": 2.0, "w": 2.0}, []

    class Remote(rto.Plant):
        def start(self, conditions):
            return dict(dcs)

        def read(self):
            return rto.Snapshot({"u": dcs["u"], "d": 0, "y": 1.25 * dcs["u"]}, setpoints=dict(dcs))

        def send(self, setpoints):
            steps.append(setpoints["u"] - dcs["u"])
            dcs.update(setpoints)
            if len(steps) == 3:
                raise RuntimeError("The session was closed.")

    with pytest.raises(RuntimeError):
        rto.Loop(blender(), plant=Remote(), analysis=LIMIT).run(5, out=tmp_path)
    assert rto.load_run(tmp_path).cycles == 2
    with (tmp_path / "moves.jsonl").open("a") as file:
        file.write('{"move": 3, "outc')
    table = rto.Loop(blender(), plant=Remote(), analysis=LIMIT).run(5, out=tmp_path, resume=True).table
    assert steps == pytest.approx([0.5] * 6) and "Move 3 was cut off" in table.reason[2]
    _, *journal = map(json.loads, (tmp_path / "moves.jsonl").read_text().splitlines())
    assert [entry["to"]["u"] for entry in journal[::2]] == pytest.approx([2.5, 3, 3.5, 4, 4.5, 5])
    assert [entry["outcome"]["u"] for entry in journal[1::2]] == ["applied"] * 6
