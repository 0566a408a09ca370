"""Nodes of Baton on loopback, and what their metrics and /proc say about them."""
import contextlib
import http.client
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

from systems import PATIENCE, Scratch, await_value, free_ports, output

CORES = sorted(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Thread:
    id: int
    name: str
    cores: frozenset

    def read(self, file):
        return Path(f"/proc/{self.id}/task/{self.id}/{file}").read_text()

    def cpu_seconds(self):
        return int(self.read("schedstat").split()[0]) / 1e9


class Nodes(Scratch):
    """A cluster with the table, once every node is ready.

    With a `core`, the shards get that one, and recovery and the load another. `prefix` is a command that runs node 1.
    """

    def __init__(self, parent, programs, *settings, count=1, shards=1, core=None, host="127.0.0.1", prefix=()):
        super().__init__(parent)
        self.programs, self.prefix, self.ids = programs, prefix, range(1, count + 1)
        self.file, ports = self.dir / "cluster.toml", iter(free_ports(3 * count))
        self.ports = {node: {use: next(ports) for use in ("address", "redis", "admin")} for node in self.ids}
        self.processes = {}
        lines = ['name = "hazards"', f"shards = {shards}", *settings]
        self.load_prefix = ()
        if core is not None:
            other = min(set(CORES) - {core})
            lines += [f"cores.shards = [{core}]", f"cores.recovery = {other}"]
            self.load_prefix = ("taskset", "-c", other)
        for node, ports in self.ports.items():
            lines += ["[[node]]", f"id = {node}", f'data = "data/{node}"', f'address = "{host}:{ports["address"]}"']
            lines += [f'{use} = "127.0.0.1:{ports[use]}"' for use in ("redis", "admin")]
        self.file.write_text("\n".join(lines))

    def __enter__(self):
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self)
            for node in self.ids:
                output(*self.baton("init", "--node", node))
                self.serve(node)
            for node in self.ids:
                await_value(f"node {node}", lambda: self.get(node, "/readyz") is not None)
            on_failure.pop_all()
        return self

    def baton(self, *arguments):
        return self.programs / "baton", *arguments, "--config", self.file

    def serve(self, node):
        prefix = self.prefix if node == 1 else ()
        self.processes[node] = self.start(node, *prefix, *self.baton("serve", "--node", node))

    def kill(self, node):
        self.processes[node].kill()
        self.processes[node].wait()

    def log(self, name):
        return (self.dir / f"{name}.log").read_text()

    def get(self, node, path):
        """The body of the admin port's answer, or None if it has none or says no."""
        if self.processes[node].poll() is not None:
            raise RuntimeError(f"node {node} has stopped: {self.log(node)}")
        connection = http.client.HTTPConnection("127.0.0.1", self.ports[node]["admin"], timeout=PATIENCE)
        with contextlib.closing(connection), contextlib.suppress(ConnectionError):
            connection.request("GET", path)
            answer = connection.getresponse()
            return answer.read().decode() if answer.status == 200 else None

    def metric(self, name, node=1):
        """Its value for each shard."""
        text = await_value("metrics", lambda: self.get(node, "/metrics"))
        found = re.findall(rf'^baton_{name}{{.*shard="(\d+)".*}} (\S+)', text, re.M)
        if not found:
            raise RuntimeError(f"there is no metric named {name}")
        return {int(shard): float(value) for shard, value in found}

    def snapshots(self, shard):
        """The slots of node 1's finished snapshots."""
        return [int(it.stem) for it in self.dir.glob(f"data/1/shard-{shard:03}/snapshots/*.snap")]

    def threads(self, prefix=""):
        """Those of node 1 whose names begin so, oldest first."""
        found = []
        for task in Path(f"/proc/{self.processes[1].pid}/task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                name, cores = (task / "comm").read_text().strip(), os.sched_getaffinity(int(task.name))
                found.append(Thread(int(task.name), name, frozenset(cores)))
        return [it for it in found if it.name.startswith(prefix)]

    def shard_threads(self):
        """Glommio gives each an idle companion, which is started later and has the same name."""
        latest_first = reversed(self.threads("baton-shard"))
        return list({it.name: it for it in latest_first}.values())

    def start_load(self, seconds, options):
        command = (self.programs / "baton-loadgen", "run", "--json", "--config", self.file)
        duration = ("--duration", f"{seconds * 1000:.0f}ms")
        return self.start("load", *self.load_prefix, *command, *duration, *options.split())

    def end_load(self, process):
        """No write may have failed."""
        if process.wait(PATIENCE):
            raise RuntimeError(f"the load generator failed: {self.log('load')}")
        result = json.loads(re.search(r"^{.*}", self.log("load"), re.M | re.S)[0])
        if result["failed"] or result["unknown"]:
            raise RuntimeError(f"writes were lost: {result}")
        return result

    def load(self, seconds, options):
        return self.end_load(self.start_load(seconds, options))

    def sample_under_load(self, seconds, options, look):
        """What `look` returns, over and over while the load lasts."""
        process, samples = self.start_load(seconds, options), []
        while process.poll() is None:
            samples.append(look())
        self.end_load(process)
        return samples
