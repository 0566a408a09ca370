"""Clusters on loopback, whose nodes, commands and clients may each be of either build."""

import contextlib
import json
import os
import random
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

WORK = Path(os.environ["COMPAT_WORK"])
OLD, NEW = WORK / "old/debug", WORK / "new/debug"
SHARDS = 2
PATIENCE_S = 120

# Below the ports that `LocalCluster` and the kernel hand out.
ports = iter(random.sample(range(2_000, 10_000), 8_000))


def free_port():
    for port in ports:
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port


def wait_until(what, holds):
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline, f"never saw {what}"
        time.sleep(0.05)


def run(*command, lines=(), code=0):
    text = "".join(f"{line}\n" for line in lines)
    ended = subprocess.run(command, input=text, capture_output=True, text=True, timeout=PATIENCE_S)
    assert ended.returncode == code, f"{command} gave {ended.returncode}:\n{ended.stderr}"
    return ended.stderr if code else ended.stdout


def pairs(text):
    return dict(line.split(" ") for line in text.splitlines())


class Cluster:
    """Its table must hold just what is in `expected`. With `compacting`, snapshots come often."""

    def __init__(self, test, ids, compacting=True, secret=False, redis=False):
        self.dir = Path(tempfile.mkdtemp(prefix="cluster-", dir=WORK / "scratch"))
        self.test, self.compacting, self.secret = test, compacting, secret
        self.ids, self.ports = list(ids), {}
        self.redis_ports = {node: free_port() for node in ids if redis}
        self.nodes, self.loads, self.expected = {}, [], {}
        (self.dir / "secret").touch(0o600)
        (self.dir / "secret").write_text(os.urandom(16).hex())
        test.clusters.append(self)

    def file(self, extra=""):
        """A new cluster file, so that no process reads one that is being written."""
        text = f'name = "compat"\nshards = {SHARDS}\n'
        for node in self.ids:
            port = self.ports.get(node) or self.ports.setdefault(node, free_port())
            text += f'[[node]]\nid = {node}\naddress = "127.0.0.1:{port}"\ndata = "{node}"\n'
            if node in self.redis_ports:
                text += f'redis = "127.0.0.1:{self.redis_ports[node]}"\n'
        text += '[election]\ntimeout = "1s"\ndisk_stall = "60s"\n[log]\nsegment_bytes = "64KiB"\n'
        text += 'snapshot_bytes = "32KiB"\nretain_bytes = 0\n' * self.compacting
        text += '[security]\nsecret_file = "secret"\n' * self.secret
        with tempfile.NamedTemporaryFile("w", dir=self.dir, suffix=".toml", delete=False) as file:
            file.write(text + extra)
        return file.name

    def data(self, node):
        return self.dir / str(node)

    def baton(self, build, line, code=0):
        return run(build / "baton", *line.split(), "--config", self.file(), code=code)

    def client(self, build, verb, node, lines=()):
        return run(build / "client", self.file(), verb, str(node), lines=lines)

    def redis(self, node, *commands):
        """Pipelines inline commands, and returns the lines of their replies."""
        with socket.create_connection(("127.0.0.1", self.redis_ports[node]), PATIENCE_S) as stream:
            stream.sendall("".join(f"{it}\r\n" for it in [*commands, "QUIT"]).encode())
            return stream.makefile().read().splitlines()[:-1]

    def spawn(self, name, *command, **pipes):
        with open(self.dir / f"{name}.log", "w") as log:
            process = subprocess.Popen(command, stderr=log, text=True, **pipes)
        self.test.enterContext(process)
        self.test.addCleanup(process.kill)
        return process

    def log(self, node):
        return (self.dir / f"node-{node}.log").read_text()

    def found(self, build, backup=None, extra=""):
        for node in self.ids:
            source = ["restore", "--from", backup] if backup else ["init"]
            run(build / "baton", *source, "--node", str(node), "--config", self.file())
        return self.start_all(build, extra)

    def start(self, build, node, extra=""):
        command = [build / "baton", "serve", "--node", str(node), "--config", self.file(extra)]
        process = self.nodes[node] = self.spawn(f"node-{node}", *command)
        wait_until(f"node {node} listen", lambda: process.poll() or " listening" in self.log(node))
        # The kernel takes a moment to free the rings of processes that have ended.
        if process.poll() and "locked memory" in self.log(node):
            time.sleep(0.5)
            self.start(build, node, extra)

    def start_all(self, build, extra=""):
        for node in self.ids:
            self.start(build, node, extra)
        self.await_current()
        return self

    def stop(self, *nodes, crash=False):
        for node in nodes:
            process = self.nodes.pop(node)
            process.send_signal(signal.SIGKILL if crash else signal.SIGTERM)
            code = process.wait(PATIENCE_S)
            assert code == (-signal.SIGKILL if crash else 0), f"node {node} ended with {code}"

    def restart(self, build, node, extra=""):
        self.stop(node)
        self.progress()
        self.start(build, node, extra)
        self.await_current()
        self.progress()

    def status(self, build=OLD):
        """Each node's shards."""
        for node, process in self.nodes.items():
            assert process.poll() is None, f"node {node} has ended"
        report = json.loads(self.baton(build, "status --json"))
        return {node["id"]: node["shards"] for node in report["nodes"]}

    def await_shards(self, what, holds, nodes=None, build=OLD):
        """Waits until `holds` for each shard of these nodes, or of all that run."""

        def holds_for_all():
            status = self.status(build)
            return all(status[it] and all(map(holds, status[it])) for it in nodes or self.nodes)

        wait_until(what, holds_for_all)

    def await_current(self):
        self.await_shards("coordinators", lambda it: it["coordinator"] and it["voter"])
        seen = [shard for shards in self.status().values() for shard in shards]
        goal = lambda shard: max(it["decided"] for it in seen if it["shard"] == shard)
        self.await_shards("current replicas", lambda it: it["applied"] >= goal(it["shard"]))

    def await_snapshots(self, node):
        """Waits, under load, until the node has a snapshot of later slots, and no log before now."""
        now = [shard["applied"] for shard in self.status()[node]]
        self.await_shards("compaction", lambda it: it["compacted"] > now[it["shard"]], [node])

    def write(self, build, node, count=60):
        """Sets new keys, overwrites some old ones, and deletes one."""
        old = [key for key in self.expected if key.startswith("key-")]
        keys = [f"key-{os.urandom(6).hex()}" for _ in range(count)] + old[1:6]
        values = {key: os.urandom(random.randint(1, 1500)).hex() for key in keys}
        self.client(build, "set", node, [*map(" ".join, values.items()), *old[:1]])
        self.expected = {key: it for key, it in (self.expected | values).items() if key not in old[:1]}

    def check(self):
        """Reads every key from every node, with both clients."""
        assert self.expected and self.nodes
        for node in self.nodes:
            for build in OLD, NEW:
                found = pairs(self.client(build, "get", node, self.expected))
                wrong = [key for key, value in self.expected.items() if found[key] != value]
                assert not wrong, f"node {node} has wrong values for {wrong}"

    @contextlib.contextmanager
    def load(self):
        """Has a client of each build count on every shard, and afterwards checks all keys."""
        for build in OLD, NEW:
            name = f"{build.parent.name}-count-{os.urandom(2).hex()}"
            command = [build / "client", self.file(), "count", name]
            self.loads.append(self.spawn(name, *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        self.progress()
        yield
        self.progress()
        while self.loads:
            load = self.loads.pop()
            self.expected |= pairs(load.communicate(timeout=PATIENCE_S)[0])
            assert load.returncode == 0, "a client has failed"
        self.check()

    def progress(self):
        """Waits until the load has had writes acknowledged that it sent after this call."""
        for load in self.loads:
            print(file=load.stdin, flush=True)
            has_answered = select.select([load.stdout], [], [], PATIENCE_S)[0]
            assert has_answered and load.stdout.readline() == "counting\n", "a client has failed"


class Scenario(unittest.TestCase):
    """Ends its clusters' processes. If it fails, it shows their logs and keeps their files."""

    def run(self, result):
        self.clusters, before = [], len(result.failures + result.errors)
        try:
            super().run(result)
        finally:
            self.doCleanups()
        for cluster in self.clusters:
            if len(result.failures + result.errors) == before:
                shutil.rmtree(cluster.dir)
            for log in sorted(cluster.dir.glob("*.log")):
                print(f"--- {log}", *log.read_text().splitlines()[-12:], sep="\n")


signal.signal(signal.SIGTERM, signal.default_int_handler)
