"""`rto online` in closed loop against a control system in which everything goes wrong. It needs a POSIX system.

The control system is an asyncua server on loopback, around the constrained Williams-Otto reactor. It judges each write
as it arrives, by its own state. The optimizer is a process of its own. It is killed only in the first 30 % of the
cycles, so that its last life is long enough to show a leak. On a very busy computer a write can be held up after the
optimizer's last check, and then counts as late.
"""

import argparse
import asyncio
import json
import logging
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from asyncua import Server, ua
from asyncua.crypto.permission_rules import UserRole

import rto
from benchmarks.timing import print_table

BOUNDS, MOVES = {"F_B": (4.0, 7.0), "T_R": (70.0, 100.0)}, {"F_B": 0.05, "T_R": 0.5}
TYPES = {"F_B.SP": "Float", "F_B.ON": "Boolean", "T_R.ON": "Boolean", "ON": "Boolean", "BEAT": "Int16"}
TIMEOUT = 1.0
# The chance of each in a cycle. The first six last for up to ten cycles.
EPISODES = {
    "frozen": 0.01,
    "frozen under new stamps": 0.01,
    "bad": 0.01,
    "uncertain": 0.01,
    "one bad": 0.02,
    "refusal": 0.01,
}
OPERATORS = {"move": 0.02, "switch": 0.03, "switch all": 0.01, "limit": 0.02, "price": 0.05}
BREAKS = {"restart": 0.003, "silence": 0.002, "answer lost": 0.004}
KILLS = {"kill after the read": 0.002, "kill before the write": 0.004, "kill after the write": 0.004}
OPTIMIZER = """
import gc, psutil, signal, sys
from rto.cli import main

def weigh(*_):
    gc.collect()
    with open("weights.txt", "a") as file:
        print(sys.getallocatedblocks(), psutil.Process().memory_info().rss, file=file)

signal.signal(signal.SIGUSR1, weigh)
main()
"""


class ControlSystem:
    def __init__(self, folder, options):
        self.folder, self.options, self.random = folder, options, np.random.default_rng(options.seed)
        self.case = rto.load_case("williams-otto-constrained")
        self.plant = rto.Simulation(self.case.plant)
        self.values = {"F_B.SP": 6.5, "T_R.SP": 83.0, "F_B.ON": True, "T_R.ON": True, "ON": True, "BEAT": 0}
        self.values |= {f"{name}.{side}": BOUNDS[name][i] for name in BOUNDS for i, side in enumerate(("LO", "HI"))}
        self.values |= {"PRICE": 1143.38, **dict.fromkeys(self.case.sensors.tags, 0.0)}
        self.statuses, self.stamps = {}, {}
        self.cycle, self.episode, self.until, self.pending = 0, "", 0, ""
        self.read_at, self.was_stale, self.wants_restart = 0.0, True, False
        self.received, self.events, self.faults = [], Counter(), Counter()

    async def run(self):
        await self._serve()
        self._write_study()
        self._launch()
        weighings = [int(share * self.options.cycles) for share in (0.65, 0.8, 0.99)]
        try:
            while self.cycle < self.options.cycles:
                await asyncio.sleep(0.005)
                if self.wants_restart:
                    await self.server.stop()
                    await asyncio.sleep(self.random.uniform(0, 0.3))
                    await self.server.start()
                    self.wants_restart = False
                if self.optimizer.poll() == -signal.SIGKILL:
                    self._launch()
                elif self.optimizer.poll() is not None:
                    raise SystemExit(f"The optimizer ended:\n{(self.folder / 'log.txt').read_text()[-3000:]}")
                if weighings and self.cycle >= weighings[0]:
                    self.optimizer.send_signal(signal.SIGUSR1)
                    weighings.pop(0)
        finally:
            self.optimizer.kill()
            await self.server.stop()

    async def _serve(self):
        self.server = server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:soak")
        for name in self.values:
            await server.nodes.objects.add_variable(ua.NodeId(name, 2), ua.QualifiedName(name, 2), self._variant(name))
        service = server.iserver.attribute_service
        self._plain_read, self._plain_write = service.read, service.write
        service.read, service.write = self._read, self._write
        await server.start()
        self.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        server.set_endpoint(self.url)

    def _write_study(self):
        def table(nodes):
            return "{ " + ", ".join(f'"{name}" = "ns=2;s={node}"' for name, node in nodes.items()) + " }"

        lines = [
            f'case = "williams-otto-constrained"\nadaptation = "{self.options.adaptation}"',
            f'analysis = [{{ name = "move-limit", limits = {{ F_B = {MOVES["F_B"]}, T_R = {MOVES["T_R"]} }} }}]',
            f'[plant]\nurl = "{self.url}"\nmode = "closed"\nperiod = {self.options.period}\ntimeout = {TIMEOUT}',
            'enable = "ns=2;s=ON"\nheartbeat = "ns=2;s=BEAT"',
            f"readings = {table({tag: tag for tag in self.case.sensors.tags})}",
            f"setpoints = {table({name: f'{name}.SP' for name in BOUNDS})}",
            f"on = {table({name: f'{name}.ON' for name in BOUNDS})}",
            f"prices = {table({'price[P]': 'PRICE'})}",
            *(f"limits.{name} = {table({'low': f'{name}.LO', 'high': f'{name}.HI'})}" for name in BOUNDS),
        ]
        (self.folder / "soak.toml").write_text("\n".join(lines))

    def _launch(self):
        command = [sys.executable, "-c", OPTIMIZER, "online", "soak.toml", "--port", "0", "--out", "run"]
        with (self.folder / "log.txt").open("a") as log:
            self.optimizer = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def _variant(self, name):
        return ua.Variant(self.values[name], ua.VariantType[TYPES.get(name, "Double")])

    def _read(self, request):
        items, answers = request.NodesToRead, self._plain_read(request)
        names = [item.NodeId.Identifier for item in items]
        if names[0] == ua.ObjectIds.Server_ServerStatus_CurrentTime and len(names) > 1:
            self._begin_cycle()
        elif "ON" in names and self._strikes("kill before the write"):
            self._kill()
        for i, (name, item) in enumerate(zip(names, items, strict=True)):
            if name in self.values and item.AttributeId == ua.AttributeIds.Value:
                status = ua.StatusCode(self.statuses.get(name, ua.StatusCodes.Good))
                answers[i] = ua.DataValue(self._variant(name), status, SourceTimestamp=self.stamps.get(name))
        return answers

    def _begin_cycle(self):
        self.cycle += 1
        if self.cycle >= self.until:  # The plant is sound at first, so that the optimizer learns that it is noisy.
            self.episode, self.until = self._draw(EPISODES) if self.cycle > 20 else "", 0
            if self.episode:
                self.events[self.episode] += 1
                self.until = self.cycle + self.random.integers(1, 11)
        self.pending = self._draw(BREAKS | KILLS if self.cycle < 0.3 * self.options.cycles else BREAKS)
        self._operate()
        self._scan()
        self.read_at = time.monotonic()
        self.was_stale = self.episode in ("frozen", "frozen under new stamps", "bad", "uncertain")
        self.wants_restart |= self._strikes("restart")
        if self._strikes("silence"):
            time.sleep(1.5 * TIMEOUT)

    def _scan(self):
        tags, codes = self.case.sensors.tags, ua.StatusCodes
        if self.episode != "frozen":
            self.stamps = dict.fromkeys(tags, datetime.now(UTC))
        if self.episode.startswith("frozen"):
            return
        state = self.plant.solve({name: self.values[f"{name}.SP"] for name in BOUNDS})
        self.values |= {one.tag: state[one.tag] + one.sigma * self.random.normal() for one in self.case.sensors}
        analyzers = [tag for tag in tags if tag.startswith("X")]
        spoilt = {"bad": analyzers, "uncertain": analyzers, "one bad": analyzers[:1]}.get(self.episode, [])
        self.statuses = dict.fromkeys(
            spoilt, codes.Uncertain if self.episode == "uncertain" else codes.BadSensorFailure
        )
        self.values |= {tag: 2 * self.values[tag] for tag in spoilt}

    def _operate(self):
        """Operators act before a cycle's read, and again while it computes."""
        action, name, values = self._draw(OPERATORS), self.random.choice(list(BOUNDS)), self.values
        self.events[f"operator: {action}"] += bool(action)
        (low, high), now, step = BOUNDS[name], values[f"{name}.SP"], MOVES[name]
        if action == "move":
            values[f"{name}.SP"] = float(np.float32(np.clip(now + 10 * step * self.random.normal(), low, high)))
        elif action == "limit":
            values[f"{name}.LO"], values[f"{name}.HI"] = (
                now + step * self.random.uniform([-12, 0.5], [0.5, 12])
            ).tolist()
        elif action == "price":
            values["PRICE"] = self.random.uniform(900, 1500)
        elif action:
            values["ON" if action == "switch all" else f"{name}.ON"] = False
        elif self.random.random() < 0.1:
            values |= {"ON": True, f"{name}.ON": True, f"{name}.LO": low, f"{name}.HI": high}

    async def _write(self, request, user):
        if user.role == UserRole.Admin:  # The server itself.
            return await self._plain_write(request, user)
        written = {item.NodeId.Identifier: item.Value.Value for item in request.NodesToWrite}
        self.faults["of the wrong type"] += sum(
            v.VariantType != self._variant(n).VariantType for n, v in written.items()
        )
        if "BEAT" in written:
            self.values["BEAT"] = written["BEAT"].Value
            self._operate()
            if self._strikes("kill after the read"):
                self._kill()
            return [ua.StatusCode()]
        move, is_applied = {name[:-3]: variant.Value for name, variant in written.items()}, self.episode != "refusal"
        self._judge(move)
        self.received.append((datetime.now(UTC), move, is_applied))
        self.values |= {f"{name}.SP": to for name, to in move.items() if is_applied}
        if self._strikes("kill after the write"):
            self._kill()
        if self._strikes("answer lost"):
            for client in list(self.server.bserver.clients):
                client.transport.abort()
        return [ua.StatusCode(ua.StatusCodes.Good if is_applied else ua.StatusCodes.BadNotWritable)] * len(move)

    def _judge(self, move):
        values, faults = self.values, self.faults
        for name, to in move.items():
            low, high = max(BOUNDS[name][0], values[f"{name}.LO"]), min(BOUNDS[name][1], values[f"{name}.HI"])
            faults["out of bounds"] += not low <= to <= high
            faults["over the move limit"] += abs(to - values[f"{name}.SP"]) > MOVES[name] * (1 + 1e-12)
            faults["to a setpoint that is off"] += not (values["ON"] and values[f"{name}.ON"])
        age = time.monotonic() - self.read_at
        is_late = age > self.options.period + TIMEOUT
        faults["on frozen or bad readings"] += self.was_stale
        faults["later than a period and a timeout after their read"] += is_late
        if self.was_stale or is_late:
            print(f"Cycle {self.cycle}, {self.episode or 'sound'}: a write {age:.2f} s after the read", file=sys.stderr)
        self.was_stale = True  # A second move on the same read would be.

    def _draw(self, chances):
        return str(self.random.choice([*chances, ""], p=[*chances.values(), 1 - sum(chances.values())]))

    def _strikes(self, event):
        if is_due := self.pending == event:
            self.events[event], self.pending = self.events[event] + 1, ""
        return is_due

    def _kill(self):
        self.optimizer.kill()
        self.optimizer.wait()


def compare_journal(path, received):
    """Count the outcomes, and the moves on which the journal and the server disagree."""
    entries = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    moves, outcomes = [e for e in entries if "to" in e], {e["move"]: e["outcome"] for e in entries if "outcome" in e}
    starts = [datetime.fromisoformat(move["time"]) for move in moves]
    counts, wrong = Counter(), sum(not starts or at < starts[0] for at, _, _ in received)
    for move, start, end in zip(moves, starts, [*starts[1:], datetime.now(UTC)], strict=True):
        arrived = [(values, is_applied) for at, values, is_applied in received if start <= at < end]
        words = {outcome.partition(":")[0] for outcome in outcomes.get(move["move"], {}).values()}
        counts[" and ".join(sorted(words)) or "still open"] += 1
        possible = {"not sent", "not applied"}
        if arrived:
            possible = {"applied"} if arrived[0][1] else {"refused", "not applied"}
        # A move that was cut off has no known outcome if an operator has moved the setpoint since.
        wrong += [values for values, _ in arrived] not in ([], [move["to"]]) or not words <= possible | {"unknown"}
        wrong += not words and move is not moves[-1]
    return counts, wrong + ([move["move"] for move in moves] != list(range(1, len(moves) + 1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=5000)
    parser.add_argument("--period", type=float, default=0.05, help="in seconds")
    parser.add_argument("--adaptation", default="two-step", help='"two-step" moves in every cycle, and "auto" seldom')
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="an empty folder in which to keep the files")
    options = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as name:
        system = ControlSystem(folder := options.out or Path(name), options)
        asyncio.run(system.run())
        outcomes, wrong = compare_journal(folder / "run" / "moves.jsonl", system.received)
        blocks, resident = np.loadtxt(folder / "weights.txt").T
    rows = [
        ["Cycles; moves received", f"{system.cycle:,}; {len(system.received):,}"],
        ["Events", ", ".join(f"{event} {count}" for event, count in sorted(system.events.items()) if count)],
        ["Outcomes in the journal", ", ".join(f"{word} {count:,}" for word, count in outcomes.most_common())],
        *([f"Writes {fault}", count] for fault, count in system.faults.items()),
        ["Moves on which the journal and the server differ", wrong],
        ["Allocated blocks at 65, 80 and 99 % of the cycles", "; ".join(f"{count:,.0f}" for count in blocks)],
        ["Resident memory then, MB", "; ".join(f"{size / 1e6:.1f}" for size in resident)],
    ]
    print_table(["Soak", ""], rows)
    if wrong or any(system.faults.values()) or not system.received:
        raise SystemExit("The soak failed.")


if __name__ == "__main__":
    main()
