"""The live link against a server that shares no code with it: node-opcua, which needs Node and npm.

loop: `rto online` closes the loop on a stirred tank, encrypted and with a password.
read: 10,000 tags, against a bare batched read by asyncua, whose request is built beforehand.

The server is installed from npm into a temporary folder, unless NODE_PATH names a node_modules that has it.
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from asyncua import Client, ua

import rto
from benchmarks.timing import arguments, duration, print_table
from rto.online.session import EventThread

PACKAGE, TAGS, MOVE_LIMIT = "node-opcua@2.140.0", 10_000, 0.5
RTO = [sys.executable, "-c", "from rto.cli import main; main()"]
STUDY = """
case = "tank.py"
adaptation = "auto"
analysis = [{{ name = "move-limit", limits = {{ F = {limit} }} }}]

[plant]
url = "{url}"
period = 0.5
mode = "closed"
readings = {{ F = "ns=1;s=F", C_in = "ns=1;s=C_in", C_A = "ns=1;s=C_A", C_B = "ns=1;s=C_B" }}
setpoints = {{ F = "ns=1;s=F.SP" }}
limits = {{ F = {{ high = "ns=1;s=F.HI" }} }}
prices = {{ price = "ns=1;s=price" }}
enable = "ns=1;s=on"
heartbeat = "ns=1;s=beat"
user = "rto"
certificate = "rto.der"
private_key = "rto.pem"
server_certificate = "server.pem"
"""


@contextmanager
def node_server(folder):
    """Yields the URL. What the server receives goes to server.log."""
    if not (modules := os.environ.get("NODE_PATH")):
        subprocess.run([shutil.which("npm"), "install", "--silent", "--prefix", folder, PACKAGE], check=True)
        modules = str(folder / "node_modules")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    os.environ["RTO_OPCUA_PASSWORD"] = password = secrets.token_hex()
    command = ["node", Path(__file__).with_name("opcua_server.js"), folder, str(port), password]
    with (folder / "server.log").open("w") as log:
        server = subprocess.Popen(command, stdout=log, env=os.environ | {"NODE_PATH": modules})
    try:
        while not logged(folder):
            if server.poll() is not None:
                raise SystemExit("The server did not start.")
            time.sleep(0.2)
        shutil.copy(logged(folder)[0]["certificate"], folder / "server.pem")
        yield f"opc.tcp://127.0.0.1:{port}"
    finally:
        server.kill()


def logged(folder):
    return [json.loads(line) for line in (folder / "server.log").read_text().splitlines() if line.startswith('{"')]


def loop(url, folder, quick):
    def command(*words):
        subprocess.run([*RTO, *words], cwd=folder, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    cycles = 20 if quick else 60
    (folder / "tank.toml").write_text(STUDY.format(url=url, limit=MOVE_LIMIT))
    command("new", "tank")
    for flags in (["--new-certificate"], ["--check"], ["--cycles", str(cycles), "--no-page", "--out", "run"]):
        command("online", "tank.toml", *flags)
    received = [entry["value"] for entry in logged(folder) if entry.get("name") == "F.SP"]
    journal = map(json.loads, (folder / "run" / "moves.jsonl").read_text().splitlines())
    sent = [entry["to"]["F"] for entry in journal if "to" in entry]
    # The tank's profit is 150 F / (F + 7.5) - 5 F, which is greatest at F = 7.5.
    first, last, best = (150 * flow / (flow + 7.5) - 5 * flow for flow in (5.0, received[-1], 7.5))
    longest, beats = np.abs(np.diff([5, *received])).max(), sum(entry.get("name") == "beat" for entry in logged(folder))
    print_table(
        ["Closed loop on node-opcua", ""],
        [
            ["Cycles; heartbeats; moves", f"{cycles}; {beats}; {len(received)}"],
            ["The journal equals what the server received", sent == received],
            ["Longest move; its limit", f"{longest:.7g}; {MOVE_LIMIT}"],
            ["Last feed; the optimum", f"{received[-1]:.3f}; 7.5"],
            ["Share of the possible gain", f"{(last - first) / (best - first):.1%}"],
        ],
    )
    if sent != received or longest > MOVE_LIMIT or beats != cycles or last - first < 0.8 * (best - first):
        raise SystemExit("The loop did not close as it should.")


def read(url, _folder, quick):
    ids = {f"tag{i}": f"ns=1;s=tag{i}" for i in range(TAGS)}
    plant, thread, client = (
        rto.OpcUaPlant(url, ids, period=1e-3, timeout=60),
        EventThread(),
        Client(url, 60, watchdog_intervall=600),
    )
    thread.run(client.connect())
    items = [ua.ReadValueId(ua.NodeId.from_string(node), ua.AttributeIds.Value) for node in ids.values()]
    request = ua.ReadParameters(NodesToRead=items)
    readers = {
        "asyncua": lambda: thread.run(client.uaclient.read(request)),
        "OpcUaPlant.read": plant.read,
    }
    bare, ours = (reader() for reader in readers.values())
    if [answer.Value.Value for answer in bare] != list(ours.values()):
        raise SystemExit("The readings differ.")
    seconds = {name: [] for name in readers}
    for _ in range(3 if quick else 15):
        for name, reader in readers.items():
            began = np.array([time.perf_counter(), time.process_time()])
            reader()
            seconds[name].append([time.perf_counter(), time.process_time()] - began)
    plant.close()
    thread.run(client.disconnect())
    theirs, own = (np.median(taken, axis=0) for taken in seconds.values())
    rows = [[name, *map(duration, taken)] for name, taken in zip(readers, (theirs, own), strict=True)]
    print_table(
        [f"Reading {TAGS:,} tags", "On the clock", "The client's processor"],
        [*rows, ["Ratio", *(f"{ratio:.2f}" for ratio in own / theirs)]],
    )


if __name__ == "__main__":
    PARTS = {"loop": loop, "read": read}
    parts, quick = arguments(__doc__, PARTS)
    with tempfile.TemporaryDirectory() as name, node_server(Path(name)) as url:
        for part in parts:
            PARTS[part](url, Path(name), quick)
            print()
