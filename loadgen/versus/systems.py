"""Starting each system on loopback, and taking one measurement of it."""
import contextlib
import json
import os
import re
import socket
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

PATIENCE = 120


@dataclass(frozen=True)
class Build:
    """A build of Baton: the folder with `baton`, `baton-loadgen` and `versus-map`, and its settings."""

    programs: Path
    settings: tuple = ()


def free_ports(count):
    """They are held together, so that none is given twice."""
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def output(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr}")
    return done.stdout


def await_value(what, look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting for {what}")
        time.sleep(0.05)
    return found


class Scratch(contextlib.ExitStack):
    """A fresh directory, and the processes started in it. Both go at the end."""

    def __init__(self, parent):
        super().__init__()
        self.callback(os.sync)
        self.dir = Path(self.enter_context(tempfile.TemporaryDirectory(dir=parent)))

    def start(self, name, *command, environment=None):
        with (self.dir / f"{name}.log").open("w") as log:
            environment = {**os.environ, **(environment or {})}
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, cwd=self.dir, env=environment)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def await_line(self, name, pattern):
        return await_value(pattern, lambda: re.search(pattern, (self.dir / f"{name}.log").read_text()))


class Cluster(Scratch):
    """Three nodes of Baton, with the table or with the hash map, once each shard has a coordinator."""

    def __init__(self, parent, build, shards=1, machine="table"):
        super().__init__(parent)
        self.build, self.shards, self.machine = build, shards, machine
        self.file, ports = self.dir / "cluster.toml", free_ports(6)
        self.redis_port = ports[3]
        text = f'name = "versus"\nshards = {shards}\n' + "".join(f"{it}\n" for it in build.settings)
        for node in range(3):
            text += f'[[node]]\nid = {node + 1}\naddress = "127.0.0.1:{ports[node]}"\ndata = "data/{node + 1}"\n'
            text += f'redis = "127.0.0.1:{ports[node + 3]}"\n' if machine == "table" else ""
        self.file.write_text(text)

    def __enter__(self):
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self)
            self.nodes = [self.start_node(node) for node in (1, 2, 3)]
            await_value("coordinators", self.is_settled)
            on_failure.pop_all()
        return self

    def start_node(self, node):
        if self.machine == "map":
            return self.start(node, self.build.programs / "versus-map", "node", self.file, node)
        baton, options = self.build.programs / "baton", ("--config", self.file, "--node", node)
        output(baton, "init", *options)
        return self.start(node, baton, "serve", *options)

    def is_settled(self):
        """Whether all nodes name the coordinators that the default detector prefers."""
        command = [self.build.programs / "baton", "status", "--json", "--config", self.file]
        status = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stdout
        named = [int(it) for it in re.findall(r'"coordinator":\s*(\d+)', status)]
        return named == 3 * [shard % 3 + 1 for shard in range(self.shards)]

    def load(self, seconds, *options):
        """Runs the load generator, after a warm-up at full speed. No write may fail."""
        command = (self.build.programs / "baton-loadgen", "run", "--json", "--config", self.file)
        output(*command, "--rate", "max", "--duration", f"{seconds * 250:.0f}ms")
        result = json.loads(output(*command, *options, "--duration", f"{seconds * 1000:.0f}ms"))
        if result["failed"] or result["unknown"]:
            raise RuntimeError(f"writes were lost: {result}")
        return {"rate": result["achieved_per_s"], "p50": result["p50_ms"], "p99": result["p99_ms"]}

    def load_map(self, seconds, batch, in_flight):
        return json.loads(output(self.build.programs / "versus-map", "client", self.file, seconds, batch, in_flight))

    def idle(self, seconds):
        """The most CPU time and disk space that any node takes."""

        def cpu_seconds(process):
            threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
            return sum(int(it.read_text().split()[0]) for it in threads) / 1e9

        def disk_mib(node):
            return sum(it.stat().st_blocks for it in (self.dir / f"data/{node}").rglob("*")) / 2048

        time.sleep(2 * seconds)
        before = list(map(cpu_seconds, self.nodes))
        time.sleep(seconds)
        used = max(cpu_seconds(node) - earlier for node, earlier in zip(self.nodes, before))
        return {"cpu %": 100 * used / seconds, "disk MiB": max(map(disk_mib, (1, 2, 3)))}


def openraft(parent, program, tuning, seconds, batch, in_flight):
    with Scratch(parent) as scratch:
        addresses = []
        for node in (3, 2, 1):
            others = addresses if node == 1 else []
            scratch.start(node, program, "node", node, scratch.dir / str(node), *others, environment=tuning)
            addresses.insert(0, scratch.await_line(node, r"listening (\S+)\n")[1])
        scratch.await_line(1, "leader\n")
        return json.loads(output(program, "client", seconds, batch, in_flight, *addresses))


def floor(parent, program):
    with Scratch(parent) as scratch:
        return {"p50": float(output(program, scratch.dir))}


def redis_benchmark(port, seconds, depth):
    """The tool takes a count and no time, so a first run finds the count that fills the time."""

    def rate(requests):
        options = f"-h 127.0.0.1 -p {port} -t set -d 8 -r 100000 -c 50 -P {depth} -n {requests:.0f} --csv"
        return float(re.search(r'"SET","([\d.]+)"', output("redis-benchmark", *options.split()))[1])

    return {"rate": rate(seconds * rate(20_000 * depth**0.5))}


def redis(parent, seconds, depth):
    with Scratch(parent) as scratch:
        (port,) = free_ports(1)
        options = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0"
        scratch.start("redis", "redis-server", *options.split(), "--save", "")
        scratch.await_line("redis", "Ready to accept")
        return redis_benchmark(port, seconds, depth)
